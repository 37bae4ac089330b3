"""`twin profile`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from twin.cli.console import print_rows
from twin.cli.export import print_findings
from twin.cli.options import (
    FirmwareOption,
    JsonOption,
    ScenarioArgument,
    SetOption,
    get_default_directory,
    load_scenario,
)
from twin.core.files import validate_outputs

if TYPE_CHECKING:
    from twin.export.profiling import BuildProfile


def profile(
    scenario: ScenarioArgument,
    assignments: SetOption = None,
    firmware: FirmwareOption = None,
    gcc: Annotated[
        str | None, typer.Option(metavar="PROGRAM", help="Your arm-none-eabi-gcc, to use in place of Clang.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Directory for profile.toml. Default: twin-out/NAME.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Count each stage's cycles, flash and RAM by running its C on the emulated core."""
    from twin.export.overlay import OVERLAY_FILE, write_overlay
    from twin.export.profiling import profile_firmware

    config = load_scenario(scenario, assignments)
    output_directory = out or get_default_directory(config.name)
    validate_outputs(output_directory, [OVERLAY_FILE])
    profile_result = profile_firmware(config, gcc=gcc, firmware=firmware)
    path = write_overlay(profile_result, config, output_directory, None if assignments else scenario)
    if as_json:
        print(profile_result.model_dump_json(indent=2))
        return
    print(f"One block of {config.name}, on an emulated {profile_result.core} at {config.mcu.clock_mhz:g} MHz")
    for build, build_profile in profile_result.builds.items():
        print(f"\n{build.capitalize()}: {build_profile.compiler}; stack {build_profile.stack_bytes:,} bytes")
        if build_profile.parts:
            print_rows(_format_stage_rows(build_profile, profile_result.block_cycles))
        if build_profile.tasks:
            print("The firmware's own statements, in cycles a second")
            print_rows(_format_task_rows(build_profile, config.mcu.clock_mhz))
    timings_text = ", ".join(f"{name} {cycles:g}" for name, cycles in profile_result.cycles_by_class.items() if cycles)
    print("\nCycles by class of instruction")
    print_rows([[f"{timings_text}; all times {profile_result.stall_factor:g} for stalls"]])
    print_findings(profile_result.findings)
    print(f"\nWrote {path}. Run or extend it to use these costs.")


def _format_stage_rows(build_profile: BuildProfile, block_cycles: float) -> list[list[str]]:
    rows = [["", "kernel", "instructions", "cycles", "worst", "built in", "CPU", "flash", "RAM"]]
    for name, stage in build_profile.parts.items():
        counts = (stage.instructions, stage.cycles, stage.worst_cycles, stage.built_in_cycles)
        load_text = f"{100 * stage.cycles / block_cycles:.1f} %"
        size_texts = (f"{size_bytes:,} B" for size_bytes in (stage.flash_bytes, stage.ram_bytes))
        rows.append([name, stage.kernel, *(f"{count:,}" for count in counts), load_text, *size_texts])
    return _align_right(rows, 2)


def _format_task_rows(build_profile: BuildProfile, clock_mhz: float) -> list[list[str]]:
    rows = [["", "emulated", "counted", "CPU", "stack"]]
    for name, task in build_profile.tasks.items():
        counted_text = "" if task.counted_cycles_per_s is None else f"{task.counted_cycles_per_s:,}"
        load_text = f"{task.cycles_per_s / clock_mhz / 1e4:.2f} %"
        rows.append([name, f"{task.cycles_per_s:,}", counted_text, load_text, f"{task.stack_bytes:,} B"])
    return _align_right(rows, 1)


def _align_right(rows: list[list[str]], start_column: int) -> list[list[str]]:
    """Right-align the columns from `start_column` onward."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        row[:start_column] + list(map(str.rjust, row[start_column:], widths[start_column:], strict=False))
        for row in rows
    ]
