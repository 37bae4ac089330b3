"""Streaming comparison of two signals."""

import copy
import math
from functools import partial

import numpy as np

from twin.core.arrays import F32, F64
from twin.receiver.quality.delay import DelayAligner
from twin.receiver.quality.metrics import QualityMetrics
from twin.receiver.quality.spectra import SpectrumAccumulator, compute_frame_samples
from twin.receiver.quality.waveform import LinearFit, RoughnessAccumulator

# float32 has 24 significant bits, so it cannot resolve a smaller ratio of error energy to signal energy.
MIN_ERROR_RATIO = 2.0**-48
MIN_SAMPLES = 32

# Signals are transported as float32, so a sample beyond its range counts as infinite.
_FLOAT32_MAX = float(np.finfo(np.float32).max)
_FRAMES_PER_BLOCK = 8


class SignalComparison:
    """Measure the quality of a test signal against a reference, in constant memory.

    With `remove_gain`, both means are subtracted and the test signal is divided by its least-squares gain. With
    `max_delay_s`, a constant delay of either sign is estimated and removed. Samples are processed in fixed-length
    blocks, so the result is bit-identical for any chunking.
    """

    def __init__(self, rate_hz: float, *, remove_gain: bool, max_delay_s: float = 0):
        self._rate_hz = rate_hz
        self._remove_gain = remove_gain
        self._block = np.empty((2, _FRAMES_PER_BLOCK * compute_frame_samples(rate_hz)))
        self._buffered_count = 0
        self._first_samples = np.empty((2, 0))
        self._non_finite_count = 0
        self._reference_min, self._reference_max = math.inf, -math.inf
        self._aligner = DelayAligner(rate_hz, max_delay_s) if max_delay_s > 0 else None
        self._fit = LinearFit()
        self._roughness = RoughnessAccumulator()
        self._spectra = SpectrumAccumulator(rate_hz)

    def add_samples(self, reference: F32 | F64, test: F32 | F64) -> None:
        """Append the next samples of both signals, which must have equal lengths."""
        if len(reference) != len(test):
            raise ValueError(f"reference has {len(reference)} samples but test has {len(test)}; they must be equal.")
        offset, block_samples = 0, self._block.shape[1]
        while offset < len(reference):
            copy_count = min(len(reference) - offset, block_samples - self._buffered_count)
            destination = self._block[:, self._buffered_count : self._buffered_count + copy_count]
            destination[0], destination[1] = reference[offset : offset + copy_count], test[offset : offset + copy_count]
            offset += copy_count
            self._buffered_count += copy_count
            if self._buffered_count == block_samples:
                self._flush_block(is_final=False)

    def compute_metrics(self) -> QualityMetrics:
        """Return the metrics of all samples so far. More samples may be added afterwards."""
        return copy.deepcopy(self).finish()

    def _flush_block(self, is_final: bool) -> None:
        block = self._block[:, : self._buffered_count]
        self._buffered_count = 0
        if block.size:
            if not (block.min() >= -_FLOAT32_MAX and block.max() <= _FLOAT32_MAX):
                self._non_finite_count += int(np.count_nonzero(~(np.abs(block) <= _FLOAT32_MAX).all(axis=0)))
            # Subtracting the first sample makes a constant signal exactly zero.
            if not self._first_samples.size:
                self._first_samples = block[:, :1].copy()
            if not self._non_finite_count:
                block = block - self._first_samples
        if self._non_finite_count:
            return
        if self._aligner:
            block = self._aligner.align_block(block, is_final)
        if block.size:
            self._reference_min = min(self._reference_min, float(block[0].min()))
            self._reference_max = max(self._reference_max, float(block[0].max()))
            self._fit.add_block(block)
            self._roughness.add_block(block)
            self._spectra.add_block(block)

    def finish(self) -> QualityMetrics:
        """Return the final metrics without copying the state. No samples may be added afterwards."""
        self._flush_block(is_final=True)
        fit, spectra, roughness = self._fit, self._spectra, self._roughness
        if self._non_finite_count:
            note = f"{self._non_finite_count:,} of the samples are NaN or infinite."
            return QualityMetrics(non_finite_samples=self._non_finite_count, note=note)
        build_metrics = partial(QualityMetrics, compared_s=fit.sample_count / self._rate_hz, non_finite_samples=0)
        if fit.sample_count < MIN_SAMPLES:
            return build_metrics(note=f"{fit.sample_count} samples are too few to compare.")
        gain = fit.gain if self._remove_gain else 1.0
        if not fit.energy:
            return build_metrics(note="The reference is silent.")
        if not gain * gain * fit.energy:
            return build_metrics(
                band_energy_change_pct=spectra.compute_band_energy_change_pct(1.0),
                note="The signal is uncorrelated with the reference.",
            )

        # The gain is fitted from reference to test. Scaling the test to fit the reference instead
        # would attenuate a bad signal, so the SNR could never fall below 0 dB.
        means = self._first_samples[:, 0] + (fit.reference_mean, fit.test_mean)
        reference_offset, test_offset = (0.0, 0.0) if self._remove_gain else means.tolist()
        energy = fit.energy + fit.sample_count * reference_offset**2
        error_energy = fit.compute_error_energy(gain) + fit.sample_count * (test_offset - reference_offset) ** 2
        error_ratio = error_energy / (gain * gain * energy)
        snr_db = -10 * math.log10(max(error_ratio, MIN_ERROR_RATIO))
        rms = math.sqrt(energy / fit.sample_count)
        positive_peak = self._reference_max - fit.reference_mean
        negative_peak = fit.reference_mean - self._reference_min
        ac_peak = max(positive_peak, negative_peak)
        peak = max(positive_peak + reference_offset, negative_peak - reference_offset)
        delay_samples = self._aligner.delay_samples if self._aligner else None
        return build_metrics(
            snr_db=snr_db,
            prd_pct=100 * math.sqrt(error_ratio),
            rmse=rms * math.sqrt(error_ratio),
            psnr_db=snr_db + 20 * math.log10(peak / rms),
            exact=error_ratio <= MIN_ERROR_RATIO,
            envelope_correlation=spectra.envelopes.compute_correlation(),
            zero_crossing_ratio=roughness.compute_zero_crossing_ratio(1),
            reference_zero_crossing_ratio=roughness.compute_zero_crossing_ratio(0),
            rmssd=roughness.compute_rmssd(1, abs(gain) * ac_peak),
            reference_rmssd=roughness.compute_rmssd(0, ac_peak),
            log_spectral_distance_db=spectra.compute_log_spectral_distance_db(gain),
            coherence=spectra.compute_coherence(),
            band_energy_change_pct=spectra.compute_band_energy_change_pct(gain),
            gain_db=20 * math.log10(abs(gain)) if self._remove_gain else None,
            inverted=gain < 0 if self._remove_gain else None,
            delay_ms=None if delay_samples is None else 1000 * delay_samples / self._rate_hz,
        )
