"""The `[regulator]` table: a direct connection, a linear regulator or a switching converter."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from twin.core.spec import declare_sourced_field
from twin.hardware.part import Part

_ValueRanges = dict[str, tuple[float, float, float]]
_CONVERTER_RANGES: _ValueRanges = {"efficiency_pct": (70, 85, 93), "quiescent_ua": (0.5, 20, 80)}
_TYPICAL_RANGES: dict[str, _ValueRanges] = {
    "ldo": {"quiescent_ua": (1, 25, 100), "dropout_ohm": (0.3, 1, 3)},
    "buck": _CONVERTER_RANGES | {"dropout_ohm": (0.2, 0.6, 1.5)},
    "boost": _CONVERTER_RANGES,
    "buck-boost": _CONVERTER_RANGES,
}
"""(low, typical, high) values by regulator kind and key."""


class RegulatorSpec(Part):
    """The regulator. With no part and no keys, the battery feeds the rail directly."""

    category: ClassVar[str] = "regulator"

    kind: Literal["direct", "ldo", "buck", "boost", "buck-boost"] = Field(
        "direct", description="A wire, any linear regulator, or a converter that steps down, up or both."
    )
    output_v: float | None = Field(None, ge=0.5, le=50, description="The regulated voltage.")
    min_output_v: float | None = Field(None, gt=0, le=50, description="Minimum output setting.")
    max_output_v: float | None = Field(None, gt=0, le=50, description="Maximum output setting.")
    dropout_v: float = Field(0.0, ge=0, le=10, description="Dropout voltage with no load.")
    dropout_ohm: float = Field(0.0, ge=0, le=1000, description="Additional dropout per ampere of load.")
    quiescent_ua: float = Field(0.0, ge=0, le=10**6, description="Quiescent current. Unset: 20 to 25.")
    current_limit_ma: float | None = Field(None, gt=0, le=10**5, description="The rail collapses under a greater load.")
    max_input_v: float | None = Field(None, gt=0, le=1000, description="The highest input allowed.")
    min_input_v: float | None = Field(None, gt=0, le=1000, description="Step-up shutdown voltage. Unset: 0.9 V.")
    input_limit_ma: float | None = Field(None, gt=0, le=10**5, description="Step-up mean switch current limit.")
    down_mode_v: float = Field(
        0.0,
        ge=0,
        le=50,
        description="A boost regulates up to this input above its output, then passes the battery through.",
    )
    efficiency_pct: float = Field(
        100.0, ge=10, le=100, description="Converter efficiency, excluding `quiescent_ua`. Unset: 85."
    )
    rejection_db: float = declare_sourced_field(
        50.0, "assumed", "typical below 1 kHz", "Ripple rejection in regulation.", ge=0, le=200
    )
    output_ohm: float = declare_sourced_field(
        0.1, "assumed", "typical", "Output resistance in regulation.", ge=0, le=100
    )

    @classmethod
    def get_inherited_values(cls, table: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the part's values, with typical values for the regulator's `kind` in place of omitted losses."""
        values = super().get_inherited_values(table)
        kind = table.get("kind", values.get("kind"))
        typical = _TYPICAL_RANGES.get(kind, {}) if isinstance(kind, str) else {}
        return {
            key: {"value": value, "basis": "assumed", "source": f"typical of a small {kind}"}
            | {"low": low, "high": high, "reason": "the regulator's own figure is not given"}
            for key, (low, value, high) in typical.items()
        } | dict(values)

    @model_validator(mode="after")
    def _validate_kind(self) -> Self:
        for key in ("output_v", "dropout_v", "dropout_ohm", "quiescent_ua", "current_limit_ma"):
            if self.kind == "direct" and getattr(self, key):
                raise ValueError(
                    f"{key}={getattr(self, key):g} does not apply to a direct connection. Name a "
                    'regulator `part`, set its `kind`, or use part = "direct" alone.'
                )
        if self.kind != "direct" and self.output_v is None:
            raise ValueError(f'kind = "{self.kind}" needs output_v. Set it, or name a `part`.')
        return self

    @property
    def is_step_up(self) -> bool:
        return self.kind in ("boost", "buck-boost")
