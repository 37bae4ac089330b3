"""Analog and digital microphones, specified by their datasheet parameters."""

import math
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from twin.core.spec import Spec, declare_sourced_field
from twin.hardware.part import Part


def _declare_mems_field(default: float, description: str, **limits: float) -> float:
    return declare_sourced_field(default, "assumed", "typical of MEMS microphones", description, **limits)


class ClockMode(Spec):
    """A clock-selected mode of a PDM microphone, relative to the part's default mode."""

    min_clock_hz: float = Field(description="The lowest clock of the mode.", ge=1000, le=1e8)
    max_clock_hz: float = Field(description="The highest clock of the mode.", ge=1000, le=1e8)
    current_ratio: float = Field(1.0, description="Current over `current_ma`.", gt=0, le=10)
    sensitivity_change_db: float = Field(0.0, description="Added to `sensitivity_db`.", ge=-40, le=40)
    snr_change_db: float = Field(0.0, description="Added to `snr_db`.", ge=-40, le=40)
    overload_change_db: float = Field(0.0, description="Added to `overload_db_spl`.", ge=-40, le=40)
    snr_band_hz: float = Field(20_000.0, description="Upper band edge of its SNR specification.", ge=1000, le=20_000)

    @model_validator(mode="after")
    def _validate_clock_range(self) -> Self:
        _validate_range(self, "min_clock_hz", "max_clock_hz")
        return self

    def compute_distance_octaves(self, clock_hz: float) -> float:
        """Return the distance in octaves from `clock_hz` to the mode's range; 0 within the range."""
        return math.log2(max(self.min_clock_hz / clock_hz, clock_hz / self.max_clock_hz, 1))


def _validate_range(spec: Spec, min_key: str, max_key: str) -> None:
    min_value, max_value = getattr(spec, min_key), getattr(spec, max_key)
    if (min_value is None) != (max_value is None):
        raise ValueError(f"only one of {min_key} and {max_key} is set. Set both or neither.")
    if min_value is not None and min_value > max_value:
        raise ValueError(f"{min_key}={min_value:g} is above {max_key}={max_value:g}. Swap them.")


