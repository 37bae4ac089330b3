"""Welch spectra and envelopes of two signals, all from one short-time transform."""

import math
from functools import lru_cache

import numpy as np
import scipy

from twin.core.arrays import F64
from twin.receiver.quality.kernels import extract_windowed_frames
from twin.receiver.quality.metrics import BANDS_HZ
from twin.receiver.quality.waveform import LinearFit

FRAME_S = 0.25
COHERENCE_BAND_HZ = (20.0, 500.0)
ENVELOPE_BAND_HZ = (20.0, 400.0)
ENVELOPE_CUTOFF_HZ = 20.0

# Unrelated signals have a coherence of about 1 / frame count, so too few frames would overestimate it.
MIN_COHERENCE_FRAMES = 8

# Power this far below the strongest bin is close to the rounding error of a float32 transform.
RELATIVE_POWER_FLOOR = 1e-12


def compute_frame_samples(rate_hz: float) -> int:
    return 1 << max(round(math.log2(FRAME_S * rate_hz)), 4)


@lru_cache(maxsize=16)
def _design_smoothing_filter(cutoff_hz: float, rate_hz: float) -> tuple[F64, F64, F64]:
    """Return a low-pass filter's numerator, denominator and steady state for a constant input of 1."""
    b, a = scipy.signal.butter(4, cutoff_hz, fs=rate_hz)
    return b, a, scipy.signal.lfilter_zi(b, a)


