"""Quality metrics for lung sounds, whose band extends two octaves above that of heart sounds."""

import math
from collections.abc import Mapping

import numpy as np

from twin.core.arrays import F64
from twin.core.findings import Metrics

LUNG_BAND_HZ = (100.0, 2500.0)
BANDS_HZ = {
    "100_200_hz": (100.0, 200.0),
    "200_400_hz": (200.0, 400.0),
    "400_800_hz": (400.0, 800.0),
    "800_1600_hz": (800.0, 1600.0),
    "1600_2500_hz": (1600.0, 2500.0),
}
_PASS_BAND_HZ = (100.0, 200.0)


class LungMetrics(Metrics):
    """Lung sounds as received, from 100 to 2500 Hz."""

    snr_db: float | None = None
    """Their long-term power relative to the body noise plus all noise that the device adds."""
    band_snr_db: dict[str, float | None] = dict.fromkeys(BANDS_HZ)
    """The SNR of each octave band; None above the receiver's Nyquist frequency."""
    kept_pct: dict[str, float | None] = dict.fromkeys(("breath", "wheeze", "crackles"))
    """The percentage of each sound's power that the response passes, relative to its peak gain at 100-200 Hz."""


def compute_lung_metrics(
    frequency_hz: F64, gain: F64, sounds: Mapping[str, F64], body_noise: F64, error: F64
) -> LungMetrics:
    """Compute the metrics from power densities: `sounds` and `body_noise` at the skin, and `error` at the receiver.

    `gain` is the power gain from the skin to the receiver, and is 0 at frequencies that are not transmitted.
    """

    def build_band_mask(band_hz: tuple[float, float]) -> F64:
        return np.asarray((frequency_hz >= band_hz[0]) & (frequency_hz < band_hz[1]), np.float64)

    signal, noise = np.sum(list(sounds.values()), axis=0) * gain, body_noise * gain + error

    def compute_snr_db(band_hz: tuple[float, float]) -> float | None:
        signal_power, noise_power = signal @ build_band_mask(band_hz), noise @ build_band_mask(band_hz)
        return 10 * math.log10(signal_power / noise_power) if signal_power > 0 and noise_power > 0 else None

    peak_gain = (gain * build_band_mask(_PASS_BAND_HZ)).max()
    relative_gain = np.minimum(gain / peak_gain, 1) if peak_gain else gain * 0
    band_mask = build_band_mask(LUNG_BAND_HZ)
    retained_pct = {
        name: float(100 * (sound * relative_gain) @ band_mask / (sound @ band_mask)) for name, sound in sounds.items()
    }
    return LungMetrics(
        snr_db=compute_snr_db(LUNG_BAND_HZ),
        band_snr_db={name: compute_snr_db(band_hz) for name, band_hz in BANDS_HZ.items()},
        kept_pct=LungMetrics().kept_pct | retained_pct,
    )