class MicrophoneSpec(Part):
    """A microphone. A digital one needs no front end and no ADC."""

    category: ClassVar[str] = "microphone"

    digital: bool = Field(True, description="Whether the output is digital rather than analog.")
    interface: Literal["i2s", "pdm"] = Field("i2s", description="Digital: the output interface.")
    second: bool = Field(False, description="Add an identical microphone that captures ambient sound.")
    sensitivity_db: float = _declare_mems_field(
        -26.0, "Output for 94 dB SPL at 1 kHz: dBFS (a full-scale sine is 0) if digital, else dBV.", ge=-140, le=20
    )
    sensitivity_tolerance_db: float | None = Field(
        None, description="Part-to-part tolerance (±), which tolerance studies sample.", ge=0, le=20
    )
    snr_db: float = _declare_mems_field(65.0, "Ratio of 94 dB SPL to the A-weighted self-noise.", ge=10, le=200)
    noise_corner_hz: float = _declare_mems_field(500.0, "1/f corner of the self-noise; 0 for white.", ge=0, le=20_000)
    overload_db_spl: float = _declare_mems_field(120.0, "Level of a tone with 10 % THD.", ge=60, le=220)
    thd_pct: float = _declare_mems_field(
        0.1, "THD at 94 dB SPL. It rises with pressure, and is reduced if it would exceed 5 % at overload.", ge=0, le=5
    )
    low_corner_hz: float = _declare_mems_field(60.0, "First-order acoustic high-pass; 0 for none.", ge=0, le=1000)
    high_corner_hz: float | None = Field(None, description="Second-order low-pass corner.", ge=1000, le=200_000)
    current_ma: float = _declare_mems_field(0.5, "Supply current of one microphone.", ge=0, le=100)
    startup_ms: float = _declare_mems_field(
        20.0, "Time from power-on to valid output. A digital microphone outputs zeros until then.", ge=0, le=10_000
    )
    startup_clocks: int = Field(0, description="Digital: start-up clock cycles, if longer.", ge=0, le=2**26)
    min_supply_v: float = Field(0.0, description="Lowest working supply.", ge=0, le=60)
    max_supply_v: float = Field(60.0, description="Highest working supply.", gt=0, le=60)
    supply_v: float | None = Field(None, description="Separate supply. Unset: the main rail.", gt=0, le=60)
    supply_rejection_db: float | None = Field(
        None,
        description="Ratio of main rail ripple to output ripple (V, or full scales if digital). Unset: no ripple.",
        ge=0,
        le=200,
    )

    output_ohm: float = Field(0.0, description="Analog: output resistance; an electret's bias resistor.", ge=0, le=1e6)
    output_dc_v: float | None = Field(
        None, description="Analog: DC output level. Unset: the front end's bias.", ge=0, le=60
    )

    bits: int = Field(24, description="I2S: bits in a word.", ge=8, le=32)
    frame_bits: int = Field(64, description="I2S: required bit clocks per sample.", ge=16, le=512)
    digital_highpass_hz: float = Field(0.0, description="Digital: first-order high-pass; 0 for none.", ge=0, le=1000)
    digital_highpass_at_rate_hz: float | None = Field(
        None,
        description="Digital: reference sample rate of that corner, if it scales with the rate.",
        ge=1000,
        le=400_000,
    )
    passband_ratio: float = Field(0.42, description="Digital: pass-band edge / sample rate.", ge=0.2, le=0.48)
    min_rate_hz: float = Field(1.0, description="I2S: lowest sample rate.", gt=0, le=400_000)
    max_rate_hz: float = Field(400_000.0, description="I2S: highest sample rate.", gt=0, le=400_000)
    low_power_min_rate_hz: float | None = Field(None, description="I2S: lowest low-power rate.", gt=0, le=400_000)
    low_power_max_rate_hz: float | None = Field(None, description="I2S: highest low-power rate.", gt=0, le=400_000)
    low_power_current_ratio: float = Field(1.0, description="I2S: low-power current / `current_ma`.", gt=0, le=1)
    low_power_snr_loss_db: float = Field(0.0, description="I2S: SNR loss in the low-power mode.", ge=0, le=40)
    min_clock_hz: float = Field(1e6, description="PDM: lowest clock of the default mode.", ge=1000, le=1e8)
    max_clock_hz: float = Field(3.25e6, description="PDM: highest clock of the default mode.", ge=1000, le=1e8)
    modes: dict[str, ClockMode] = Field(default_factory=dict, description="PDM: other modes, by name.", max_length=8)

    @model_validator(mode="after")
    def _validate_ranges(self) -> Self:
        for quantity in ("supply_v", "rate_hz", "clock_hz"):
            _validate_range(self, f"min_{quantity}", f"max_{quantity}")
        _validate_range(self, "low_power_min_rate_hz", "low_power_max_rate_hz")
        return self

    @property
    def is_pdm(self) -> bool:
        return self.digital and self.interface == "pdm"

    @property
    def rate_ranges_hz(self) -> tuple[tuple[float, float], ...]:
        """The sample rates of each mode of an I2S microphone, the low-power one first."""
        normal = (self.min_rate_hz, self.max_rate_hz)
        if self.low_power_min_rate_hz is None or self.low_power_max_rate_hz is None:
            return (normal,)
        return (self.low_power_min_rate_hz, self.low_power_max_rate_hz), normal

    @property
    def clock_modes(self) -> tuple[ClockMode, ...]:
        """All modes of a PDM microphone, the default mode first."""
        return ClockMode(min_clock_hz=self.min_clock_hz, max_clock_hz=self.max_clock_hz), *self.modes.values()

    def select_mode(self, rate_hz: float, pdm_clock_hz: float | None) -> ClockMode:
        """Return the mode that `pdm_clock_hz`, or `rate_hz` for I2S, selects. Between two modes the nearer applies."""
        if self.is_pdm and pdm_clock_hz:
            return min(self.clock_modes, key=lambda mode: mode.compute_distance_octaves(pdm_clock_hz))
        max_low_power_hz = self.low_power_max_rate_hz
        if max_low_power_hz is None or rate_hz > max(max_low_power_hz, (max_low_power_hz + self.min_rate_hz) / 2):
            return self.clock_modes[0]
        low_power = {"current_ratio": self.low_power_current_ratio, "snr_change_db": -self.low_power_snr_loss_db}
        return self.clock_modes[0].model_copy(update=low_power)

    def with_mode(self, mode: ClockMode) -> Self:
        """Return a copy with the sensitivity, SNR and overload level of `mode`."""
        overrides = {
            "sensitivity_db": self.sensitivity_db + mode.sensitivity_change_db,
            "snr_db": self.snr_db + mode.snr_change_db,
            "overload_db_spl": self.overload_db_spl + mode.overload_change_db,
        }
        return self.model_copy(update=overrides)

    def compute_current_ma(self, rate_hz: float, pdm_clock_hz: float | None) -> float:
        """Return the total supply current of one or two microphones at `rate_hz` and `pdm_clock_hz`."""
        ratio = self.select_mode(rate_hz, pdm_clock_hz).current_ratio
        return self.current_ma * ratio * (2 if self.second else 1)

    def compute_startup_ms(self, rate_hz: float, pdm_clock_hz: float | None = None) -> float:
        """Return the start-up time: the longer of `startup_ms` and `startup_clocks` clock cycles."""
        clock_hz = pdm_clock_hz or rate_hz * self.frame_bits
        return max(self.startup_ms, 1000 * self.startup_clocks / clock_hz)
