"""An FIR low-pass filter that outputs one of every `factor` samples, like `arm_fir_decimate_f32`."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from twin.core.arrays import F64
from twin.firmware.cost import Workload
from twin.firmware.design.band import DesignError
from twin.firmware.design.taps import TapSource
from twin.firmware.dsp.fir import FloatFir
from twin.firmware.dsp.stage import StageContext, StageSpecBase

TAPS_PER_FACTOR = 16
# With TAPS_PER_FACTOR and a Hamming window, the stop band starts at the output's Nyquist frequency.
CUTOFF_NYQUIST_FRACTION = 0.8


class DecimatorSpec(TapSource, StageSpecBase):
    """Divides the sample rate by `factor`. Without taps or corners, the cutoff is 0.4 times the output rate."""

    kind: Literal["decimator"] = Field("decimator", description="The kind of stage.")
    factor: int = Field(2, ge=2, le=255, description="Decimation factor: input samples per output sample.")

    def build(self, context: StageContext) -> Decimator:
        if context.block_samples % self.factor:
            divisors = [n for n in range(2, 256) if context.block_samples % n == 0]
            nearest_divisors = sorted(sorted(divisors, key=lambda n: abs(n - self.factor))[:2])
            remedy = f"Use {' or '.join(map(str, nearest_divisors))}, or change" if nearest_divisors else "Change"
            raise DesignError(
                "factor",
                f"{self.factor} does not divide the stage's block of {context.block_samples} samples. "
                f"{remedy} capture.block_samples.",
            )
        spec = self
        if not (self.has_explicit_taps or self.lowpass_hz or self.bandstop_hz):
            corner_hz = CUTOFF_NYQUIST_FRACTION * context.rate_hz / (2 * self.factor)
            if self.highpass_hz and self.highpass_hz >= corner_hz:
                raise DesignError(
                    "highpass_hz",
                    f"{self.highpass_hz:g} Hz is not below the low-pass at {corner_hz:g} Hz. "
                    "Lower it, or lower `factor`.",
                )
            spec = self.model_copy(update={"lowpass_hz": corner_hz})
        return Decimator(spec, context, spec.compute_taps(context.rate_hz, TAPS_PER_FACTOR * self.factor + 1))


class Decimator(FloatFir):
    """Computes only the outputs for input samples 0, factor, 2 * factor and so on."""

    def __init__(self, spec: DecimatorSpec, context: StageContext, taps: F64) -> None:
        super().__init__(spec, context, taps)
        self.factor = spec.factor
        self._ideal_phase = 0

    def count_work(self) -> Workload:
        return replace(super().count_work(), kernel="decimator")

    def process_ideal(self, samples: F64) -> F64:
        offset, self._ideal_phase = self._ideal_phase, (self._ideal_phase - samples.size) % self.factor
        windows = sliding_window_view(self._ideal_delay_line.prepend_history(samples), self.taps.size)
        return np.asarray(np.einsum("nk,k", windows[offset :: self.factor], self.taps[::-1].copy()))
