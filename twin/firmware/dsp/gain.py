"""A fixed gain."""

from typing import Literal

import numpy as np
from pydantic import Field

from twin.compiler.types import Array, f32, size
from twin.core.arrays import C128, F64
from twin.firmware.cost import Workload
from twin.firmware.dsp.compiled import CompiledStage, Layout
from twin.firmware.dsp.stage import StageContext, StageSpecBase


class GainSpec(StageSpecBase):
    """Multiplies every sample by a constant gain."""

    kind: Literal["gain"] = Field("gain", description="The kind of stage.")
    gain_db: float = Field(0.0, ge=-120, le=120, description="The gain applied to every sample.")

    def build(self, context: StageContext) -> Gain:
        return Gain(self, context)


def twin_gain(coeffs: Array[f32], samples: Array[f32], out: Array[f32], count: size) -> None:
    """Multiply each sample by the linear gain `coeffs[0]`."""
    linear_gain = coeffs[0]
    for n in range(count):
        out[n] = samples[n] * linear_gain


class Gain(CompiledStage):
    def __init__(self, spec: GainSpec, context: StageContext) -> None:
        self.spec, self.context = spec, context
        self._gain: float = 10 ** (spec.gain_db / 20)
        self.coefficients = np.array([self._gain], dtype=np.float32)

    def run(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        twin_gain(self.coefficients, samples, out, count)

    def build_layout(self) -> Layout:
        return Layout("gain", ["Coefficient: the linear gain."])

    def count_work(self) -> Workload:
        terms = {"call": 1, "sample": self.context.block_samples}
        return Workload("gain", terms, ram_bytes=0, constant_bytes=self.coefficients.nbytes)

    def process_ideal(self, samples: F64) -> F64:
        return samples * self._gain

    def compute_response(self, frequency_hz: F64) -> C128:
        return super().compute_response(frequency_hz) * self._gain
