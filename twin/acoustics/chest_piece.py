"""The air coupler between the skin and the microphone, as an acoustic circuit.

The skin is a pressure source with a series impedance. It drives the cavity, a leak to the room and a tube
terminated by the microphone. The source is the blocked pressure, which a rigid, sealed sensor would measure.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from twin.acoustics.levels import to_amplitude_ratio
from twin.core.arrays import C128, F64
from twin.core.spec import Spec, declare_sourced_field

AIR_KG_M3 = 1.2
AIR_STIFFNESS_PA = 142e3
AIR_VISCOSITY_PA_S = 1.81e-5
TISSUE_KG_M3 = 1050.0
HOUSING_CORNER_HZ = 2000.0
# Heat flow to a tube's wall adds (γ - 1) / √Pr to the viscous loss of its boundary layer.
THERMAL_LOSS_RATIO = 0.475


class ChestPieceSpec(Spec):
    """An air cavity over the skin, with the microphone in it or at the end of a tube."""

    diameter_mm: float = Field(default=15.0, ge=2, le=80, description="Diameter of the opening on the skin.")
    depth_mm: float = Field(default=2.0, ge=0.1, le=50, description="Depth of the cavity.")
    shape: Literal["cylinder", "cone"] = Field(default="cylinder", description="Cavity shape; a cone has 1/3 volume.")
    leak_diameter_mm: float = Field(
        default=0.0, ge=0, le=10, description="Diameter of a vent, or equivalent diameter of a leak; 0 is sealed."
    )
    leak_length_mm: float = Field(default=5.0, ge=0.1, le=200, description="Length of the vent or leak.")
    tube_length_mm: float = Field(
        default=0.0, ge=0, le=2000, description="Length of the tube from the cavity to the microphone; 0 is no tube."
    )
    tube_diameter_mm: float = Field(default=4.0, ge=0.5, le=20, description="Inner diameter of the tube.")
    isolation_db: float = declare_sourced_field(
        20.0,
        "assumed",
        "typical of a sealed chest piece (10 to 25 dB), unverified",
        "Attenuation of room sound entering the sealed cavity, below 2 kHz.",
        ge=0,
        le=120,
    )
    skin_modulus_kpa: float = declare_sourced_field(
        25.0,
        "assumed",
        "ten times that of relaxed soft tissue, as the rim stretches the skin",
        "Shear modulus of the skin or pad under the opening.",
        ge=0.5,
        le=10_000,
    )
    skin_damping_kpa_s_m: float = declare_sourced_field(
        30.0,
        "assumed",
        "damps a 15 mm by 2 mm cavity to a flat response; no measurement is at hand",
        "Resistance of the skin or pad: pressure over velocity.",
        ge=1,
        le=2000,
    )

    def compute_response(self, frequency_hz: F64) -> C128:
        """Return the ratio of the microphone pressure to the blocked pressure at the skin."""
        skin_admittance, _, total_admittance, tube_gain = self._compute_admittances(frequency_hz)
        return skin_admittance / total_admittance * tube_gain

    def compute_room_response(self, frequency_hz: F64) -> C128:
        """Return the ratio of the microphone pressure to the room pressure."""
        _, leak_admittance, total_admittance, tube_gain = self._compute_admittances(frequency_hz)
        housing_gain = to_amplitude_ratio(-self.isolation_db) / (1 + 1j * frequency_hz / HOUSING_CORNER_HZ)
        # A leak attenuates the sound conducted by the housing and the body, as it does the heart sound.
        cavity_gain: C128 = leak_admittance / total_admittance + housing_gain * (1 - leak_admittance / total_admittance)
        return cavity_gain * tube_gain

    def _compute_admittances(self, frequency_hz: F64) -> tuple[C128, C128, C128, C128]:
        """Return the skin, leak and total admittances at the cavity, and the tube's pressure gain."""
        s = np.asarray(2j * np.pi * np.maximum(frequency_hz, 1e-6), np.complex128)
        radius_m = self.diameter_mm / 2000
        area_m2 = np.pi * radius_m**2
        # A piston on an incompressible half-space.
        mass_kg = 8 / 3 * TISSUE_KG_M3 * radius_m**3
        spring_n_m = 8 * self.skin_modulus_kpa * 1000 * radius_m
        damper_n_s_m = self.skin_damping_kpa_s_m * 1000 * area_m2
        skin_admittance = area_m2**2 / (s * mass_kg + damper_n_s_m + spring_n_m / s)
        volume_m3 = area_m2 * self.depth_mm / 1000 / (3 if self.shape == "cone" else 1)
        total_admittance = skin_admittance + s * volume_m3 / AIR_STIFFNESS_PA
        leak_admittance, tube_gain = np.zeros_like(s), np.ones_like(s)
        if self.leak_diameter_mm > 1e-6:
            # End correction: 0.85 of the radius at each end.
            length_m = (self.leak_length_mm + 0.85 * self.leak_diameter_mm) / 1000
            leak_admittance = 1 / (_compute_duct_impedance(s, self.leak_diameter_mm / 2000) * length_m)
        if self.tube_length_mm:
            bore_m = self.tube_diameter_mm / 2000
            boundary_layer = 2 / bore_m * np.sqrt(AIR_VISCOSITY_PA_S / (AIR_KG_M3 * s))
            # The wall's thermal term tends to γ - 1 at low frequencies, where the air is isothermal.
            thermal_factor = 1 + THERMAL_LOSS_RATIO * boundary_layer / (1 + THERMAL_LOSS_RATIO * boundary_layer / 0.4)
            shunt_admittance = s * np.pi * bore_m**2 / AIR_STIFFNESS_PA * thermal_factor
            series_impedance = _compute_duct_impedance(s, bore_m)
            impedance = np.sqrt(series_impedance / shunt_admittance)
            propagation = impedance * shunt_admittance * self.tube_length_mm / 1000
            total_admittance = total_admittance + np.tanh(propagation) / impedance
            tube_gain = tube_gain / np.cosh(propagation)
        return skin_admittance, leak_admittance, total_admittance + leak_admittance, tube_gain


def _compute_duct_impedance(s: C128, radius_m: float) -> C128:
    """Return a duct's series impedance per metre: Poiseuille flow at low `s`, boundary-layer loss at high `s`."""
    area_m2 = np.pi * radius_m**2
    flow_resistance = 8 * AIR_VISCOSITY_PA_S / (area_m2 * radius_m**2)
    boundary_factor = np.sqrt(1 + s * AIR_KG_M3 * radius_m**2 / (16 * AIR_VISCOSITY_PA_S))
    return np.asarray(s * AIR_KG_M3 / area_m2 + flow_resistance * boundary_factor, np.complex128)
