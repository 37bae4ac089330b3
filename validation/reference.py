"""The scenario reference, generated from the specs."""

import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from twin.core.documents import flatten_union, get_dict_value_type, list_models
from twin.hardware.part import Part, load_built_in_parts
from twin.result import iter_metric_names
from twin.scenario import Scenario
from validation.pages import format_markdown_table

_HEADER = ("Key", "Takes", "Default", "Meaning")
_TYPES = {bool: "true or false", int: "integer", float: "number", str: "text"}
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
_EXCLUDED_KEYS = {"sources"}


def _find_nested_specs(annotation: Any) -> tuple[str, list[type[BaseModel]]]:
    """Return the suffix of a nested table's name (`.NAME`, `[]` or empty), and its specs."""
    if entries := get_dict_value_type(annotation):
        return ".NAME", list_models(entries)
    for member in flatten_union(annotation):
        if get_origin(member) is tuple and (models := list_models(get_args(member)[0])):
            return "[]", models
    return "", list_models(annotation)


def _format_type(annotation: Any) -> str:
    origin = get_origin(annotation)
    if origin is Literal:
        return ", ".join(f"`{value}`" for value in get_args(annotation))
    if origin in (tuple, list):
        return "list"
    return "table" if origin is dict else _TYPES.get(annotation, "text")


def _format_bound(limit: float) -> str:
    return f"{limit:.3g}" if abs(limit) >= 1e9 else f"{limit:.10g}"


def _format_allowed_values(field: FieldInfo) -> str:
    bounds = [
        f"{sign} {_format_bound(getattr(rule, name))}"
        for name, sign in _BOUNDS.items()
        for rule in field.metadata
        if getattr(rule, name, None) is not None
    ]
    type_names = " or ".join(dict.fromkeys(map(_format_type, flatten_union(field.annotation))))
    return f"{type_names} {', '.join(bounds)}".strip()


def _format_default(model: type[BaseModel], field: FieldInfo) -> str:
    if field.is_required():
        return "the part's" if "part" in model.model_fields else "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, "", (), {}):
        return ""
    assumed = isinstance(extra := field.json_schema_extra, dict) and extra.get("basis") == "assumed"
    return f"`{json.dumps(to_jsonable_python(value))}`{' (assumed)' if assumed else ''}"


def _format_key_row(model: type[BaseModel], key: str) -> tuple[str, ...]:
    field = model.model_fields[key]
    description = field.description or ""
    if _find_nested_specs(field.annotation)[1]:
        return f"`{key}`", "table", "required" if field.is_required() else "", description
    if key == "part" and issubclass(model, Part):
        parts = load_built_in_parts()[model.category]
        names = ", ".join(f"`{name}`" for name in parts)
        return "`part`", f"{names}, or a file", "", "Fills this table."
    return f"`{key}`", _format_allowed_values(field), _format_default(model, field), description


def _format_key_rows(model: type[BaseModel]) -> list[tuple[str, ...]]:
    return [_format_key_row(model, key) for key in model.model_fields if key not in _EXCLUDED_KEYS]


def _get_docstring_summary(model: type[BaseModel]) -> str:
    return " ".join((model.__doc__ or "").split("\n\n")[0].split())


def _iter_sections(name: str, models: list[type[BaseModel]]) -> Iterator[str]:
    """Yield the Markdown of table `name`: the keys common to all kinds, the keys of each kind, then its sub-tables."""
    yield f"## `[[{name[:-2]}]]`" if name.endswith("[]") else f"## `[{name}]`"
    default_model, *other_models = models
    common_lines = [
        line
        for line in _format_key_rows(default_model)
        if all(line in _format_key_rows(model) for model in other_models)
    ]
    if not other_models:
        yield _get_docstring_summary(default_model)
    if common_lines:
        yield format_markdown_table([_HEADER, *common_lines])
    for model in models if other_models else ():
        kinds = _format_type(model.model_fields["kind"].annotation)
        yield f"### {kinds}{' (the default kind)' if model is default_model else ''}"
        yield _get_docstring_summary(model)
        if specific_lines := [
            line for line in _format_key_rows(model) if line not in common_lines and line[0] != "`kind`"
        ]:
            yield format_markdown_table([_HEADER, *specific_lines])
    yield from _iter_subsections(f"{name}.", models)


def _iter_subsections(prefix: str, models: list[type[BaseModel]]) -> Iterator[str]:
    fields = {key: field for model in models for key, field in model.model_fields.items()}
    for key, field in fields.items():
        suffix, nested_models = _find_nested_specs(field.annotation)
        if nested_models and key not in _EXCLUDED_KEYS:
            yield from _iter_sections(f"{prefix}{key}{suffix}", nested_models)


def format_scenario_keys() -> str:
    top = format_markdown_table([_HEADER, *_format_key_rows(Scenario)])
    return "\n\n".join(filter(None, ["## Top level", top, *_iter_subsections("", [Scenario])]))


def format_result_metrics() -> str:
    """Return the Markdown table of result metrics. Groups with identical metric names are merged into one row."""
    members: dict[str, list[str]] = {}
    for name in iter_metric_names():
        group, _, leaf = name.removesuffix(".*").rpartition(".")
        if group:
            members.setdefault(group, []).append(f"`{leaf}{'.*' * name.endswith('*')}`")
    groups: dict[str, list[str]] = {}
    for group, names in members.items():
        groups.setdefault(", ".join(names), []).append(f"`{group}`")
    lines = [(", ".join(group_names), names) for names, group_names in groups.items()]
    return format_markdown_table([("Under", "Figures"), *lines])
