"""The medium between the source and the chest piece: a chest wall, or a phantom and its driver.

The parameters are not based on a measured loss. In soft tissue the compression wave is lossless at these
frequencies, and the shear wave attenuates far more than a chest does. Each layer is therefore a Voigt solid
with one effective wave between those two.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from twin.acoustics.levels import to_amplitude_ratio
from twin.core.arrays import C128, F64
from twin.core.spec import Spec, declare_sourced_field

Build = Literal["child", "lean", "average", "muscular", "obese"]
Material = Literal["gel", "polyurethane-foam", "polyethylene-foam"]
Driver = Literal["loudspeaker", "buzzer", "ideal"]

HEART_RADIUS_MM = 40.0
_UNMEASURED_SOURCE = "an effective value; no measured loss is at hand"


class LayerSpec(Spec):
    """One layer of a chest wall."""

    thickness_mm: float = Field(ge=0, le=150, description="Thickness of the layer.")
    speed_m_s: float = declare_sourced_field(
        30.0, "assumed", _UNMEASURED_SOURCE, "Wave speed at low frequencies.", ge=1, le=4000
    )
    relaxation_ms: float = declare_sourced_field(
        1.0, "assumed", _UNMEASURED_SOURCE, "Relaxation time: viscosity divided by stiffness.", ge=0, le=100
    )


@dataclass(frozen=True)
class Layer:
    thickness_mm: float
    speed_m_s: float
    relaxation_ms: float

    def compute_transmission(self, frequency_hz: F64) -> C128:
        """Return exp(-jkd), with k = ω / (c √(1 + jωτ))."""
        s = 2j * np.pi * frequency_hz
        speed_m_s = self.speed_m_s * np.sqrt(1 + s * self.relaxation_ms / 1000)
        return np.asarray(np.exp(-s * self.thickness_mm / 1000 / speed_m_s), np.complex128)


# Thickness of (muscle and rib, fat, skin) in mm.
_LAYER_THICKNESSES_MM: dict[Build, tuple[float, float, float]] = {
    "child": (10, 4, 1.5),
    "lean": (16, 4, 2),
    "average": (18, 10, 2),
    "muscular": (30, 6, 2),
    "obese": (20, 35, 2.5),
}
# Speed in m/s, relaxation in ms, reflection at each face, and loss of contact in dB.
_MATERIALS: dict[Material, tuple[float, float, float, float]] = {
    "gel": (15, 1.0, 0.0, 0.0),
    "polyurethane-foam": (20, 0.15, 0.8, 12.0),
    "polyethylene-foam": (45, 0.08, 0.9, 18.0),
}


def build_chest_wall(build: Build, fat_mm: float | None = None) -> tuple[Layer, ...]:
    muscle_mm, default_fat_mm, skin_mm = _LAYER_THICKNESSES_MM[build]
    fat_mm = default_fat_mm if fat_mm is None else fat_mm
    return Layer(muscle_mm, 40, 1.0), Layer(fat_mm, 20, 1.0), Layer(skin_mm, 40, 1.0)


def compute_wall_response(layers: Iterable[Layer], frequency_hz: F64) -> C128:
    """Return the heart-to-skin response: the loss in `layers`, and the 1/r² near field of a pulsating sphere."""
    response = np.ones(np.shape(frequency_hz), np.complex128)
    radius_mm = HEART_RADIUS_MM
    for layer in layers:
        response *= layer.compute_transmission(frequency_hz)
        radius_mm += layer.thickness_mm
    return response * (HEART_RADIUS_MM / radius_mm) ** 2


def compute_pad_response(material: Material, thickness_mm: float, frequency_hz: F64) -> C128:
    """Return the transmission of a pad, with the echoes between its faces; 1 without a pad."""
    speed_m_s, relaxation_ms, reflection, contact_db = _MATERIALS[material]
    single_pass = Layer(thickness_mm, speed_m_s, relaxation_ms).compute_transmission(frequency_hz)
    contact_gain = to_amplitude_ratio(-contact_db) if thickness_mm else 1.0
    return contact_gain * (1 - reflection**2) * single_pass / (1 - (reflection * single_pass) ** 2)


def compute_resonance(frequency_hz: F64, natural_hz: float, quality_factor: float) -> C128:
    """Return the response of a second-order low-pass filter at `frequency_hz`."""
    s = 1j * frequency_hz / natural_hz
    return np.asarray(1 / (1 + s / quality_factor + s**2), np.complex128)


def compute_driver_response(driver: Driver, frequency_hz: F64) -> C128:
    """Return the response of a phantom's source, 1 in its pass band."""
    jf = np.asarray(1j * frequency_hz, np.complex128)
    if driver == "loudspeaker":
        return (jf / 40) ** 2 * compute_resonance(frequency_hz, 40, 0.707)
    if driver == "buzzer":
        return np.asarray(jf / (jf + 400) * compute_resonance(frequency_hz, 3000, 4))
    return np.ones_like(jf)
