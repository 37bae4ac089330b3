"""Builds a control for each key of a scenario, with the type, range, choices and description from the schema."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from twin.core import documents
from twin.core.documents import Table, flatten_union, get_dict_value_type, iter_leaves, list_models, select_model
from twin.core.spec import Spec, is_sourced, walk_specs
from twin.hardware.part import Part, load_built_in_parts
from twin.report.page import format_setting
from twin.scenario import Scenario
from twin.serve.design import is_restricted_key

DEFAULT_KEYS = (
    "board.part",
    "microphone.part",
    "capture.rate_hz",
    "mcu.part",
    "mcu.clock_mhz",
    "codec.kind",
    "codec.bitrate_kbps",
    "link.part",
    "link.interval_ms",
    "regulator.part",
    "battery.part",
    "battery.capacity_mah",
)
"""The keys that the page shows initially, if the design has them."""

_EXCLUDED_FIELDS = {"sources", "format_version", "name", "description", "parameters"}
_SLIDER_RANGE_FACTOR = 8
_FINE_SERIES = (1, 1.2, 1.5, 1.6, 2, 2.4, 3, 3.2, 4, 4.8, 5, 6, 6.4, 7.5, 8)
_COARSE_SERIES = (1, 1.5, 2, 3, 4, 5, 6, 8)
_SAMPLE_RATES_HZ = (500, 1000, 2000, 4000, 8000, 16_000, 24_000, 32_000, 48_000)
_LINEAR_STEP_COUNT = 20


@dataclass
class Control:
    """A `text` control accepts `--set` syntax. `stops` are the values of a `number` control's slider."""

    key: str
    type: Literal["number", "choice", "flag", "text", "fixed"]
    value: Any
    description: str = ""
    choices: list[Any] = field(default_factory=list)
    stops: list[float] = field(default_factory=list)
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class _ControlEntry:
    """A control, with the model and the table against which its values are validated."""

    control: Control
    model: type[BaseModel] | None = None
    table: Table = field(default_factory=dict)


def build_controls(table: Table, baseline_table: Table, added_keys: Collection[str]) -> list[Control]:
    """Return a control for every key, even if `table` is invalid.

    Sliders are centred on the values in `baseline_table`, so that their stops do not shift while they are dragged.
    """
    anchors = {entry.control.key: entry.control.value for entry in _iter_entries(Scenario, baseline_table, "")}
    table, effective_values = _resolve_defaults(table)
    controls = []
    for entry in _iter_entries(Scenario, table, ""):
        control = entry.control
        if control.type in ("number", "flag", "choice") and control.key in effective_values:
            control.value = effective_values[control.key]
        if control.type == "number" and control.key in (*DEFAULT_KEYS, *added_keys):
            control.stops = _compute_valid_stops(entry, anchors.get(control.key))
        controls.append(control)
    return controls


def _resolve_defaults(table: Table) -> tuple[Table, Table]:
    """Return `table` with its implied parts added, and the effective value of each dotted key.

    A board implies its MCU, and some defaults depend on other tables. An invalid table is returned unchanged.
    """
    try:
        scenario = Scenario.model_validate(table)
    except ValueError:
        return table, {}
    table = deepcopy(table)
    for prefix, spec in walk_specs(scenario):
        if isinstance(spec, Part) and spec.part:
            subtable = table
            for name in prefix.split(".")[:-1]:
                subtable = subtable.setdefault(name, {})
            subtable.setdefault("part", spec.part)
    return table, dict(iter_leaves(scenario.model_dump(mode="json")))


def build_parameter_control(name: str, parameter: Mapping[str, Any], values: Table) -> Control:
    """`declared` holds the fields of the firmware's `sdk.parameter`, and `values` the design's values by dotted key."""
    key, default = f"firmware.parameters.{name}", parameter["default"]
    value = values.get(key, default)
    if isinstance(default, bool):
        return Control(key, "flag", value, parameter["description"])
    if not isinstance(default, int | float):
        return Control(key, "fixed", format_setting(value), parameter["description"])
    low, high = parameter["low"], parameter["high"]
    stops = _compute_stops(key, default, low, high, isinstance(default, int))
    return Control(key, "number", value, parameter["description"], [], stops, low, high)


