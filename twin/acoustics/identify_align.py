"""Time alignment of a reference signal and its recording: delay and clock drift."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import soxr
from scipy import signal

from twin.acoustics.identify_spectra import compute_welch_spectra
from twin.core.arrays import C128, F64

MAX_DRIFT_RATIO = 2e-3
_WHITENING_BINS = 512
_DRIFT_BLOCKS = 16
_OVERSAMPLING = 32


@dataclass(frozen=True, eq=False)
class AlignedPair:
    """The overlap of two signals. `drift` is the relative error of the recorder's clock, positive if fast."""

    reference: F64
    recorded: F64
    delay_samples: int
    drift: float = 0.0


def align_signals(reference: F64, recorded: F64, segment_samples: int) -> AlignedPair:
    """Compensate for the delay, and for the clock drift if that raises the coherence.

    `segment_samples` is the segment length of the Welch spectra.
    """
    best_pair = _crop_to_overlap(reference, recorded, 0.0)
    if best_pair.reference.size < _DRIFT_BLOCKS * segment_samples // 4:
        return best_pair
    score = _compute_coherence_score(best_pair, segment_samples)
    for _ in range(3):
        drift_step = _estimate_drift(best_pair, segment_samples)
        if abs(drift_step) * best_pair.reference.size < 0.01 or abs(best_pair.drift + drift_step) > MAX_DRIFT_RATIO:
            break
        drift = best_pair.drift + drift_step
        candidate = _crop_to_overlap(reference, soxr.resample(recorded, 1 + drift, 1), drift)
        if candidate.reference.size < segment_samples:
            break
        if (candidate_score := _compute_coherence_score(candidate, segment_samples)) < 1.002 * score:
            break
        best_pair, score = candidate, candidate_score
    return best_pair


def _crop_to_overlap(reference: F64, recorded: F64, drift: float) -> AlignedPair:
    delay_samples = _estimate_delay_samples(reference, recorded)
    reference, recorded = reference[max(-delay_samples, 0) :], recorded[max(delay_samples, 0) :]
    sample_count = min(reference.size, recorded.size)
    return AlignedPair(reference[:sample_count], recorded[:sample_count], delay_samples, drift)


def _estimate_delay_samples(reference: F64, recorded: F64) -> int:
    """Return the lag of the peak cross-correlation, whitened so that hum and rumble do not dominate."""
    fft_size = scipy.fft.next_fast_len(reference.size + recorded.size, real=True)
    x, y = (_compute_whitened_spectrum(samples, fft_size) for samples in (reference, recorded))
    lag = int(np.abs(scipy.fft.irfft(x.conj() * y, fft_size)).argmax())
    return lag if lag < recorded.size else lag - fft_size


def _compute_whitened_spectrum(samples: F64, fft_size: int) -> C128:
    # Without a taper, the discontinuities at the ends would correlate with each other.
    spectrum = scipy.fft.rfft(samples * signal.windows.tukey(samples.size, 0.002), fft_size)
    start_bins = np.arange(0, spectrum.size, max(spectrum.size // _WHITENING_BINS, 1))
    bin_counts = np.diff(start_bins, append=spectrum.size)
    band_power = np.add.reduceat(np.abs(spectrum) ** 2, start_bins) / bin_counts
    return np.asarray(spectrum / np.repeat(np.sqrt(band_power + 1e-4 * band_power.max()), bin_counts))


def _compute_coherence_score(pair: AlignedPair, segment_samples: int) -> float:
    return float(np.sum(compute_welch_spectra(pair.reference, pair.recorded, segment_samples).coherence ** 2))


def _estimate_drift(pair: AlignedPair, segment_samples: int) -> float:
    """Return the drift that best explains the phase differences between blocks, in which the path cancels."""
    block_samples = pair.reference.size // _DRIFT_BLOCKS
    segment_samples = max(min(segment_samples, block_samples // 2) // 4 * 4, 4)
    phasors = []
    for start in range(0, block_samples * _DRIFT_BLOCKS, block_samples):
        block = slice(start, start + block_samples)
        spectra = compute_welch_spectra(pair.reference[block], pair.recorded[block], segment_samples)
        phasors.append(spectra.coherence**2 * np.exp(1j * np.angle(spectra.cross_psd)))
    step_count = math.ceil(MAX_DRIFT_RATIO * pair.reference.size * _OVERSAMPLING)
    drifts = np.linspace(-MAX_DRIFT_RATIO, MAX_DRIFT_RATIO, 2 * step_count + 1)
    score = np.zeros(drifts.size)
    # A repeated sweep has the same frequencies only in blocks that lie a period apart.
    for block_lag in range(1, _DRIFT_BLOCKS):
        phase_shift = np.sum(np.array(phasors[block_lag:]) * np.conj(phasors[:-block_lag]), axis=0)
        correlation = scipy.fft.irfft(phase_shift, segment_samples * _OVERSAMPLING)
        score += correlation[np.rint(drifts * block_lag * block_samples * _OVERSAMPLING).astype(int) % correlation.size]
    return float(drifts[score.argmax()])
