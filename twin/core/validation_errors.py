"""Converts pydantic's validation errors to messages that name the file, the key and the valid values."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from twin.core.documents import flatten_union, get_child_annotation, get_dict_value_type, list_models, select_model
from twin.core.errors import InputError, suggest_name

_MAX_PROBLEMS = 5
_MAX_SUGGESTED_KEYS = 3
_INCOMPLETE_SOURCE_MESSAGE = 'give the bare value, or all of { value = ..., basis = "measured", source = "..." }.'
_BOUND_PHRASES = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_RANGE_ERROR_TYPES = {"greater_than", "greater_than_equal", "less_than", "less_than_equal"}


def format_bounds(field: FieldInfo) -> str:
    """Return the field's bounds as text, such as "above 0 and at most 1", or "" if it has none."""
    limits = [
        f"{phrase} {limit:,.10g}"
        for name, phrase in _BOUND_PHRASES.items()
        for constraint in field.metadata
        if (limit := getattr(constraint, name, None)) is not None
    ]
    return " and ".join(limits)


def list_literal_values(annotation: Any) -> list[Any]:
    literals = (member_type for member_type in flatten_union(annotation) if get_origin(member_type) is Literal)
    return [choice for literal in literals for choice in get_args(literal)]


def convert_validation_error(
    error: ValidationError, root: type[BaseModel], table: Any, get_origin_name: Callable[[str], str]
) -> InputError:
    """Convert `error` to an `InputError`. `get_origin_name` returns the file or flag that set a dotted key."""
    problems: dict[str, str] = {}
    # A misspelt key also causes a "missing" error for the correct key. Report only the misspelling.
    details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    for detail in details:
        if detail["type"] != "missing" or details[0]["type"] != "extra_forbidden":
            key, problem = _describe_error(detail, root, table)
            problems.setdefault(key, problem)
    lines = [f"{get_origin_name(key)}: {f'{key}: ' if key else ''}{problem}" for key, problem in problems.items()]
    return InputError("\n".join(lines[:_MAX_PROBLEMS]))


def _describe_error(detail: ErrorDetails, root: type[BaseModel], table: Any) -> tuple[str, str]:
    keys: list[str] = []
    annotation: Any = root
    owner: type[BaseModel] | None = None
    candidate_models: list[type[BaseModel]] = []
    steps = list(detail["loc"])
    while steps:
        step = steps.pop(0)
        if isinstance(step, int):
            keys.append(str(step))
            annotation = next((get_args(member)[0] for member in flatten_union(annotation) if get_args(member)), None)
            table = table[step] if isinstance(table, list) and step < len(table) else None
        elif list_models(annotation) or get_dict_value_type(annotation):
            owner, candidate_models = select_model(annotation, table), list_models(annotation)
            annotation = get_child_annotation(annotation, table, step)
            table = table.get(step) if isinstance(table, Mapping) else None
            keys.append(step)
        else:
            break  # The remaining steps name a member of a union of plain types.
        if len(list_models(annotation)) > 1 and steps:
            steps.pop(0)  # pydantic inserts the union's tag here.
    field = owner.model_fields.get(keys[-1]) if owner and keys else None
    error_type, input_value = detail["type"], detail["input"]
    if error_type == "union_tag_invalid":
        kinds = [kind_name for model in list_models(annotation) for kind_name in _list_kinds(model)]
        tag = str(input_value["kind"])
        return ".".join([*keys, "kind"]), f"{tag!r} is not a kind. {suggest_name(tag, kinds)}"
    if error_type == "extra_forbidden" and owner:
        return ".".join(keys), _describe_unknown_key(keys, owner, candidate_models, root)
    if error_type == "missing" and keys[-3:-2] == ["sources"]:
        return ".".join([*keys[:-3], keys[-2]]), _INCOMPLETE_SOURCE_MESSAGE
    return ".".join(keys), _describe_invalid_value(detail, field, annotation)


def _list_kinds(model: type[BaseModel]) -> list[Any]:
    field = model.model_fields.get("kind")
    return list_literal_values(field.annotation) if field else []


def _describe_unknown_key(
    keys: list[str], owner: type[BaseModel], union_models: list[type[BaseModel]], root: type[BaseModel]
) -> str:
    """Describe an unknown key. If it is spelt correctly, it usually belongs to another kind or table."""
    key, kinds = keys[-1], _list_kinds(owner)
    message = f"unknown key with kind = {kinds[0]!r}." if len(kinds) == 1 else "unknown key."
    if matching_kinds := [kind for model in union_models if key in model.model_fields for kind in _list_kinds(model)]:
        return f"{message} It belongs to kind = {' or '.join(map(repr, matching_kinds))}."
    valid_keys = [name for name in owner.model_fields if name != "sources"]
    hint = suggest_name(key, valid_keys)
    if len(keys) > 1 and key in root.model_fields and key not in ("kind", "sources"):
        return f"{message} If the top-level key is meant, put it above the first [table]. {hint}"
    if len(keys) == 1:
        matching_keys = [
            f"{name}.{key}"
            for name, field in root.model_fields.items()
            if any(key in model.model_fields for model in list_models(field.annotation))
        ]
        if 0 < len(matching_keys) <= _MAX_SUGGESTED_KEYS:
            return f"{message} Did you mean {' or '.join(map(repr, matching_keys))}?"
    return f"{message} {hint}"


def _describe_invalid_value(detail: ErrorDetails, field: FieldInfo | None, annotation: Any) -> str:
    error_type, input_value = detail["type"], detail["input"]
    value_text = repr(input_value) if len(repr(input_value)) < 60 else f"{repr(input_value)[:57]}..."
    limits = format_bounds(field) if field else ""
    if error_type == "missing":
        description = f" ({field.description.rstrip('.')})" if field and field.description else ""
        return f"missing{description}. Set it, or name a `part` or `extends` that does."
    if error_type == "value_error":
        return str(detail["ctx"]["error"])
    if error_type in _RANGE_ERROR_TYPES and limits:
        return f"{value_text} is out of range. It must be {limits}."
    if error_type == "literal_error" and (valid_values := list_literal_values(annotation)):
        return f"{value_text} is not allowed. {suggest_name(str(input_value), map(str, valid_values))}"
    if error_type in ("model_type", "model_attributes_type", "dict_type"):
        if isinstance(input_value, list):
            return f"{value_text} is a list. Use single brackets for a table header, and name each table."
        return f"{value_text} is not a table. Set the keys inside it."
    if error_type == "too_long":
        return f"{len(input_value):,} entries are over the limit of {detail['ctx']['max_length']:,}."
    if error_type == "tuple_type":
        return f"{value_text} is not a list. Give the entire list in brackets, as in [1, 2]."
    expectation = detail["msg"].replace("Input should", "It should").split(", unable")[0]
    return f"{value_text} cannot be used. {expectation}{f', {limits}' if limits else ''}."
