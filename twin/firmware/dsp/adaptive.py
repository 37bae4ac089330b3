"""Base classes of the LMS, NLMS and RLS stages, which take two signals and output the error or the prediction."""

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from twin.compiler.types import Array, f32, size
from twin.core.arrays import C128, F64
from twin.firmware.cost import Workload
from twin.firmware.dsp.compiled import CompiledStage, Layout, twin_copy
from twin.firmware.dsp.stage import INSTANCE_BYTES, SECOND_MICROPHONE, DelayLine, StageContext, StageSpecBase

MAX_DELAY_SAMPLES = 65_536
DelaySamples = Annotated[int, Field(ge=0, le=MAX_DELAY_SAMPLES)]


class AdaptiveSpecBase(StageSpecBase):
    """An adaptive FIR filter that predicts the stage's input from the reference signal."""

    reference: str = Field(
        SECOND_MICROPHONE, description='The reference signal: an earlier stage, "input" or "second-microphone".'
    )
    output: Literal["error", "prediction"] = Field(
        "error", description="`error` is the input minus the prediction: it cancels the reference."
    )
    delay_samples: DelaySamples = Field(
        0, description="Delays the input, for noise that arrives no later than the reference."
    )
    reference_delay_samples: DelaySamples = Field(
        0, description="Delays the reference, so that a signal can be predicted from its past samples."
    )


def twin_delay(
    ring: Array[f32], position: Array[size], length: size, samples: Array[f32], out: Array[f32], count: size
) -> None:
    """Delay `samples` by `length` samples. `position[0]` is the index of the oldest sample in the `ring` buffer."""
    ring_index = position[0]
    for n in range(count):
        oldest_sample = ring[ring_index]
        ring[ring_index] = samples[n]
        out[n] = oldest_sample
        ring_index = 0 if ring_index + 1 == length else ring_index + 1
    position[0] = ring_index


class AdaptiveFilter(CompiledStage):
    """Base class of the adaptive filters. `weights` start at zero and are in CMSIS-DSP's order, oldest sample first.

    `state_size` is the length of CMSIS-DSP's reference window and excludes the two delay lines. `coefficients` holds
    the kernel's constants. Every kernel predicts samples[n] from window[n] to window[n + taps - 1].
    """

    can_diverge = True
    reference: str
    kernel_name: str
    coefficient_names: str
    extra_arrays: dict[str, str] = {}
    """Maps each further state attribute to its length, as in `Layout.arrays`."""

    def __init__(self, spec: AdaptiveSpecBase, context: StageContext, tap_count: int) -> None:
        self.context, self.tap_count = context, tap_count
        self.reference, self.outputs_prediction = spec.reference, int(spec.output == "prediction")
        self.delay_samples = self.input_delay_samples = spec.delay_samples
        self.reference_delay_samples = spec.reference_delay_samples
        self.state_size = tap_count + context.block_samples - 1
        self.weights = np.zeros(tap_count, np.float32)
        self.window = np.zeros(self.state_size + spec.reference_delay_samples, np.float32)
        self.ring = np.zeros(spec.delay_samples, np.float32)
        self.position: Array[size] = np.zeros(1, np.int64)
        self._ideal_delay_line = DelayLine(spec.delay_samples)

    @abstractmethod
    def adapt(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        """Filter `count` samples into `out` and update `weights`."""

    def run(self, samples: Array[f32], reference: Array[f32], out: Array[f32], count: size) -> None:
        history_samples: size = self.tap_count - 1 + self.reference_delay_samples
        # Copy the reference first, because `out` may be the same buffer.
        twin_copy(reference, self.window[history_samples:], count)
        if self.input_delay_samples:
            twin_delay(self.ring, self.position, self.input_delay_samples, samples, out, count)
            samples = out
        self.adapt(samples, out, count)
        twin_copy(self.window[count:], self.window, history_samples)

    def build_layout(self) -> Layout:
        macros = {"TAPS": "tap_count", "STATE_SIZE": "state_size"}
        arrays = {"window": "STATE_SIZE", "weights": "TAPS", **self.extra_arrays}
        if self.reference_delay_samples:
            macros["REFERENCE_LAG"] = "reference_delay_samples"
            arrays["window"] += " + REFERENCE_LAG"
        if self.input_delay_samples:
            macros["INPUT_LAG"] = "input_delay_samples"
            arrays |= {"ring": "INPUT_LAG", "position": "1"}
        macros["GIVES_PREDICTION"] = "outputs_prediction"
        return Layout(self.kernel_name, [f"Coefficients, in order: {self.coefficient_names}."], macros, arrays)

    def count_terms(self) -> dict[str, int]:
        sample_count, tap_count = self.context.block_samples, self.tap_count
        return {"call": 1, "tap": tap_count, "sample": sample_count, "tap_sample": tap_count * sample_count}

    def count_work(self) -> Workload:
        state_bytes = sum(getattr(self, name).nbytes for name in ("window", "weights", "ring", *self.extra_arrays))
        return Workload(self.kernel_name, self.count_terms(), INSTANCE_BYTES + state_bytes, self.coefficients.nbytes)

    def process_ideal(self, samples: F64) -> F64:
        return self._ideal_delay_line.prepend_history(samples)[: samples.size]

    def compute_response(self, frequency_hz: F64) -> C128:
        phase = self.context.to_angular_frequency(frequency_hz) * self.delay_samples
        return np.asarray(np.exp(-1j * phase), dtype=np.complex128)
