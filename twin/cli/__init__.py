"""The `twin` command. Commands import the library lazily, so that `--help` is fast."""

import gc
import io
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from twin.cli.analyze import analyze
from twin.cli.calibrate import calibrate
from twin.cli.compare import compare
from twin.cli.decode import decode
from twin.cli.export import export
from twin.cli.identify import identify
from twin.cli.profile import profile
from twin.cli.run import run
from twin.cli.scenarios import init, list_presets, part, schema
from twin.cli.serve import serve
from twin.cli.sweep import explore, sweep
from twin.cli.train import train
from twin.core.errors import InputError, InputWarning
from twin.core.files import protect_inputs


def _clear_flag_metavars(parameters: list[Any]) -> list[Any]:
    """Clear the metavar of each flag. Otherwise typer prints `<bool>` after it, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _clear_flag_metavars(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _clear_flag_metavars(super().get_params(ctx))


app = typer.Typer(
    cls=_Group,
    help="A digital twin of wearable stethoscopes. An engineering tool, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        from importlib.metadata import version

        print(f"stethoscope-twin {version('stethoscope-twin')}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the release.")] = False,
) -> None:
    """Declare the global options."""


for command in (
    *(run, serve, list_presets, init, part, schema, calibrate, compare, sweep, explore),
    *(export, profile, identify, decode, analyze, train),
):
    app.command("list" if command is list_presets else None, cls=_Command)(command)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _handle_sigterm(signal_number: int, _: object) -> None:
    """Unwind the stack as for Ctrl-C, so that a terminated job removes its temporary files."""
    sys.exit(128 + signal_number)


def main() -> None:
    # Imports and reports create many long-lived objects. Collecting less often saves CPU time.
    gc.set_threshold(100_000)
    # Pydantic's plugin discovery reads a metadata file of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8")  # Windows would pipe µ and Ω in a code page.
    with warnings.catch_warnings(), protect_inputs():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        previous_handler = signal.signal(signal.SIGTERM, _handle_sigterm)
        try:
            app(prog_name="twin")
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
        except OSError as error:  # For example, standard output is redirected to a full disk.
            print(f"error: {error}. Check the free disk space and the output path.", file=sys.stderr)
            sys.exit(2)
        finally:
            signal.signal(signal.SIGTERM, previous_handler)
