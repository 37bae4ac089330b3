"""Segmentation into S1, systole, S2 and diastole: a network scores each frame, and the HSMM decodes the states."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from twin.analysis.bands import FRAME_RATE_HZ, compute_contrasts, compute_reference_power
from twin.analysis.hsmm import GAP, S1, S2, STATE_COUNT, decode_states
from twin.analysis.silences import find_runs, mark_silences
from twin.core.arrays import F32, F64, I64

EmissionModel = Callable[[F32], F32]

# Level and timing are estimated per chunk, so they may drift during a long recording.
_CHUNK_FRAMES = 16 * FRAME_RATE_HZ
_CONTEXT_FRAMES = 4 * FRAME_RATE_HZ


@dataclass(frozen=True)
class Segmentation:
    """The band power, state probabilities and decoded state of each frame of a recording."""

    power: F32
    posteriors: F32
    states: I64
    feature_cache: dict[str, F64] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def runs(self) -> tuple[I64, I64, I64]:
        """The state, start frame and end frame of each run of equal states."""
        return find_runs(self.states)

    @cached_property
    def reference_power(self) -> float:
        return compute_reference_power(self.power)

    @cached_property
    def state_posteriors(self) -> F32:
        """The probability of the decoded state in each frame."""
        return self.posteriors[np.arange(len(self.states)), self.states]

    @cached_property
    def complete_runs(self) -> I64:
        """The indices of the runs that are not truncated by a gap or by an end of the recording."""
        is_cardiac = self.runs[0] != GAP
        return np.flatnonzero(is_cardiac[:-2] & is_cardiac[1:-1] & is_cardiac[2:]) + 1

    @cached_property
    def centres_s(self) -> F64:
        """The centroid of each run, weighted by its state's probability for sub-frame resolution."""
        weights, starts = self.state_posteriors + 1e-3, self.runs[1]
        moments = np.add.reduceat(weights * (np.arange(len(self.states)) + 0.5), starts)
        return np.asarray(moments / np.add.reduceat(weights, starts) / FRAME_RATE_HZ)

    def compute_durations_s(self, state: int) -> F64:
        run_states, starts, ends = self.runs
        run_indexes = self.complete_runs[run_states[self.complete_runs] == state]
        return np.asarray((ends - starts)[run_indexes] / FRAME_RATE_HZ, np.float64)

    def compute_intervals_s(self, state: int, run_offset: int) -> F64:
        """Return the time from each run of `state` to the run `run_offset` later, within unbroken state sequences."""
        run_states = self.runs[0]
        breaks = np.cumsum((run_states == GAP) | (np.diff(run_states, prepend=run_states[0]) % 4 != 1))
        start_runs = self.complete_runs[run_states[self.complete_runs] == state]
        start_runs = start_runs[np.isin(start_runs + run_offset, self.complete_runs)]
        start_runs = start_runs[breaks[start_runs] == breaks[start_runs + run_offset]]
        return np.asarray(self.centres_s[start_runs + run_offset] - self.centres_s[start_runs])

    @cached_property
    def cycles_s(self) -> F64:
        """Every S1-to-S1 interval, then every S2-to-S2 interval."""
        return np.concatenate([self.compute_intervals_s(S1, 4), self.compute_intervals_s(S2, 4)])

    def estimate_heart_rate_bpm(self, irregular: bool = False) -> float | None:
        """Return the mean rate. Unless `irregular`, cycles from 1.75 times the median are excluded as missed beats."""
        if len(self.cycles_s) < 2:
            return None
        is_plausible = irregular | (self.cycles_s < 1.75 * np.median(self.cycles_s))
        return 60 / float(self.cycles_s[is_plausible].mean())

    def slice_frames(self, start: int, end: int) -> Self:
        return type(self)(self.power[start:end], self.posteriors[start:end], self.states[start:end])

    def mask_gaps(self, gaps_s: Iterable[tuple[float, float]]) -> Self:
        """Return a copy with the frames in `gaps_s` set to `GAP`, so that no interval spans lost audio."""
        states = self.states.copy()
        for start_s, end_s in gaps_s:
            states[int(start_s * FRAME_RATE_HZ) : int(end_s * FRAME_RATE_HZ) + 1] = GAP
        return replace(self, states=states)

    @property
    def has_beats(self) -> bool:
        """Whether there is a complete S1 and a complete S2."""
        return bool(np.isin((S1, S2), self.runs[0][self.complete_runs]).all())

    @cached_property
    def confidence(self) -> float:
        """The network's mean probability for the decoded states, with gap frames counted as 0."""
        return float(np.mean(self.state_posteriors * (self.states != GAP)))


def segment_recording(power: F32, emission_model: EmissionModel) -> Segmentation:
    """Segment the band `power`. `emission_model` maps its contrasts to (frame, state) probabilities."""
    frame_count = len(power)
    posteriors = np.empty((frame_count, STATE_COUNT), np.float32)
    states = np.empty(frame_count, np.int64)
    boundaries = np.linspace(0, frame_count, max(1, round(frame_count / _CHUNK_FRAMES)) + 1).astype(int)
    for start, end in pairwise(boundaries):
        context_start = max(0, start - _CONTEXT_FRAMES)
        chunk = power[context_start : end + _CONTEXT_FRAMES]
        chunk_posteriors = emission_model(compute_contrasts(chunk))
        path = mark_silences(chunk, chunk_posteriors, decode_states(chunk_posteriors))
        if start:
            # Switch chunks at a frame where both agree, so that no sound is split or duplicated.
            overlap_start = start - _CONTEXT_FRAMES // 2
            is_equal = states[overlap_start:start] == path[overlap_start - context_start : start - context_start]
            start = overlap_start + np.flatnonzero(is_equal)[-1] if is_equal.any() else start
        output_frames = slice(start - context_start, end - context_start)
        posteriors[start:end], states[start:end] = chunk_posteriors[output_frames], path[output_frames]
    return Segmentation(power, posteriors, states)
