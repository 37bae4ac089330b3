"""Arguments that several commands share."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from twin.scenario import Scenario

ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help="A preset (see `twin list`) or a TOML file.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key; `null` removes it.")
]
InputOption = Annotated[Path | None, typer.Option("--input", metavar="AUDIO", help="A recording to play as the heart.")]
DurationOption = Annotated[float | None, typer.Option("--duration", metavar="S", help="Seconds to simulate.")]
TimingOnlyOption = Annotated[
    bool, typer.Option("--timing-only", help="Skip audio processing: same timing and power, but faster.")
]
FirmwareOption = Annotated[
    Path | None, typer.Option("--firmware", metavar="FILE", help="Your own firmware, in Python.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]


def parse_assignments(assignments: list[str] | None, flags: dict[str, Any] | None = None) -> dict[str, Any]:
    """Parse `--set`. `flags` maps dotted keys to the values of other options, which take precedence unless None."""
    from twin.core.documents import parse_overrides

    flag_overrides = {key: value for key, value in (flags or {}).items() if value is not None}
    return parse_overrides(assignments or []) | flag_overrides


def load_scenario(
    name: str, assignments: list[str] | None = None, recording: Path | None = None, flags: dict[str, Any] | None = None
) -> Scenario:
    from twin.scenario import load

    return load(name, parse_assignments(assignments, flags), recording=recording)


def get_default_directory(name: str) -> Path:
    return Path("twin-out") / (re.sub(r"[^\w.-]", "_", name).strip(".") or "scenario")
