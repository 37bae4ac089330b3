"""Writes a profile as a scenario file whose `[costs]` override the built-in costs."""

import os
from pathlib import Path
from typing import Any

import tomlkit

from twin.core.errors import InputError
from twin.core.ownership import add_banner
from twin.export.directory import write_files
from twin.export.profiling import Profile
from twin.export.text import sanitize_comment
from twin.firmware.cost import CostSpec
from twin.firmware.plan import AudioPlan
from twin.scenario import Scenario, list_presets, to_table

OVERLAY_FILE = "profile.toml"


def write_overlay(profile: Profile, scenario: Scenario, directory: Path, extends: str | None) -> Path:
    """Write `profile.toml` into `directory`. It extends the preset or file `extends`, or inlines `scenario` if None.

    A cost that `scenario` specifies is retained, unless its `basis` is `emulated`.
    """
    table: dict[str, Any] = {"name": scenario.name}
    if extends is None:
        table = _remove_nulls(to_table(scenario))
    else:
        table["extends"] = extends if extends in list_presets() else _to_relative_path(directory, Path(extends))
    workloads = AudioPlan(scenario).workloads if scenario.has_audio else {}
    for build, build_profile in profile.builds.items():
        source = f"twin profile: {profile.core}, {build_profile.compiler}"
        for name, component in build_profile.parts.items():
            if component.kernel != workloads[name].kernel:
                continue
            cost_spec = scenario.costs.get(name, CostSpec())
            costs = table.setdefault("costs", {}).setdefault(name, {})
            costs["profiled_for"] = workloads[name].describe(profile.core)
            measurements = {
                f"{build}_cycles": component.cycles,
                f"{build}_flash_bytes": component.flash_bytes,
                "ram_bytes": component.ram_bytes,
            }
            for key, value in measurements.items():
                if getattr(cost_spec, key) is None or cost_spec.is_emulated(key):
                    costs[key] = tomlkit.inline_table()
                    costs[key].update(value=value, basis="emulated", source=source)
    description = f"Scenario {sanitize_comment(scenario.name)}, hash {profile.scenario_hash}. Cycles are per block."
    text = add_banner(OVERLAY_FILE, tomlkit.dumps(table), "profile", description)
    write_files(directory, {OVERLAY_FILE: text})
    return directory / OVERLAY_FILE


def _to_relative_path(directory: Path, path: Path) -> str:
    path = path.expanduser().resolve()
    if path == (directory / OVERLAY_FILE).resolve():
        raise InputError(
            f"{path} would be replaced by a file that extends it. Profile the scenario that it "
            "extends, or set --out to another directory."
        )
    try:
        return Path(os.path.relpath(path, directory.resolve())).as_posix()
    except ValueError:  # Windows: another drive.
        return path.as_posix()


def _remove_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _remove_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_remove_nulls, value)) if isinstance(value, list) else value