def _iter_entries(annotation: Any, table: Any, prefix: str) -> Iterator[_ControlEntry]:
    table = dict(table) if isinstance(table, Mapping) else {}
    if value_type := get_dict_value_type(annotation):
        for name, value in table.items() if list_models(value_type) else iter_leaves(table):
            if list_models(value_type):
                yield from _iter_entries(value_type, value, f"{prefix}{name}.")
            else:
                yield _ControlEntry(Control(prefix + name, "text", format_setting(value)))
        return
    models = list_models(annotation)
    model = select_model(annotation, table) or models[0]
    values = _resolve_values(model, table)
    for name, field_info in model.model_fields.items():
        key, value = prefix + name, values.get(name)
        if name in _EXCLUDED_FIELDS:
            continue
        if list_models(field_info.annotation) or get_dict_value_type(field_info.annotation):
            subtable = table.get(name)
            is_absent = subtable is None and value is None and not field_info.default_factory
            for entry in _iter_entries(field_info.annotation, value if subtable is None else subtable, f"{key}."):
                if is_absent:
                    entry.control.value = None
                yield entry
        elif name == "kind":
            kinds = [k for member in models for k in get_args(member.model_fields[name].annotation)]
            yield _ControlEntry(Control(key, "choice", value, field_info.description or "", kinds))
        elif name == "part" and issubclass(model, Part):
            parts = list(load_built_in_parts().get(model.category, ()))
            yield _ControlEntry(Control(key, "choice", value, str(values.get("description", "")), parts))
        else:
            yield _ControlEntry(_build_control(key, field_info, value), model, table)


def _resolve_values(model: type[BaseModel], table: Table) -> Table:
    """Return the values of `table`, falling back to its part's values and then to the defaults of `model`."""
    fields = model.model_fields.items()
    values = {name: info.default for name, info in fields if not (info.is_required() or info.default_factory)}
    with suppress(ValueError):
        values |= model.get_inherited_values(table) if issubclass(model, Spec) else {}
    values |= table
    return {name: to_jsonable_python(value["value"] if is_sourced(value) else value) for name, value in values.items()}


def _build_control(key: str, field_info: FieldInfo, value: Any) -> Control:
    types, description = flatten_union(field_info.annotation), field_info.description or ""
    text = None if value is None else format_setting(value)
    if is_restricted_key(key):
        return Control(key, "fixed", text, description)
    if types == [bool]:
        return Control(key, "flag", value, description)
    if all(get_origin(member_type) is Literal for member_type in types):
        return Control(key, "choice", value, description, [c for member_type in types for c in get_args(member_type)])
    if set(types) <= {int, float}:
        low, high = (bound if math.isfinite(bound) else None for bound in documents.find_field_bounds(field_info))
        return Control(key, "number", value, description, low=low, high=high)
    return Control(key, "text", text, description)


def _compute_stops(key: str, anchor: Any, low: float | None, high: float | None, is_integer: bool) -> list[float]:
    """Return round slider values around `anchor`: linear for decibels or a non-positive anchor, else logarithmic."""
    if not isinstance(anchor, int | float) or not abs(anchor) < 1e30:
        return []
    candidates: list[float]
    if key.endswith(".rate_hz") and anchor >= _SAMPLE_RATES_HZ[0]:
        candidates = list(_SAMPLE_RATES_HZ)
    elif "_db" in key:
        candidates = [round(anchor) + step for step in range(-_LINEAR_STEP_COUNT * 2, _LINEAR_STEP_COUNT * 2 + 1, 2)]
    elif anchor <= 0:
        start, end = low or min(4 * anchor, 0), high if high is not None else abs(4 * anchor)
        candidates = [start + (end - start) * n / _LINEAR_STEP_COUNT for n in range(_LINEAR_STEP_COUNT + 1)]
        if end > 1000:
            candidates = [0, *(step * 10.0**power for power in range(3) for step in _COARSE_SERIES)]
    else:
        series = _FINE_SERIES if key.endswith(("_mhz", "_kbps", "_ms")) else _COARSE_SERIES
        steps = (step * 10.0**power for power in range(-12, 12) for step in series)
        candidates = [step for step in steps if anchor / _SLIDER_RANGE_FACTOR <= step <= anchor * _SLIDER_RANGE_FACTOR]
    rounded_stops = {round(candidate) if is_integer else float(f"{candidate:.4g}") for candidate in candidates}
    valid_stops = (s for s in rounded_stops if (low is None or s >= low) and (high is None or s <= high))
    return sorted({anchor, *valid_stops})


def _compute_valid_stops(entry: _ControlEntry, anchor: Any) -> list[float]:
    """Return the slider values that pass validation, which excludes, for example, intervals off Bluetooth's grid."""
    control, model = entry.control, entry.model
    assert model is not None, "a number control always has a model"
    name = control.key.rpartition(".")[2]
    is_integer = flatten_union(model.model_fields[name].annotation) == [int]
    anchor = control.value if anchor is None else anchor
    stops = _compute_stops(control.key, anchor, control.low, control.high, is_integer)

    def is_valid(stop: float) -> bool:
        try:
            model.model_validate(entry.table | {name: stop})
        except ValueError:
            return False
        return True

    return [stop for stop in stops if is_valid(stop)] or stops
