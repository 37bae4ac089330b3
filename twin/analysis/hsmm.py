"""A hidden semi-Markov model of the cardiac cycle, after Schmidt (2010) and Springer (2016).

Four states form a cycle, each with a duration distribution. A fifth state, the gap, covers segments
without heart sounds, so that no false beats are decoded there.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from twin.analysis.bands import FRAME_RATE_HZ
from twin.core.arrays import F32, F64, I64
from twin.core.jit import kernel

S1, SYSTOLE, S2, DIASTOLE, GAP = range(5)
STATE_COUNT = 5
MIN_RATE_BPM, MAX_RATE_BPM = 30, 240

_CANDIDATE_COUNT = 3
_GAP_PENALTY = 25.0
# Neighbouring frames are strongly correlated; at full weight the emissions would dominate the durations.
_EMISSION_WEIGHT = 0.4


@kernel
def _run_viterbi(
    cumulative_emissions: F64,
    log_durations: F64,
    max_durations: I64,
    modal_durations: I64,
    best_scores: F64,
    entry_scores: F64,
    best_durations: I64,
    predecessors: I64,
    states: I64,
) -> float:
    """Fill `states` with the most likely path and return its log score.

    `cumulative_emissions[s, t]` is the log emission of state s summed over the frames before t. A segment
    truncated by an end of the recording is penalized only if it exceeds `modal_durations`. The four work arrays
    have the shape of `cumulative_emissions`; `best_durations` starts as ones, and the others as zeros.
    """
    frame_count = states.size
    for t in range(1, frame_count + 1):
        for state in range(4):
            max_score = -np.inf
            for duration in range(1, min(max_durations[state], t) + 1):
                is_truncated = duration == t or t == frame_count
                scored_duration = max(duration, modal_durations[state]) if is_truncated else duration
                score = entry_scores[state, t - duration] + log_durations[state, scored_duration]
                if score > max_score:
                    max_score, best_durations[state, t] = score, duration
            best_scores[state, t] = max_score + cumulative_emissions[state, t]
        max_score, predecessors[GAP, t] = best_scores[GAP, t - 1], GAP
        for state in range(4):
            if best_scores[state, t - 1] - _GAP_PENALTY > max_score:
                max_score, predecessors[GAP, t] = best_scores[state, t - 1] - _GAP_PENALTY, state
        best_scores[GAP, t] = max_score + cumulative_emissions[GAP, t] - cumulative_emissions[GAP, t - 1]
        for state in range(4):
            max_score, predecessors[state, t] = best_scores[(state + 3) % 4, t], (state + 3) % 4
            if best_scores[GAP, t] - _GAP_PENALTY > max_score:
                max_score, predecessors[state, t] = best_scores[GAP, t] - _GAP_PENALTY, GAP
            entry_scores[state, t] = max_score - cumulative_emissions[state, t]
    final_state = 0
    for state in range(1, STATE_COUNT):
        if best_scores[state, frame_count] > best_scores[final_state, frame_count]:
            final_state = state
    state, t = final_state, frame_count
    while t > 0:
        start = t - 1 if state == GAP else t - best_durations[state, t]
        for n in range(start, t):
            states[n] = state
        state, t = predecessors[state, t if state == GAP else start], start
    return float(best_scores[final_state, frame_count])


def _compute_log_durations(cycle_frames: int, s1_to_s2_frames: int) -> tuple[F64, I64]:
    """Return each state's log density by duration in frames, and its maximum duration."""
    s2_to_s1_frames = cycle_frames - s1_to_s2_frames
    s1_frames = min(12.0, 0.5 * s1_to_s2_frames)
    s2_frames = min(10.0, 0.45 * s1_to_s2_frames, 0.45 * s2_to_s1_frames)
    sound_frames = (s1_frames + s2_frames) / 2
    means = np.array([s1_frames, s1_to_s2_frames - sound_frames, s2_frames, s2_to_s1_frames - sound_frames])
    scales = np.array([2.0, 1.5 + 0.03 * s1_to_s2_frames, 2.0, 1.0 + 0.07 * cycle_frames])
    max_durations = np.ceil(means + np.array([4, 5, 4, 14]) * scales).astype(np.int64)
    deviation = (np.arange(max_durations.max() + 1) - means[:, None]) / scales[:, None]
    # Diastole has heavy tails: a premature beat cuts it short and the pause after it is long.
    degrees_of_freedom = np.array([[30.0], [12.0], [30.0], [4.0]])
    density = -(degrees_of_freedom + 1) / 2 * np.log1p(deviation**2 / degrees_of_freedom)
    density[[S1, S2], :4] = -np.inf
    return density, max_durations


def _iter_cycle_timings(posteriors: F32) -> Iterator[tuple[int, int]]:
    """Yield candidate (cycle length, S1-to-S2 time) in frames from the autocorrelation of `posteriors`, best first."""
    sounds = posteriors[:, [S1, S2]].T.astype(np.float64)
    min_lag, max_lag = (60 * FRAME_RATE_HZ // bpm for bpm in (MAX_RATE_BPM, MIN_RATE_BPM))
    fft_size = scipy.fft.next_fast_len(len(posteriors) + max_lag + 2, real=True)
    s1_spectrum, s2_spectrum = scipy.fft.rfft(sounds - sounds.mean(axis=1, keepdims=True), fft_size)
    autocorrelation = scipy.fft.irfft(np.abs(s1_spectrum) ** 2 + np.abs(s2_spectrum) ** 2, fft_size)
    cross_correlation = scipy.fft.irfft(s1_spectrum.conj() * s2_spectrum, fft_size)
    lags = np.arange(min_lag, max_lag + 1)
    strengths = autocorrelation[lags]
    peaks = lags[(strengths > autocorrelation[lags - 1]) & (strengths >= autocorrelation[lags + 1])]
    for cycle_frames in peaks[np.argsort(-autocorrelation[peaks])[:_CANDIDATE_COUNT]].tolist() or [FRAME_RATE_HZ]:
        start, end = max(11, round(0.15 * cycle_frames)), min(55, round(0.6 * cycle_frames)) + 1
        yield cycle_frames, start + int(cross_correlation[start:end].argmax())


def decode_states(posteriors: F32) -> I64:
    """Return the state of each frame, under the candidate timing with the highest Viterbi score."""
    emissions = _EMISSION_WEIGHT * np.log(posteriors.T.astype(np.float64) + 1e-3)
    cumulative_emissions = np.zeros((STATE_COUNT, len(posteriors) + 1))
    np.cumsum(emissions, axis=1, out=cumulative_emissions[:, 1:])
    paths = []
    for timing in _iter_cycle_timings(posteriors):
        states = np.empty(len(posteriors), np.int64)
        log_durations, max_durations = _compute_log_durations(*timing)
        modal_durations, shape = log_durations.argmax(axis=1), cumulative_emissions.shape
        work_arrays = np.zeros(shape), np.zeros(shape), np.ones(shape, np.int64), np.zeros(shape, np.int64)
        score = _run_viterbi(cumulative_emissions, log_durations, max_durations, modal_durations, *work_arrays, states)
        paths.append((score, states))
    return max(paths, key=lambda path: path[0])[1]