class EnvelopeCorrelator:
    """Correlate the smoothed Hilbert envelopes of the cardiac band.

    The inverse transform of each frame's in-band positive frequencies is a windowed analytic signal at a low rate.
    Overlap-adding these Hann frames reconstructs the complete analytic signal.
    """

    def __init__(self, rate_hz: float, frame_samples: int):
        bin_hz = rate_hz / frame_samples
        low_hz, high_hz = ENVELOPE_BAND_HZ
        self._bin_count = min(frame_samples // 2, 1 << math.ceil(math.log2(2 * high_hz / bin_hz)))
        frequency_hz = np.arange(self._bin_count) * bin_hz
        # Fourth-order Butterworth edges, applied forwards and backwards.
        highpass_term = (frequency_hz / low_hz) ** 8
        self._weights = highpass_term / (1 + highpass_term) / (1 + (frequency_hz / high_hz) ** 8)
        low_rate_hz = self._bin_count * bin_hz
        cutoff_hz = min(ENVELOPE_CUTOFF_HZ, low_rate_hz / 4)
        self._b, self._a, self._steady_state = _design_smoothing_filter(cutoff_hz, low_rate_hz)
        self._state: F64 | None = None
        self._overlap = np.empty((2, 0, self._bin_count // 2), np.complex128)
        self._fit = LinearFit()

    def add_spectra(self, spectra: np.ndarray, scales: F64) -> None:
        weights = self._weights * scales[:, None, None]
        frames = scipy.fft.ifft(spectra[..., : self._bin_count] * weights, overwrite_x=True)
        hop = self._bin_count // 2
        second_halves = np.concatenate([self._overlap, frames[..., hop:]], axis=1)
        self._overlap = second_halves[:, -1:].copy()
        hop_count = second_halves.shape[1] - 1
        if not hop_count:
            return
        envelopes = np.abs(second_halves[:, :-1] + frames[:, -hop_count:, :hop]).reshape(2, -1)
        if self._state is None:
            # A zero initial state would add the same transient to both envelopes and inflate their correlation.
            self._state = envelopes[:, :1] * self._steady_state
        smoothed_envelopes, self._state = scipy.signal.lfilter(self._b, self._a, envelopes, zi=self._state)
        self._fit.add_block(np.ascontiguousarray(smoothed_envelopes))

    def compute_correlation(self) -> float | None:
        """Return Pearson's r, or None if the reference's envelope is flat, as a tone's is."""
        fit = self._fit
        is_flat = fit.energy <= fit.sample_count * (1e-3 * fit.reference_mean) ** 2
        return None if is_flat else fit.compute_correlation()


class SpectrumAccumulator:
    """Accumulate spectra by Welch's method, with mean-subtracted Hann frames and 50 % overlap."""

    def __init__(self, rate_hz: float):
        self._frame_samples = compute_frame_samples(rate_hz)
        self._nyquist_hz = rate_hz / 2
        self._bin_hz = rate_hz / self._frame_samples
        self._window = np.hanning(self._frame_samples + 1)[:-1].astype(np.float32)
        self._frequency_hz = scipy.fft.rfftfreq(self._frame_samples, 1 / rate_hz)
        low_bin, high_bin = np.searchsorted(self._frequency_hz, COHERENCE_BAND_HZ)
        self._coherence_bins = slice(int(low_bin), int(high_bin))
        self._pending_samples = np.empty((2, 0))
        self._frame_count = 0
        self._power = np.zeros((2, self._frequency_hz.size))
        self._cross_spectrum = np.zeros(high_bin - low_bin, np.complex128)
        self.envelopes = EnvelopeCorrelator(rate_hz, self._frame_samples)

    def add_block(self, block: F64) -> None:
        samples = np.concatenate([self._pending_samples, block], axis=1)
        hop = self._frame_samples // 2
        frame_count = samples.shape[1] // hop - 1
        if frame_count < 1:
            self._pending_samples = samples
            return
        self._pending_samples = samples[:, frame_count * hop :].copy()

        # Centre and scale first, so that float32 neither overflows nor loses precision to a DC offset.
        maxima, minima = samples.max(axis=1), samples.min(axis=1)
        scales = np.where(maxima - minima > 1e-100, maxima - minima, 1.0)
        frames = np.empty((2, frame_count, self._frame_samples), np.float32)
        for row in range(2):
            extract_windowed_frames(samples[row], 1 / scales[row], self._window, frames[row])
        spectra = scipy.fft.rfft(frames)

        components = spectra.view(np.float32)
        squares = np.einsum("sfk,sfk->sk", components, components)
        self._power += (squares[:, ::2] + squares[:, 1::2]) * scales[:, None] ** 2
        reference, test = spectra[..., self._coherence_bins]
        self._cross_spectrum += (reference.conj() * test).sum(axis=0) * scales.prod()
        self._frame_count += frame_count
        self.envelopes.add_spectra(spectra, scales)

    def _compute_densities(self, gain: float) -> F64 | None:
        """Return both one-sided spectra, relative to the reference's strongest bin."""
        densities = self._power / np.array([[1.0], [gain * gain]])
        densities[:, 1:-1] *= 2
        peak_density = float(densities[0].max())
        return densities / peak_density if peak_density else None

    def compute_log_spectral_distance_db(self, gain: float) -> float | None:
        densities = self._compute_densities(gain)
        if densities is None or not densities[1].any():
            return None
        reference_db, test_db = 10 * np.log10(np.maximum(densities, RELATIVE_POWER_FLOOR))
        return float(np.sqrt(np.mean((reference_db - test_db) ** 2)))

    def compute_coherence(self) -> float | None:
        """Return the mean coherence over the bins of `COHERENCE_BAND_HZ` in which the reference has power."""
        reference, test = self._power[:, self._coherence_bins]
        has_power = reference > RELATIVE_POWER_FLOOR * self._power[0].max()
        if self._frame_count < MIN_COHERENCE_FRAMES or not (has_power.any() and test.any()):
            return None
        magnitudes = np.sqrt(reference) * np.sqrt(test)
        ratio = np.divide(np.abs(self._cross_spectrum), magnitudes, out=np.zeros_like(magnitudes), where=magnitudes > 0)
        return min(float(np.mean(ratio[has_power] ** 2)), 1.0)

    def compute_band_energy_change_pct(self, gain: float) -> dict[str, float | None]:
        changes_pct: dict[str, float | None] = dict.fromkeys(BANDS_HZ)
        densities = self._compute_densities(gain)
        if densities is None:
            return changes_pct
        lower_hz = np.maximum(self._frequency_hz - self._bin_hz / 2, 0)
        upper_hz = np.minimum(self._frequency_hz + self._bin_hz / 2, self._nyquist_hz)
        for name, (low_hz, high_hz) in BANDS_HZ.items():
            # A bin that straddles a band edge is split proportionally.
            overlap_hz = np.clip(upper_hz, low_hz, high_hz) - np.clip(lower_hz, low_hz, high_hz)
            reference, test = (densities * overlap_hz / (upper_hz - lower_hz)).sum(axis=1)
            if reference > RELATIVE_POWER_FLOOR:
                changes_pct[name] = float(100 * (test / reference - 1))
        return changes_pct
