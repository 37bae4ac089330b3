"""A filter's corner frequencies, and the error type for invalid stage keys."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from twin.core.errors import InputError
from twin.core.spec import Spec

MAX_HZ = 1e6
Hertz = Annotated[float, Field(ge=1e-3, le=MAX_HZ)]
CORNER_KEYS = ("highpass_hz", "lowpass_hz", "bandstop_hz")


class DesignError(InputError):
    """The value of a stage's `key` cannot be implemented. `Chain` prefixes the message with the stage's name."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(f"{key}: {reason}")


def require_below_nyquist(key: str, frequency_hz: float, rate_hz: float) -> None:
    if frequency_hz >= rate_hz / 2:
        raise DesignError(
            key,
            f"{frequency_hz:g} Hz is not below {rate_hz / 2:g} Hz, the Nyquist frequency at this stage. "
            "Lower it, or raise capture.rate_hz.",
        )


class Band(Spec):
    """The corner frequencies of a designed filter."""

    highpass_hz: Hertz | None = Field(None, description="High-pass corner; a band-pass if `lowpass_hz` is set.")
    lowpass_hz: Hertz | None = Field(None, description="Low-pass corner frequency.")
    bandstop_hz: tuple[Hertz, Hertz] | None = Field(None, description="The two corners of a band-stop filter.")

    @model_validator(mode="after")
    def _validate_corner_order(self) -> Self:
        if self.highpass_hz and self.lowpass_hz and self.highpass_hz >= self.lowpass_hz:
            raise ValueError(
                f"highpass_hz={self.highpass_hz:g} is not below lowpass_hz={self.lowpass_hz:g}, so "
                "nothing would pass. Swap them, or use bandstop_hz to remove a band."
            )
        if self.bandstop_hz and self.bandstop_hz[0] >= self.bandstop_hz[1]:
            raise ValueError(f"bandstop_hz={list(self.bandstop_hz)} is not in ascending order. Use [low, high].")
        if self.bandstop_hz and (self.highpass_hz or self.lowpass_hz):
            raise ValueError("bandstop_hz cannot be combined with highpass_hz or lowpass_hz. Use two stages.")
        return self

    @property
    def has_corner(self) -> bool:
        return any(getattr(self, key) for key in CORNER_KEYS)

    def resolve_corners(self, rate_hz: float) -> tuple[str, float | list[float]]:
        """Validate the corners against `rate_hz`, and return the band type and corner frequencies in SciPy's format."""
        for key in CORNER_KEYS:
            if corner_hz := getattr(self, key):
                require_below_nyquist(key, corner_hz[1] if key == "bandstop_hz" else corner_hz, rate_hz)
        if self.bandstop_hz:
            return "bandstop", list(self.bandstop_hz)
        if self.highpass_hz and self.lowpass_hz:
            return "bandpass", [self.highpass_hz, self.lowpass_hz]
        if self.highpass_hz:
            return "highpass", self.highpass_hz
        assert self.lowpass_hz, "the validators of each design require a corner"
        return "lowpass", self.lowpass_hz
