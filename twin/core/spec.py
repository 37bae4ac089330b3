"""The base class of scenario tables, which are frozen, reject unknown keys and track provenance.

Any value in a part file or a scenario may state its provenance:

    capacity_mah = { value = 235, basis = "datasheet", source = "Energizer CR2032" }

The optional `low`, `high` and `reason` give the 90 % interval over real boards. An omitted bound
has a default that depends on `basis`.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, model_validator

Basis = Literal["datasheet", "measured", "emulated", "published", "assumed"]
UNSOURCED = {"basis": "assumed", "source": "set without a source"}
Bound = float | tuple[tuple[float, float], ...]
"""An interval bound with the same shape as its value: a number, or the points of a curve."""


def _declare_optional_field(description: str) -> Any:
    return Field(None, description=description, exclude_if=lambda value: value is None)


class Source(BaseModel):
    """The provenance of a value, and its 90 % interval over real boards."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    basis: Basis
    source: str
    low: Bound | None = _declare_optional_field("The value's 5th percentile over real boards.")
    high: Bound | None = _declare_optional_field("The value's 95th percentile over real boards.")
    reason: str | None = _declare_optional_field("The justification for the interval from `low` to `high`.")


def declare_sourced_field[Value](default: Value, basis: Basis, source: str, description: str, **limits: Any) -> Value:
    """Declare a field whose default is an empirical value with a source, not a design choice.

    `limits` holds the constraints of `pydantic.Field`, and the default's `low`, `high` and `reason`.
    """
    extra: dict[str, Any] = {"basis": basis, "source": source}
    extra |= {key: limits.pop(key) for key in Source.model_fields if key in limits}
    field: Value = Field(default, description=description, json_schema_extra=extra, **limits)
    return field


def is_sourced(value: object) -> bool:
    """Return whether `value` is a `{value, basis, source}` table."""
    return isinstance(value, Mapping) and "value" in value


def _can_be_bool(annotation: Any) -> bool:
    return annotation is bool or any(map(_can_be_bool, get_args(annotation)))


class Spec(BaseModel):
    """One table of a scenario."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    sources: dict[str, Source] = Field(
        default_factory=dict,
        description="Provenance by key, from parts, defaults and `{value, basis, source}`.",
        exclude_if=lambda sources: not sources,
        repr=False,
    )

    @classmethod
    def get_inherited_values(cls, table: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the values that `table` inherits, such as those of its part."""
        return {}

    @model_validator(mode="before")
    @classmethod
    def _gather_sources(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        sources: dict[str, Any] = {
            key: {name: extra[name] for name in Source.model_fields if name in extra}
            for key, field in cls.model_fields.items()
            if isinstance(extra := field.json_schema_extra, dict) and "basis" in extra
        }
        values: dict[str, Any] = {}
        for layer in (cls.get_inherited_values(table), table):
            for key, value in layer.items():
                if is_sourced(value):
                    values[key] = value["value"]
                    sources[key] = {name: item for name, item in value.items() if name != "value"}
                    continue
                field = cls.model_fields.get(key)
                if isinstance(value, bool) and field and not _can_be_bool(field.annotation):
                    value = str(value).lower()  # pydantic would read it as the number 1 or 0.
                values[key] = value
                if key in sources:
                    sources[key] = UNSOURCED
        explicit_sources = table.get("sources", {})
        values["sources"] = sources | explicit_sources if isinstance(explicit_sources, dict) else explicit_sources
        return values

    @model_validator(mode="after")
    def _validate_intervals(self) -> Self:
        for key, source in self.sources.items():
            for name, bound, sign in (("low", source.low, 1), ("high", source.high, -1)):
                if bound is not None:
                    _validate_bound(key, getattr(self, key, None), name, bound, sign)
        return self


def _validate_bound(key: str, value: object, name: str, bound: Bound, sign: int) -> None:
    if isinstance(value, int | float) and not isinstance(value, bool) and isinstance(bound, float):
        pairs = [(value, bound)]
    elif isinstance(value, tuple) and isinstance(bound, tuple) and _list_x_values(value) == _list_x_values(bound):
        pairs = [(point[1], limit[1]) for point, limit in zip(value, bound, strict=True)]
    else:
        raise ValueError(
            f"{name} of {key} does not have the shape of its value. Use a number for a number, "
            "and for a curve the same x values with different y values."
        )
    for nominal, limit in pairs:
        if sign * (nominal - limit) < 0:
            raise ValueError(f"{key} is {nominal:g}, and its {name} is {limit:g}. Give low <= value <= high.")


def _list_x_values(curve: tuple[object, ...]) -> list[object]:
    return [point[0] if isinstance(point, tuple) else None for point in curve]


def walk_specs(spec: Spec, prefix: str = "") -> Iterator[tuple[str, Spec]]:
    """Yield (dotted key prefix, spec) for `spec` and all its descendants."""
    yield prefix, spec
    for key, value in spec:
        if isinstance(value, Spec):
            yield from walk_specs(value, f"{prefix}{key}.")
        elif isinstance(value, dict | tuple):
            for name, child in value.items() if isinstance(value, dict) else enumerate(value):
                if isinstance(child, Spec):
                    yield from walk_specs(child, f"{prefix}{key}.{name}.")
