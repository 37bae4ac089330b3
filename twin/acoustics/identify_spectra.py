"""Three estimators of a transfer function from time-aligned input and output signals."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal
from scipy.ndimage import maximum_filter1d

from twin.core.arrays import C128, F64

# The window's side lobes are at -92 dB, so bins below this fraction of the peak power may be leakage.
MIN_EXCITATION_RATIO = 1e-8
# Two bins from a tone, the main lobe is at -14 dB.
_SKIRT_POWER_RATIO = 0.1
# An input slope of this many dB per bin shifts the power centroid within the window by one bin.
_TILT_DB_PER_BIN = 7.5
_MAX_BIAS_DB = 0.5
_BATCH_SEGMENTS = 64


@dataclass(frozen=True, eq=False)
class Spectra:
    """Welch estimates of the input and output power spectra, and of their cross-spectrum."""

    input_psd: F64
    output_psd: F64
    cross_psd: C128
    average_count: float  # effective number of independent segments

    @property
    def transfer(self) -> C128:
        """The H1 estimate, which noise in the output does not bias."""
        floor = max(1e-4 * MIN_EXCITATION_RATIO * self.input_psd.max(), np.finfo(np.float64).tiny)
        return np.asarray(self.cross_psd / (self.input_psd + floor))

    @property
    def coherence(self) -> F64:
        """The magnitude-squared coherence; 0 in bins where the input contains only spectral leakage."""
        product = np.maximum(self.input_psd * self.output_psd, np.finfo(np.float64).tiny)
        is_excited = self.input_psd > MIN_EXCITATION_RATIO * self.input_psd.max()
        is_excited &= self.input_psd > _SKIRT_POWER_RATIO * maximum_filter1d(self.input_psd, 5)
        is_excited &= self._bias_db < _MAX_BIAS_DB
        return np.asarray(np.minimum(np.abs(self.cross_psd) ** 2 / product, 1) * is_excited)

    @property
    def _bias_db(self) -> F64:
        """The gain bias, invisible in the coherence, in bins where both the input and the path have a steep slope.

        For example, at the start of a sweep a bin contains only power from higher frequencies.
        """
        min_power = np.finfo(np.float64).tiny
        levels_db = 10 * np.log10([self.input_psd + min_power, np.abs(self.transfer) ** 2 + min_power])
        input_slope, gain_slope = np.abs(np.gradient(levels_db, axis=1))
        return np.asarray(input_slope / _TILT_DB_PER_BIN * maximum_filter1d(gain_slope, 5))


def compute_welch_spectra(reference: F64, recorded: F64, segment_samples: int) -> Spectra:
    window = signal.get_window("blackmanharris", segment_samples)
    hop_samples = segment_samples // 4
    segments = [sliding_window_view(samples, segment_samples)[::hop_samples] for samples in (reference, recorded)]
    power = np.zeros((2, segment_samples // 2 + 1))
    cross_spectrum = np.zeros(segment_samples // 2 + 1, np.complex128)
    segment_count = len(segments[0])
    for start in range(0, segment_count, _BATCH_SEGMENTS):
        x, y = (scipy.fft.rfft(samples[start : start + _BATCH_SEGMENTS] * window) for samples in segments)
        power += np.sum(np.abs([x, y]) ** 2, axis=1)
        cross_spectrum += np.sum(x.conj() * y, axis=0)
    input_power, output_power = power / segment_count
    return Spectra(input_power, output_power, cross_spectrum / segment_count, max(0.7 * segment_count, 1))


def estimate_by_division(reference: F64, recorded: F64, tap_count: int) -> C128:
    """Divide the full-length spectra, and truncate the impulse response to `tap_count` samples."""
    fft_size = scipy.fft.next_fast_len(reference.size + tap_count, real=True)
    x, y = (scipy.fft.rfft(_apply_taper(samples, tap_count), fft_size) for samples in (reference, recorded))
    power = np.abs(x) ** 2
    # Regularising by the local level fills the spectral nulls of noise without suppressing weak bands.
    start_bins = np.arange(0, power.size, max(fft_size // tap_count, 1))
    local_power = np.add.reduceat(power, start_bins) / np.diff(start_bins, append=power.size)
    floor = np.interp(np.arange(power.size), start_bins, local_power) + 1e-2 * MIN_EXCITATION_RATIO * local_power.max()

    def truncate_response(product: C128) -> C128:
        impulse = scipy.fft.irfft(product / (power + floor), fft_size)
        window = signal.get_window("hann", tap_count)
        return np.asarray(scipy.fft.rfft(np.fft.ifftshift(np.roll(impulse, tap_count // 2)[:tap_count] * window)))

    # Dividing by the input's response to itself removes the gain loss due to regularisation.
    return truncate_response(x.conj() * y) / np.maximum(truncate_response(x.conj() * x).real, 1e-3)


def estimate_by_rls(reference: F64, recorded: F64, tap_count: int) -> C128:
    """Fit an FIR of `tap_count` taps, a quarter of them ahead of time zero."""
    lead_taps = tap_count // 4
    reference, recorded = _apply_taper(reference, tap_count), np.pad(_apply_taper(recorded, tap_count), (lead_taps, 0))
    taps = solve_rls_weights(reference, recorded, tap_count, 1e-2 * MIN_EXCITATION_RATIO * float(reference @ reference))
    # The outer taps are mostly noise and hum, which a rectangular window would spread over the band.
    lags = np.arange(tap_count) - lead_taps
    window = np.cos(np.pi / 2 * lags / np.where(lags < 0, lead_taps, tap_count - lead_taps)) ** 2
    return np.asarray(scipy.fft.rfft(np.roll(taps * window, -lead_taps)))


def solve_rls_weights(reference: F64, recorded: F64, tap_count: int, delta: float) -> F64:
    """Return the final weights of RLS with a forgetting factor of 1 and an initial P = I / `delta`.

    Run until the input has left its delay line, the recursion solves these Toeplitz equations.
    Solving them directly takes milliseconds, where the recursion would take hours.
    """
    fft_size = scipy.fft.next_fast_len(max(reference.size, recorded.size) + tap_count, real=True)
    x, y = scipy.fft.rfft(reference, fft_size), scipy.fft.rfft(recorded, fft_size)
    autocorrelation = scipy.fft.irfft(np.abs(x) ** 2, fft_size)[:tap_count]
    autocorrelation[0] += delta
    cross_correlation = scipy.fft.irfft(x.conj() * y, fft_size)[:tap_count]
    return np.asarray(scipy.linalg.solve_toeplitz(autocorrelation, cross_correlation))


def _apply_taper(samples: F64, tap_count: int) -> F64:
    """Taper both ends of `samples`, whose discontinuities would leak into weak bands."""
    return np.asarray(samples * signal.windows.tukey(samples.size, tap_count / 2 / samples.size))
