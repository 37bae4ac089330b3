"""Features of the default classifier: band levels by phase of the cardiac cycle, and rhythm statistics.

A murmur raises the level in one phase relative to another, so most features are level differences, in which
the sensor's response cancels. Medians over all cycles reject coughs and impacts. Any change here needs a new
`FEATURES_VERSION` and a retrained default model.
"""

import numpy as np

from twin.analysis.bands import BAND_COUNT, FRAME_RATE_HZ
from twin.analysis.hsmm import DIASTOLE, GAP, S1, S2, SYSTOLE
from twin.analysis.segmentation import Segmentation
from twin.core.arrays import F32, F64, I64
from twin.core.statistics import compute_quantiles

FEATURES_VERSION = 1

# For each HSMM state: the index of its first phase, and its number of phases.
_FIRST_PHASE = np.array([0, 1, 5, 6, 11])
_PHASES_PER_STATE = np.array([1, 4, 1, 5, 1])
_TOTAL_PHASE_COUNT = 11
_MURMUR_BANDS = slice(3, 8)  # 100 to 430 Hz
_MIN_SNR_DB = 10


def _compute_log_levels(segmentation: Segmentation, floor: float) -> F64:
    return np.log(segmentation.power.astype(np.float64) / segmentation.reference_power + floor)


def _assign_phases(segmentation: Segmentation) -> I64:
    _, starts, ends = segmentation.runs
    lengths = ends - starts
    offsets = np.arange(len(segmentation.states)) - np.repeat(starts, lengths) + 0.5
    phase_offsets = offsets / np.repeat(lengths, lengths) * _PHASES_PER_STATE[segmentation.states]
    return np.asarray(_FIRST_PHASE[segmentation.states] + phase_offsets.astype(np.int64))


def _compute_quartiles(values: F64) -> F64:
    if len(values) == 0:
        return np.zeros((3, *values.shape[1:]))
    ranks = np.round(np.array([1, 2, 3]) * (len(values) - 1) / 4).astype(int)
    return np.asarray(np.sort(values, axis=0)[ranks])


def can_noise_mask_murmur(segmentation: Segmentation, power: F32) -> bool:
    """Return whether the diastolic noise in the murmur bands is within `_MIN_SNR_DB` of S1 and S2.

    `power` must be computed before denoising, which removes a masked murmur along with the noise.
    """
    sound_power = power[np.isin(segmentation.states, (S1, S2))].sum(axis=1, dtype=np.float64)
    noise_power = power[segmentation.states == DIASTOLE, _MURMUR_BANDS].sum(axis=1, dtype=np.float64)
    return bool(_compute_quartiles(sound_power)[2] < 10 ** (_MIN_SNR_DB / 10) * _compute_quartiles(noise_power)[1])


def _extract_rhythm_features(segmentation: Segmentation) -> F64:
    """Return the logarithms of the median durations, and of the relative deviations of the intervals."""
    intervals = (segmentation.cycles_s, segmentation.compute_intervals_s(S1, 2))
    durations = map(segmentation.compute_durations_s, range(4))
    medians = [_compute_quartiles(values_s)[1] for values_s in (*intervals, *durations)]
    deviations = [
        compute_quantiles(np.abs(values_s / np.median(values_s) - 1), 0.5, 0.9) if len(values_s) else np.ones(2)
        for values_s in intervals
    ]
    return np.asarray(np.log(np.concatenate([np.add(medians, 0.02), np.concatenate(deviations) + 0.005])))


def extract_cycle_features(segmentation: Segmentation) -> F64:
    """Return the feature vector of the abnormality detector."""
    levels, phases = _compute_log_levels(segmentation, 1e-7), _assign_phases(segmentation)
    phase_levels = np.array([_compute_quartiles(levels[phases == phase])[1] for phase in range(_TOTAL_PHASE_COUNT)])
    systole = _compute_quartiles(levels[np.isin(phases, (2, 3))])
    diastole = _compute_quartiles(levels[np.isin(phases, (7, 8, 9))])
    s1_level, s2_level = phase_levels[_FIRST_PHASE[S1]], phase_levels[_FIRST_PHASE[S2]]
    sound_level = np.logaddexp(s1_level, s2_level)
    run_states, starts, ends = segmentation.runs
    run_levels = np.add.reduceat(levels, starts) / (ends - starts)[:, None]
    systole_runs = np.flatnonzero((run_states[:-2] == SYSTOLE) & (run_states[2:] == DIASTOLE))
    systolic_excess = _compute_quartiles(run_levels[systole_runs] - run_levels[systole_runs + 2])
    min_level, murmur = phase_levels.min(axis=0), phase_levels[2:4] - diastole[1]
    return np.concatenate(
        [
            (phase_levels - diastole[1]).ravel(),
            np.diff([s1_level, systole[1], s2_level, diastole[1]]).ravel(),
            (np.array([phase_levels[1:4].min(axis=0), systole[1], diastole[1]]) - min_level).ravel(),
            murmur.max(axis=1),
            *(murmur[:, low : low + 4].mean(axis=1) for low in (1, 3, 5, 7)),
            diastole[1] - sound_level,
            systole[0] - diastole[0],
            systole[1] - sound_level,
            systolic_excess[1] / (systolic_excess[2] - systolic_excess[0] + 0.2),
            diastole[2] - diastole[0],
            s1_level - s2_level,
            sound_level,
            diastole[1],
            _extract_rhythm_features(segmentation),
            [segmentation.confidence],
        ]
    )


def get_presence_features(segmentation: Segmentation) -> F64:
    """Return the feature vector of the heart-presence detector, cached because two models use it."""
    if "presence" not in segmentation.feature_cache:
        segmentation.feature_cache["presence"] = _extract_presence_features(segmentation)
    return segmentation.feature_cache["presence"]


def _extract_presence_features(segmentation: Segmentation) -> F64:
    levels, phases = _compute_log_levels(segmentation, 1e-5), _assign_phases(segmentation)
    frame_count, is_cardiac = len(levels), segmentation.states != GAP
    cardiac_levels = levels[is_cardiac] if is_cardiac.any() else levels
    sums = np.column_stack([np.bincount(phases, band, _TOTAL_PHASE_COUNT + 1) for band in levels.T])
    means = sums / np.maximum(np.bincount(phases, minlength=_TOTAL_PHASE_COUNT + 1), 1)[:, None]
    cyclic_variance = means[phases[is_cardiac]].var(axis=0) if is_cardiac.any() else np.zeros(BAND_COUNT)
    noise_floor = _compute_quartiles(levels[segmentation.states == DIASTOLE])[1]
    sound_levels = [_compute_quartiles(levels[segmentation.states == state])[1] for state in (S1, S2)]
    posteriors = segmentation.state_posteriors.astype(np.float64)
    low_level, median_level, high_level = compute_quantiles(cardiac_levels, 0.1, 0.5, 0.95)
    return np.concatenate(
        [
            [segmentation.confidence, is_cardiac.mean(), np.log(min(frame_count / FRAME_RATE_HZ, 8))],
            np.quantile(np.log(segmentation.posteriors[:, GAP] + 1e-4), (0.1, 0.5, 0.9)),
            [_compute_quartiles(posteriors[segmentation.states == state])[1] for state in range(4)],
            cyclic_variance / (cardiac_levels.var(axis=0) + 0.05),
            np.minimum(*sound_levels) - noise_floor,
            np.maximum(*sound_levels) - noise_floor,
            high_level,
            high_level - median_level,
            median_level - low_level,
            _extract_rhythm_features(segmentation),
        ]
    )
