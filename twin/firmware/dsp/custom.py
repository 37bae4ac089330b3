"""A user-defined stage written in Python."""

from typing import Literal, Protocol

import numpy as np
from pydantic import Field

from twin.core.arrays import C128, F32, F64
from twin.core.errors import InputError
from twin.firmware.cost import Workload
from twin.firmware.dsp.stage import Stage, StageContext, StageSpecBase


class UserStage(Protocol):
    """An object whose `process(block)` takes a float32 block and returns the same number of samples.

    The optional `reset()` is called at a brown-out. The optional `ideal(samples)` and `response(frequency_hz)`
    define the intended response; without them, any change to the signal counts as distortion.
    """

    def process(self, block: F32) -> F32: ...


class CustomSpec(StageSpecBase):
    """The cost of a stage that is passed in as a Python object."""

    kind: Literal["custom"] = Field("custom", description="The kind of stage.")
    cycles_per_sample: float = Field(ge=0, le=1e9, description="CPU cycles per input sample.")
    ram_bytes: int = Field(0, ge=0, le=2**32, description="RAM for the stage's state and scratch buffers.")


class CustomStage(Stage):
    can_diverge = True
    divergence_ratio = 1e6

    def __init__(self, spec: CustomSpec, context: StageContext, user_stage: UserStage) -> None:
        self.spec, self.context, self.user_stage = spec, context, user_stage

    def process(self, block: F32, reference: F32 | None = None) -> F32:
        # Copy the input and the output: the user's object may work in place, or reuse the buffer that it returns.
        out = np.array(self.user_stage.process(block.copy()), dtype=np.float32)
        if out.shape != block.shape:
            raise InputError(
                f"stages.{self.context.name}: process() returned shape {out.shape} for a block of "
                f"{block.size} samples. Return an array of shape {block.shape}."
            )
        return out

    def count_work(self) -> Workload:
        cycles = self.spec.cycles_per_sample * self.context.block_samples
        return Workload("custom", {"cycle": cycles}, self.spec.ram_bytes)

    def reset(self) -> None:
        if reset := getattr(self.user_stage, "reset", None):
            reset()

    def process_ideal(self, samples: F64) -> F64:
        ideal = getattr(self.user_stage, "ideal", super().process_ideal)
        return np.asarray(ideal(samples.copy()), dtype=np.float64)

    def compute_response(self, frequency_hz: F64) -> C128:
        response = getattr(self.user_stage, "response", super().compute_response)
        return np.asarray(response(frequency_hz), dtype=np.complex128)
