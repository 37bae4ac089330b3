"""Automatic gain control (AGC) driven by the signal's envelope."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from twin.compiler.types import Array, f32, size
from twin.core.arrays import C128, F64
from twin.core.jit import kernel
from twin.firmware.cost import Workload
from twin.firmware.dsp.compiled import CompiledStage, Layout
from twin.firmware.dsp.stage import StageContext, StageSpecBase


class AgcSpec(StageSpecBase):
    """Scales the signal so that its envelope is at `target_dbfs`, with a gain of at most `max_gain_db`."""

    kind: Literal["agc"] = Field("agc", description="The kind of stage.")
    target_dbfs: float = Field(-12.0, ge=-100, le=0, description="The target level of the envelope.")
    max_gain_db: float = Field(30.0, ge=0, le=120, description="The maximum gain, applied to low-level signals.")
    attack_ms: float = Field(1.0, ge=0, le=60_000, description="Time constant of a rising envelope; 0 is immediate.")
    release_ms: float = Field(
        2000.0,
        gt=0,
        le=60_000,
        description="Time constant of a falling envelope. A value below the beat interval amplifies murmurs "
        "and noise relative to S1 and S2.",
    )

    def build(self, context: StageContext) -> Agc:
        return Agc(self, context)


def twin_agc(coeffs: Array[f32], state: Array[f32], samples: Array[f32], out: Array[f32], count: size) -> None:
    """Scale the signal so that its envelope is at the target level. State: the envelope."""
    attack, release, target, min_envelope = coeffs[0], coeffs[1], coeffs[2], coeffs[3]
    envelope = state[0]
    for n in range(count):
        x = samples[n]
        level = -x if x < 0 else x
        envelope += (attack if level > envelope else release) * (level - envelope)
        out[n] = x * (target / (envelope if envelope > min_envelope else min_envelope))
    state[0] = envelope


@kernel
def _compute_envelope(attack: float, release: float, envelope: float, levels: F64) -> float:
    """Replace `levels` with their envelope in place, and return the final envelope value."""
    for n in range(levels.size):
        envelope += (attack if levels[n] > envelope else release) * (levels[n] - envelope)
        levels[n] = envelope
    return envelope


class Agc(CompiledStage):
    state_size = 1

    def __init__(self, spec: AgcSpec, context: StageContext) -> None:
        self.spec, self.context = spec, context
        attack, release = (
            -math.expm1(-1000 / time_ms / context.rate_hz) if time_ms else 1.0
            for time_ms in (spec.attack_ms, spec.release_ms)
        )
        target = 10 ** (spec.target_dbfs / 20)
        min_envelope = target / 10 ** (spec.max_gain_db / 20)
        self._ideal_coefficients = attack, release, target, min_envelope
        self.coefficients = np.array(self._ideal_coefficients, dtype=np.float32)
        self.state = np.zeros(self.state_size, dtype=np.float32)
        self._ideal_envelope, self._squared_gain_sum, self._gain_count = 0.0, 0.0, 0

    def run(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        twin_agc(self.coefficients, self.state, samples, out, count)

    def build_layout(self) -> Layout:
        notes = ["Coefficients, in order: attack, release, target level, minimum envelope."]
        return Layout("agc", notes, {"STATE_SIZE": "state_size"}, {"state": "STATE_SIZE"})

    def process_ideal(self, samples: F64) -> F64:
        attack, release, target, min_envelope = self._ideal_coefficients
        envelope = np.abs(samples)
        self._ideal_envelope = _compute_envelope(attack, release, self._ideal_envelope, envelope)
        gains: F64 = target / np.maximum(envelope, min_envelope)
        self._squared_gain_sum += float(np.einsum("i,i", gains, gains))
        self._gain_count += gains.size
        return samples * gains

    def compute_response(self, frequency_hz: F64) -> C128:
        """Return the RMS of the gains that `process_ideal` has applied, or 1 before its first sample."""
        rms_gain = math.sqrt(self._squared_gain_sum / self._gain_count) if self._gain_count else 1.0
        return super().compute_response(frequency_hz) * rms_gain

    def count_work(self) -> Workload:
        terms = {"call": 1, "sample": self.context.block_samples}
        return Workload("agc", terms, self.state.nbytes, self.coefficients.nbytes)
