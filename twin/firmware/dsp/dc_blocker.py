"""A first-order high-pass filter that removes the DC offset."""

import math
from typing import Literal

import numpy as np
import scipy
from pydantic import Field

from twin.compiler.types import Array, f32, size
from twin.core.arrays import C128, F64
from twin.firmware.cost import Workload
from twin.firmware.design.band import DesignError, Hertz, require_below_nyquist
from twin.firmware.dsp.compiled import CompiledStage, Layout
from twin.firmware.dsp.stage import StageContext, StageSpecBase


class DcBlockerSpec(StageSpecBase):
    """y[n] = x[n] - x[n-1] + pole * y[n-1]."""

    kind: Literal["dc-blocker"] = Field("dc-blocker", description="The kind of stage.")
    highpass_hz: Hertz = Field(5.0, description="Corner frequency: -3 dB relative to the gain at Nyquist.")

    def build(self, context: StageContext) -> DcBlocker:
        require_below_nyquist("highpass_hz", self.highpass_hz, context.rate_hz)
        warped_corner = math.tan(math.pi * self.highpass_hz / context.rate_hz)
        pole = (1 - warped_corner) / (1 + warped_corner)
        if abs(np.float32(pole)) == 1:
            raise DesignError(
                "highpass_hz",
                f"{self.highpass_hz:g} Hz at a rate of {context.rate_hz:g} Hz puts the pole on the "
                "unit circle in float32. Move highpass_hz away from 0 Hz and from the Nyquist frequency.",
            )
        return DcBlocker(self, context, pole)


def twin_dc_blocker(coeffs: Array[f32], state: Array[f32], samples: Array[f32], out: Array[f32], count: size) -> None:
    """y[n] = x[n] - x[n-1] + pole * y[n-1]. State: x[n-1], y[n-1]."""
    pole, previous_input, previous_output = coeffs[0], state[0], state[1]
    for n in range(count):
        x = samples[n]
        previous_output = (x - previous_input) + pole * previous_output
        previous_input = x
        out[n] = previous_output
    state[0], state[1] = previous_input, previous_output


class DcBlocker(CompiledStage):
    state_size = 2

    def __init__(self, spec: DcBlockerSpec, context: StageContext, pole: float) -> None:
        self.spec, self.context, self.pole = spec, context, pole
        self.coefficients = np.array([pole], dtype=np.float32)
        self.state = np.zeros(self.state_size, dtype=np.float32)
        self._ideal_state = np.zeros(1)

    def run(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        twin_dc_blocker(self.coefficients, self.state, samples, out, count)

    def build_layout(self) -> Layout:
        notes = ["Coefficient: the pole."]
        return Layout("dc_blocker", notes, {"STATE_SIZE": "state_size"}, {"state": "STATE_SIZE"})

    def count_work(self) -> Workload:
        terms = {"call": 1, "sample": self.context.block_samples}
        return Workload("dc_blocker", terms, self.state.nbytes, self.coefficients.nbytes)

    def process_ideal(self, samples: F64) -> F64:
        out: F64
        out, self._ideal_state = scipy.signal.lfilter([1, -1], [1, -self.pole], samples, zi=self._ideal_state)
        return out

    def compute_response(self, frequency_hz: F64) -> C128:
        unit_delay = np.exp(-1j * self.context.to_angular_frequency(frequency_hz))
        return np.asarray((1 - unit_delay) / (1 - self.pole * unit_delay), dtype=np.complex128)
