"""The metrics that a signal comparison reports."""

from twin.core.findings import Metrics

BANDS_HZ = {
    "0_20_hz": (0.0, 20.0),
    "20_70_hz": (20.0, 70.0),
    "70_150_hz": (70.0, 150.0),
    "150_400_hz": (150.0, 400.0),
    "400_1000_hz": (400.0, 1000.0),
    "over_1000_hz": (1000.0, float("inf")),
}


class QualityMetrics(Metrics):
    """Metrics of a test signal against its reference. Amplitudes are on the reference's scale.

    `exact` means that the error is below float32 resolution; `snr_db` is then the lower bound of 144.5 dB. The last
    four metrics need more than the two signals, so the simulation sets them.
    """

    snr_db: float | None = None
    prd_pct: float | None = None
    rmse: float | None = None
    psnr_db: float | None = None
    exact: bool | None = None
    envelope_correlation: float | None = None
    zero_crossing_ratio: float | None = None
    reference_zero_crossing_ratio: float | None = None
    rmssd: float | None = None
    reference_rmssd: float | None = None
    log_spectral_distance_db: float | None = None
    coherence: float | None = None
    band_energy_change_pct: dict[str, float | None] = dict.fromkeys(BANDS_HZ)
    gain_db: float | None = None
    inverted: bool | None = None
    delay_ms: float | None = None
    compared_s: float | None = None
    non_finite_samples: int | None = None
    note: str | None = None
    """The reason why the waveform metrics are missing, if they are."""
    heart_rate_error_pct: float | None = None
    s1_s2_error_pct: float | None = None
    compression_ratio: float | None = None
    quality_score: float | None = None
