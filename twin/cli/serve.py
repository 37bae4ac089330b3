"""`twin serve`."""

from typing import Annotated

import typer

from twin.cli.options import FirmwareOption, ScenarioArgument, load_scenario
from twin.core.errors import import_optional


def serve(
    scenario: ScenarioArgument,
    firmware: FirmwareOption = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, show_default=False, help="TCP port. Default: any free port.")
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the page's address.")] = False,
) -> None:
    """Open a local page that runs the design again at every change."""
    import_optional("aiohttp", "serve", "twin serve")
    import threading
    import webbrowser

    from twin.firmware.loading import read_firmware
    from twin.serve import server
    from twin.serve.pool import JobRunner
    from twin.serve.session import Session

    load_scenario(scenario)
    read_firmware(firmware)

    def open_page(address: str) -> None:
        print(f"Serving {scenario} at {address}\nCtrl-C stops it.", flush=True)
        if not no_browser:  # `webbrowser.open` blocks while a text-mode browser runs.
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    server.serve(Session(scenario, firmware, JobRunner()), port, open_page)
