"""The base classes of all stages in the chain."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from twin.core.arrays import C128, F32, F64
from twin.core.spec import Spec
from twin.firmware.cost import Workload

CHAIN_INPUT = "input"
SECOND_MICROPHONE = "second-microphone"
# The size of a DSP library's instance struct, which holds a filter's sizes and pointers.
INSTANCE_BYTES = 16


class StageSpecBase(Spec):
    """The scenario keys common to all stages."""

    input: str | None = Field(
        None, description='The input signal: an earlier stage (default: the previous), "input" or "second-microphone".'
    )


@dataclass(frozen=True)
class StageContext:
    """A stage's name, and the sample rate and block size of its input."""

    name: str
    rate_hz: float
    block_samples: int

    def to_angular_frequency(self, frequency_hz: F64) -> F64:
        return 2 * np.pi * np.asarray(frequency_hz, dtype=np.float64) / self.rate_hz


class DelayLine:
    """The last `sample_count` samples of a stage's float64 model, oldest first. They are initially zero."""

    def __init__(self, sample_count: int) -> None:
        self._samples = np.zeros(sample_count)

    def prepend_history(self, block: F64) -> F64:
        """Return the retained samples followed by `block`, and retain the last `sample_count` of those."""
        window = np.concatenate((self._samples, block))
        self._samples = window[block.size :]
        return window


class Stage(ABC):
    """A stage built for one sample rate and block size, with the same state as on the target.

    Samples are float32 fractions of full scale. `process` returns a new array, and its output does not depend on
    how the input is split into blocks.
    """

    context: StageContext
    factor = 1
    """The decimation factor: input samples per output sample."""
    delay_samples = 0.0
    """The bulk delay in input samples: the length of a delay line, or the centre or peak index of FIR taps."""
    reference: str | None = None
    """The name of the second signal that `process` takes, if any."""
    can_diverge = False
    divergence_ratio = 10.0
    """The stage has diverged when its output exceeds both full scale and its input's peak by this ratio."""

    @abstractmethod
    def process(self, block: F32, reference: F32 | None = None) -> F32: ...

    @abstractmethod
    def count_work(self) -> Workload:
        """Return the operation counts and memory for one block, without compiling a kernel."""

    @abstractmethod
    def reset(self) -> None:
        """Reset the state to power-on. Overflow counts are retained."""

    def process_ideal(self, samples: F64) -> F64:
        """Apply the designed linear response in float64. The state is separate from that of `process`."""
        return samples

    def compute_response(self, frequency_hz: F64) -> C128:
        """Return the complex frequency response of `process_ideal` at `frequency_hz`."""
        return np.ones(np.shape(frequency_hz), dtype=np.complex128)
