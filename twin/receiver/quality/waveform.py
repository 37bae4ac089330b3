"""Time-domain statistics. Blocks have two rows: reference and test."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from twin.core.arrays import F64
from twin.receiver.quality.kernels import LANE_COUNT, decimate_by_four, fit_line, measure_roughness


@dataclass
class LinearFit:
    """The least-squares fit of test = gain * reference + offset, over all blocks so far.

    The residual is summed directly, because a difference of energies would lose all precision at a high SNR.
    """

    sample_count: int = 0
    reference_mean: float = 0.0
    test_mean: float = 0.0
    energy: float = 0.0
    """The energy of the reference about its mean."""
    gain: float = 0.0
    residual: float = 0.0

    def add_block(self, block: F64) -> None:
        block_samples = block.shape[1]
        reference_mean, test_mean, energy, gain, residual = fit_line(block, np.zeros((2, LANE_COUNT)))
        self._merge_fit(energy, gain, residual)

        # The difference between the block's means and the running means is merged as one more data point.
        reference_delta = reference_mean - self.reference_mean
        test_delta = test_mean - self.test_mean
        block_fraction = block_samples / (self.sample_count + block_samples)
        weight = self.sample_count * block_fraction
        if weight * reference_delta**2:
            self._merge_fit(weight * reference_delta**2, test_delta / reference_delta, 0.0)
        else:
            self.residual += weight * test_delta**2
        self.reference_mean += block_fraction * reference_delta
        self.test_mean += block_fraction * test_delta
        self.sample_count += block_samples

    def _merge_fit(self, energy: float, gain: float, residual: float) -> None:
        self.residual += residual
        if not energy:
            return
        total_energy = self.energy + energy
        gain_delta = gain - self.gain
        self.residual += self.energy / total_energy * (energy * gain_delta) * gain_delta
        if gain_delta:
            self.gain = self.energy / total_energy * self.gain + energy / total_energy * gain
        self.energy = total_energy

    def compute_error_energy(self, gain: float) -> float:
        """Return the energy of test - gain * reference."""
        gain_delta = self.gain - gain
        return self.residual + self.energy * gain_delta * gain_delta

    def compute_correlation(self) -> float | None:
        test_energy = self.compute_error_energy(0.0)
        if not (self.energy and test_energy):
            return None
        return float(np.clip(self.gain * np.sqrt(self.energy) / np.sqrt(test_energy), -1, 1))


@cache
def _design_approximation_filter() -> F64:
    """Return the taps of one filter that, decimated by four, equals two levels of the `db4` low-pass branch."""
    import pywt

    low_pass = np.array(pywt.Wavelet("db4").dec_lo)
    return np.concatenate([[0.0], np.convolve(low_pass, np.kron(low_pass, [1, 0]))[::-1]])


class RoughnessAccumulator:
    """Accumulate zero crossings and successive differences of the level-2 `db4` approximation.

    Only coefficients whose support lies entirely within the signal are used, so no edge padding is needed.
    """

    def __init__(self) -> None:
        self._pending_samples = np.empty((2, 0))
        self._output_count = 0
        self._sums = np.zeros(2)
        self._last_coefficients = np.zeros(2)
        self._crossing_counts = np.zeros(2)
        self._squared_differences = np.zeros(2)

    def add_block(self, block: F64) -> None:
        samples, taps = np.concatenate([self._pending_samples, block], axis=1), _design_approximation_filter()
        if samples.shape[1] < taps.size:
            self._pending_samples = samples
            return
        coefficients = np.zeros((2, (samples.shape[1] - taps.size) // 4 + 1))
        for row in range(2):
            decimate_by_four(samples[row], taps, coefficients[row])
        self._pending_samples = samples[:, 4 * coefficients.shape[1] :].copy()
        previous_values = self._last_coefficients if self._output_count else coefficients[:, 0]
        self._last_coefficients = coefficients[:, -1].copy()
        self._output_count += coefficients.shape[1]
        self._sums += coefficients.sum(axis=1)
        # Count crossings of the running mean, because a stream's overall mean is not yet known.
        for row, mean in enumerate(self._sums / self._output_count):
            crossing_count, sum_of_squares = measure_roughness(coefficients[row], previous_values[row], mean)
            self._crossing_counts[row] += crossing_count
            self._squared_differences[row] += sum_of_squares

    def compute_zero_crossing_ratio(self, row: int) -> float | None:
        return float(self._crossing_counts[row]) / (self._output_count - 1) if self._output_count > 1 else None

    def compute_rmssd(self, row: int, scale: float) -> float | None:
        """Return the RMSSD of the signal divided by `scale`."""
        if self._output_count < 2 or not scale:
            return None
        return float(np.sqrt(self._squared_differences[row] / (self._output_count - 1))) / scale
