"""Finds the keys of a scenario that differ from their part's value, or else from their default."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import PydanticUndefined, to_jsonable_python

from twin.core.errors import InputError
from twin.core.spec import UNSOURCED, Spec, is_sourced
from twin.scenario.schema import Scenario

_LABEL_KEYS = frozenset({"description", "kind", "part", "sources"})


def find_overridden_keys(scenario: Scenario) -> set[str]:
    """Return the dotted keys that the user set inside the tables of `scenario`."""
    # TOML has no null, so a scenario that specifies every null key was stored in a result.
    null_keys = {key for key, value in scenario if value is None}
    is_stored = bool(null_keys) and null_keys <= scenario.model_fields_set
    return {key for name, table in scenario for key in _iter_keys(table, f"{name}.", None, is_stored)}


def _iter_keys(table: object, prefix: str, parent_part: object, is_stored: bool) -> Iterator[str]:
    """Yield the overridden keys of `table`. `parent_part` holds its defaults from an enclosing table's part."""
    inherited: Mapping[str, Any] = parent_part if isinstance(parent_part, Mapping) else {}
    if not isinstance(table, Spec | dict):
        return
    values = dict(table)
    if isinstance(table, Spec):
        labels = {key: values[key] for key in ("part", "kind") if key in values}
        try:
            inherited = {**table.get_inherited_values(labels), **inherited}
        except InputError:  # A stored scenario opens without its part's file.
            return
        for key in table.model_fields_set - _LABEL_KEYS:
            source = table.sources.get(key)
            is_from_part = source.source != UNSOURCED["source"] if source else key in inherited
            # The part or the default may have changed since the scenario was stored.
            if not (is_stored and is_from_part) and _is_overridden(table, key, inherited):
                yield prefix + key
    for key, value in values.items():
        yield from _iter_keys(value, f"{prefix}{key}.", inherited.get(key), is_stored)


def _is_overridden(spec: Spec, key: str, inherited: Mapping[str, Any]) -> bool:
    value = getattr(spec, key)
    if key not in inherited:
        default = type(spec).model_fields[key].get_default(call_default_factory=True, validated_data=dict(spec))
    elif isinstance(value, dict):
        return False
    else:
        default = inherited[key]["value"] if is_sourced(inherited[key]) else inherited[key]
        if isinstance(value, Spec):  # Its keys are compared one by one, so only its part counts here.
            value = getattr(value, "part", None)
            default = default.get("part") if isinstance(default, Mapping) else default
    return default is PydanticUndefined or _to_json(value) != _to_json(default)


def _to_json(value: object) -> object:
    if isinstance(value, Spec):
        return {key: _to_json(field_value) for key, field_value in value if key != "sources"}
    return to_jsonable_python(value, serialize_unknown=True)
