"""The least-mean-squares (LMS) filter, in the arithmetic of `arm_lms_f32`."""

from typing import Literal

import numpy as np
from pydantic import Field

from twin.compiler.types import Array, c_int, f32, size
from twin.firmware.dsp.adaptive import AdaptiveFilter, AdaptiveSpecBase
from twin.firmware.dsp.stage import StageContext


class LmsSpec(AdaptiveSpecBase):
    """An adaptive filter with a fixed step size."""

    kind: Literal["lms"] = Field("lms", description="The kind of stage.")
    length: int = Field(32, ge=1, le=4096, description="The number of filter taps.")
    step: float = Field(0.01, gt=0, le=1e9, description="Step size µ. Stable below 2 / (length × reference power).")

    def build(self, context: StageContext) -> Lms:
        return Lms(self, context)


def twin_lms(
    coeffs: Array[f32],
    weights: Array[f32],
    window: Array[f32],
    taps: size,
    predict: c_int,
    samples: Array[f32],
    out: Array[f32],
    count: size,
) -> None:
    """LMS filter in the operation order of arm_lms_f32. It predicts samples[n] from `taps` values at window[n]."""
    step = coeffs[0]
    for n in range(count):
        x = window[n:]
        prediction = 0.0
        for k in range(taps):
            prediction += x[k] * weights[k]
        error = samples[n] - prediction
        correction = error * step
        for k in range(taps):
            weights[k] += correction * x[k]
        out[n] = prediction if predict else error


class Lms(AdaptiveFilter):
    kernel_name, coefficient_names = "lms", "step size"

    def __init__(self, spec: LmsSpec, context: StageContext) -> None:
        super().__init__(spec, context, spec.length)
        self.spec = spec
        self.coefficients = np.array([spec.step], dtype=np.float32)

    def adapt(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        twin_lms(
            self.coefficients, self.weights, self.window, self.tap_count, self.outputs_prediction, samples, out, count
        )
