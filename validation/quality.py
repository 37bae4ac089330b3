"""Reference implementations of the quality metrics (Liendo 2026, section 3.6), for the tests."""

import numpy as np
import pywt
from scipy import signal

from twin.core.arrays import F64
from twin.receiver.quality import BANDS_HZ, SignalComparison
from twin.receiver.quality.spectra import compute_frame_samples


def generate_noise_bursts(rate_hz: float, duration_s: float, seed: int = 1) -> F64:
    """Return bursts of low-passed noise over a broadband floor, shaped like a heart sound."""
    time_s = np.arange(round(rate_hz * duration_s)) / rate_hz
    noise = np.random.default_rng(seed).standard_normal((2, time_s.size))
    low = signal.sosfilt(signal.butter(2, 150, fs=rate_hz, output="sos"), noise[0])
    bursts = np.sin(np.pi * time_s / 0.4) ** 8
    sound: F64 = 0.1 * low / low.std() * (0.1 + bursts) + 1e-3 * noise[1]
    return sound


def compute_reference_metrics(reference: F64, test: F64, rate_hz: float) -> dict[str, float]:
    """Compute each metric from its textbook definition, on the complete signals at once."""
    pair = np.stack([reference - reference.mean(), test - test.mean()])
    error = reference - test
    rmse = np.sqrt(np.mean(error**2))

    frame = compute_frame_samples(rate_hz)
    frequency_hz, power = signal.welch(pair, rate_hz, nperseg=frame)
    coherence = signal.coherence(*pair, rate_hz, nperseg=frame)[1]

    edges, filter_type = ([20, 400], "bandpass") if rate_hz > 800 else (20, "highpass")
    band = signal.sosfiltfilt(signal.butter(4, edges, filter_type, fs=rate_hz, output="sos"), pair)
    lowpass = signal.butter(4, 20, fs=rate_hz, output="sos")
    envelopes = signal.sosfiltfilt(lowpass, np.abs(signal.hilbert(band)))

    approximation = pywt.wavedec(pair[1], "db4", level=2)[0][6:-6]
    metrics = {
        "snr_db": 10 * np.log10(np.sum(reference**2) / np.sum(error**2)),
        "prd_pct": 100 * np.linalg.norm(error) / np.linalg.norm(reference),
        "rmse": rmse,
        "psnr_db": 20 * np.log10(np.abs(reference).max() / rmse),
        "envelope_correlation": np.corrcoef(envelopes)[0, 1],
        "zero_crossing_ratio": np.mean(approximation[1:] * approximation[:-1] < 0),
        "rmssd": np.sqrt(np.mean(np.diff(approximation) ** 2)) / np.abs(pair[0]).max(),
        "log_spectral_distance_db": np.sqrt(np.mean((10 * np.log10(power[0] / power[1])) ** 2)),
        "coherence": coherence[(frequency_hz >= 20) & (frequency_hz < 500)].mean(),
    }
    fine_hz = np.linspace(0, rate_hz / 2, 50 * frequency_hz.size)
    fine_power = power[:, np.rint(fine_hz / frequency_hz[1]).astype(int)]
    for name, (low_hz, high_hz) in BANDS_HZ.items():
        if low_hz < rate_hz / 2:
            before, after = fine_power[:, (fine_hz >= low_hz) & (fine_hz < high_hz)].sum(axis=1)
            metrics[name] = 100 * (after - before) / before
    return {name: float(value) for name, value in metrics.items()}


def compare_streamed_metrics(rate_hz: float, duration_s: float = 12) -> dict[str, tuple[float, float]]:
    """Return (streamed value, reference value) of each metric, for a signal and its filtered, noisy copy."""
    reference = generate_noise_bursts(rate_hz, duration_s)
    test = signal.filtfilt(*signal.butter(1, 200, fs=rate_hz), reference)
    test += 0.01 * np.random.default_rng(2).standard_normal(test.size)
    comparison = SignalComparison(rate_hz, remove_gain=False)
    comparison.add_samples(reference, test)
    metrics = comparison.compute_metrics()
    streamed = metrics.model_dump()
    streamed |= metrics.band_energy_change_pct
    expected = compute_reference_metrics(reference, test, rate_hz)
    return {name: (streamed[name], value) for name, value in expected.items()}
