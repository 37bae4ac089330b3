"""Retimes the beats of real recordings, to create irregular rhythms with a known ground truth.

The data sets have no arrhythmia annotations, so a recording is split into beats, and each diastole is
truncated, or extended with other diastoles of the same recording.
"""

from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.random import Generator

from twin.analysis.bands import FRAME_RATE_HZ, RATE_HZ
from twin.analysis.hsmm import DIASTOLE, S1, S2, SYSTOLE
from twin.analysis.segmentation import Segmentation
from twin.core.arrays import F64

RhythmKind = Literal["sinus", "fibrillation", "extrasystoles", "pause"]

_FADE_SAMPLES = RATE_HZ // 50
_MIN_BEAT_COUNT = 4
_MIN_DIASTOLE_S = 0.06


def _draw_intervals_s(kind: RhythmKind, cycle_s: float, interval_count: int, rng: Generator) -> F64:
    """Draw intervals of mean `cycle_s`. Fibrillation varies by 15 to 30 %, and sinus arrhythmia by up to 20 %."""
    if kind == "fibrillation":
        return np.asarray(cycle_s * np.exp(rng.normal(0, rng.uniform(0.15, 0.3), interval_count)))
    depth = rng.uniform(0.04, 0.2) if kind == "sinus" else rng.uniform(0, 0.05)
    breath = np.sin(2 * np.pi * (np.arange(interval_count) / rng.uniform(4, 9) + rng.random()))
    intervals_s: F64 = cycle_s * np.exp(depth * breath + rng.normal(0, 0.015, interval_count))
    event_index = int(rng.integers(1, max(2, interval_count - 2)))
    if kind == "pause":
        intervals_s[event_index] = rng.uniform(max(1.5, 1.9 * cycle_s), 4)
    elif kind == "extrasystoles":
        premature_probability, coupling = rng.choice([0, 0.15, 0.4, 1]), rng.uniform(0.55, 0.78)
        compensation = rng.choice([1, 1, 0.4])  # A ventricular extrasystole has a full compensatory pause.
        n = 0
        while n < interval_count - 1:
            if n == event_index or (n != event_index - 1 and rng.random() < premature_probability):
                advance_s = (1 - coupling) * intervals_s[n]
                intervals_s[n : n + 2] += (-advance_s, compensation * advance_s)
                n += 1
            n += 1
    return intervals_s


def _join_with_crossfade(head: F64, tail: F64) -> F64:
    angle = np.linspace(0, np.pi / 2, _FADE_SAMPLES)
    crossfade = head[-_FADE_SAMPLES:] * np.cos(angle) + tail[:_FADE_SAMPLES] * np.sin(angle)
    return np.concatenate([head[:-_FADE_SAMPLES], crossfade, tail[_FADE_SAMPLES:]])


def build_retimed_audio(
    samples: F64, segmentation: Segmentation, kind: RhythmKind, duration_s: float, rng: Generator
) -> tuple[F64, F64] | None:
    """Return the retimed samples and the S1 centres in seconds; None below `_MIN_BEAT_COUNT` complete beats."""
    run_states, starts, ends = segmentation.runs
    starts, ends = (frames * RATE_HZ // FRAME_RATE_HZ for frames in (starts, ends))
    cycle_states = [S1, SYSTOLE, S2, DIASTOLE, S1]
    s1_runs = [n for n in range(1, len(run_states) - 4) if run_states[n : n + 5].tolist() == cycle_states]
    s1_runs = [n for n in s1_runs if ends[n + 3] - starts[n + 3] > 6 * _FADE_SAMPLES < starts[n]]
    if len(s1_runs) < _MIN_BEAT_COUNT:
        return None
    cycle_s = float(np.median([starts[n + 4] - starts[n] for n in s1_runs])) / RATE_HZ
    beats = [samples[starts[n] - 2 * _FADE_SAMPLES : starts[n + 4] - _FADE_SAMPLES] for n in s1_runs]
    diastoles = [samples[starts[n + 3] + 2 * _FADE_SAMPLES : ends[n + 3] - _FADE_SAMPLES] for n in s1_runs]
    beat_count = max(_MIN_BEAT_COUNT, round(duration_s / cycle_s))
    waveform, centre_indexes = diastoles[0], []
    lengths_s = [cycle_s, *_draw_intervals_s(kind, cycle_s, beat_count, rng), cycle_s, cycle_s]
    for beat_index, (previous_s, length_s) in enumerate(pairwise(lengths_s), int(rng.integers(99))):
        n, beat = s1_runs[beat_index % len(s1_runs)], beats[beat_index % len(s1_runs)]
        min_sample_count = ends[n + 2] - starts[n] + round(_MIN_DIASTOLE_S * RATE_HZ)
        sample_count = max(min_sample_count, round(length_s * RATE_HZ)) + _FADE_SAMPLES
        beat = beat * min(1.15, previous_s / cycle_s) ** rng.uniform(0, 1)  # Early beats are weak.
        while len(beat) < sample_count:
            beat = _join_with_crossfade(beat, diastoles[int(rng.integers(len(diastoles)))])
        centre_indexes.append(len(waveform) + _FADE_SAMPLES + (ends[n] - starts[n]) / 2)
        waveform = _join_with_crossfade(waveform, beat[:sample_count])
    return waveform, np.array(centre_indexes) / RATE_HZ
