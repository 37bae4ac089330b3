"""System identification: estimates an acoustic path from a reference signal and its recording."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np
import soxr
from numpy.typing import NDArray

from twin.acoustics.identify_align import align_signals
from twin.acoustics.identify_inverse import design_inverse
from twin.acoustics.identify_spectra import compute_welch_spectra, estimate_by_division, estimate_by_rls
from twin.acoustics.response import BandLoss, MeasuredResponse, Method, Transfer
from twin.core.arrays import C128, F64
from twin.core.errors import InputError, suggest_name
from twin.core.text import warn_input
from twin.formats.audio import Audio

MAX_TAPS = 16_384
MAX_DURATION_S = 600.0
FLATNESS_TOLERANCE_DB = 2.0
_USABLE_RATE_FRACTION = 0.45  # of the sample rate: resamplers and converters roll off above it
_ANALYSIS_RATE_HZ = 10_000.0
_MIN_SEGMENT_SAMPLES = 64
_MAX_SEGMENT_SAMPLES = 2**15
_MIN_SEGMENT_COUNT = 6
_MAX_GAIN_ERROR = 0.1  # the largest standard error of a gain that counts as measured: 0.8 dB
_OCTAVES_HZ = (16, 31.5, 63, 125, 250, 500, 1000, 2000, 4000, 8000, 16_000)
_LOW_COHERENCE_MESSAGE = (
    "The recording is coherent with the reference at too few frequencies to measure a path. Check that the files "
    "belong together and that their sample rates are correct, or make a longer or louder recording with noise or "
    "a sweep as the reference."
)


@dataclass(frozen=True)
class IdentifyOptions:
    """Estimation and inverse-filter settings. Error messages name the options of `twin identify`."""

    method: Method = "cross-spectra"
    resolution_hz: float = 2.0
    min_coherence: float = 0.5
    taps: int = 64
    rate_hz: float | None = None  # of the inverse; the recording's if None
    band_hz: tuple[float, float] = (20.0, 400.0)
    max_boost_db: float = 40.0
    normalize: bool = False

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InputError(f"--method {self.method!r} is unknown. {suggest_name(self.method, get_args(Method))}")
        for option, value, low, high in (
            ("--resolution", self.resolution_hz, 0.1, 100),
            ("--min-coherence", self.min_coherence, 0, 0.999),
            ("--taps", self.taps, 1, MAX_TAPS),
            ("--rate", 1000 if self.rate_hz is None else self.rate_hz, 100, 192_000),
            ("--band", self.band_hz[0], 1, 20_000),
            ("--band", self.band_hz[1], 1, 20_000),
            ("--max-boost", self.max_boost_db, 0, 100),
        ):
            if not low <= value <= high:
                raise InputError(f"{option} is {value:g}, which is out of range. Use {low:g} to {high:g}.")
        if self.band_hz[1] < self.band_hz[0] + 1:
            raise InputError(
                f"--band {self.band_hz[0]:g} {self.band_hz[1]:g} is invalid. "
                "Give the lower edge first, then an upper edge at least 1 Hz above it."
            )


@dataclass(frozen=True, eq=False)
class Identification:
    """The `response` to store, and the raw estimate at every frequency, including those below `min_coherence`."""

    response: MeasuredResponse
    frequency_hz: F64
    transfer: C128
    coherence: F64
    min_coherence: float

    @property
    def is_measured(self) -> NDArray[np.bool_]:
        return self.coherence >= self.min_coherence


def identify_path(reference: Audio, recorded: Audio, options: IdentifyOptions | None = None) -> Identification:
    """Estimate the transfer function from `reference` to `recorded`. Their rates and start times may differ."""
    options = options or IdentifyOptions()
    max_rate_hz = max(_ANALYSIS_RATE_HZ, options.band_hz[1] / 0.4)
    rate_hz = min(reference.rate_hz, recorded.rate_hz, max_rate_hz)
    reference_samples = _prepare_samples(reference, "reference", rate_hz)
    recorded_samples = _prepare_samples(recorded, "recording", rate_hz)
    segment_samples = 4 * round(rate_hz / options.resolution_hz / 4)
    segment_samples = min(max(segment_samples, _MIN_SEGMENT_SAMPLES), _MAX_SEGMENT_SAMPLES)
    pair = align_signals(reference_samples, recorded_samples, segment_samples)
    segment_samples = min(segment_samples, pair.reference.size // _MIN_SEGMENT_COUNT // 4 * 4)
    if segment_samples < _MIN_SEGMENT_SAMPLES or not (pair.reference.any() and pair.recorded.any()):
        raise InputError(_LOW_COHERENCE_MESSAGE)

    spectra = compute_welch_spectra(pair.reference, pair.recorded, segment_samples)
    transfer, coherence = spectra.transfer, spectra.coherence
    if options.method != "cross-spectra":
        estimator = estimate_by_rls if options.method == "rls" else estimate_by_division
        method_transfer = estimator(pair.reference, pair.recorded, segment_samples)
        # Coherence validates only the cross-spectral estimate; hum leaks into more bins in the other methods.
        coherence = coherence * (np.abs(method_transfer - transfer) <= _MAX_GAIN_ERROR * np.abs(transfer))
        transfer = method_transfer
    # The window leaks residual DC into the first bins.
    usable_bins = slice(4, int(_USABLE_RATE_FRACTION * segment_samples) + 1)
    frequency_hz = (np.arange(segment_samples // 2 + 1, dtype=np.float64) * (rate_hz / segment_samples))[usable_bins]
    transfer, coherence = transfer[usable_bins], coherence[usable_bins]
    # A gain's standard error is sqrt((1 - coherence) / (2 n coherence)) after n averages.
    min_coherence = max(options.min_coherence, 1 / (1 + 2 * spectra.average_count * _MAX_GAIN_ERROR**2))
    is_measured = coherence >= min_coherence
    if is_measured.sum() < 3:
        raise InputError(_LOW_COHERENCE_MESSAGE)
    if rate_hz / segment_samples > 1.05 * options.resolution_hz:
        warn_input(
            f"The reference and the recording overlap for {pair.reference.size / rate_hz:.2f} s, so the resolution is "
            f"{rate_hz / segment_samples:.3g} Hz instead of {options.resolution_hz:g} Hz. Make a longer recording."
        )

    inverse_rate_hz = options.rate_hz or recorded.rate_hz
    inverse = design_inverse(
        frequency_hz[is_measured],
        transfer[is_measured],
        rate_hz=inverse_rate_hz,
        taps=options.taps,
        band_hz=_select_inverse_band(options.band_hz, inverse_rate_hz, frequency_hz, is_measured),
        max_boost_db=options.max_boost_db,
        normalize=options.normalize,
    )
    if inverse.flatness_db > FLATNESS_TOLERANCE_DB:
        warn_input(
            f"{options.taps} taps at {inverse_rate_hz:g} Hz span {1000 * options.taps / inverse_rate_hz:.3g} ms, "
            f"and flatten the path only to ±{inverse.flatness_db:.1f} dB. "
            "Raise --taps or --max-boost, or lower --rate or narrow --band."
        )
    response = MeasuredResponse(
        method=options.method,
        delay_s=pair.delay_samples / rate_hz,
        drift_ppm=round(1e6 * pair.drift, 2),
        transmission_loss=_compute_octave_losses(frequency_hz, transfer, coherence, min_coherence),
        inverse=inverse,
        path=Transfer(
            frequency_hz=_to_rounded_tuple(frequency_hz[is_measured]),
            gain_db=_to_rounded_tuple(20 * np.log10(np.abs(transfer[is_measured]))),
            phase_deg=_to_rounded_tuple(np.degrees(np.unwrap(np.angle(transfer[is_measured])))),
            coherence=_to_rounded_tuple(coherence[is_measured]),
        ),
    )
    return Identification(response, frequency_hz, transfer, coherence, min_coherence)


def _prepare_samples(audio: Audio, name: str, rate_hz: float) -> F64:
    duration_s = audio.samples.size / audio.rate_hz
    min_duration_s = _MIN_SEGMENT_SAMPLES * _MIN_SEGMENT_COUNT / rate_hz
    if not min_duration_s <= duration_s <= MAX_DURATION_S:
        raise InputError(
            f"The {name} lasts {duration_s:.3g} s, and must last from {min_duration_s:.2g} to "
            f"{MAX_DURATION_S:g} s. About 30 s of noise or sweeps works well."
        )
    if not np.ptp(audio.samples):
        raise InputError(f"The {name} is silent. Check the file and its channel.")
    clipped_fraction = np.mean(np.abs(audio.samples) >= 0.9999 * np.abs(audio.samples).max())
    if name == "recording" and clipped_fraction > 0.02:
        warn_input(
            f"{100 * clipped_fraction:.0f} % of the recording's samples are at its peak value. If it clipped, the gain "
            "is underestimated: record it again at a lower level."
        )
    samples: F64 = audio.samples - audio.samples.mean()
    if audio.rate_hz != rate_hz:
        samples = soxr.resample(samples, audio.rate_hz, rate_hz, "VHQ")
    return samples


def _select_inverse_band(
    band_hz: tuple[float, float], rate_hz: float, frequency_hz: F64, is_measured: NDArray[np.bool_]
) -> tuple[float, float]:
    """Return the part of `band_hz` that was measured and that an FIR at `rate_hz` can represent."""
    measured_hz = frequency_hz[is_measured]
    low_hz = max(band_hz[0], float(measured_hz[0]))
    high_hz = min(band_hz[1], float(measured_hz[-1]), _USABLE_RATE_FRACTION * rate_hz)
    range_message = (
        f"The path was measured from {measured_hz[0]:.4g} to {measured_hz[-1]:.4g} Hz, and an FIR at "
        f"{rate_hz:g} Hz covers up to {_USABLE_RATE_FRACTION * rate_hz:g} Hz"
    )
    if high_hz < low_hz + 1:
        raise InputError(f"{range_message}: --band {band_hz[0]:g} {band_hz[1]:g} is outside that range. Change --band.")
    if (low_hz, high_hz) != band_hz:
        warn_input(f"{range_message}, so the inverse is for {low_hz:.4g} to {high_hz:.4g} Hz.")
    measured_in_band = is_measured[(frequency_hz >= low_hz) & (frequency_hz <= high_hz)]
    if measured_in_band.size and measured_in_band.mean() < 0.8:
        warn_input(
            f"The coherence is too low in {100 * (1 - measured_in_band.mean()):.0f} % of the inverse's band, "
            "where the path is interpolated. Record for longer, or louder."
        )
    return low_hz, high_hz


def _compute_octave_losses(
    frequency_hz: F64, transfer: C128, coherence: F64, min_coherence: float
) -> tuple[BandLoss, ...]:
    losses = []
    for centre_hz in _OCTAVES_HZ:
        in_octave = np.abs(np.log2(frequency_hz / centre_hz)) <= 0.5
        if in_octave.any() and frequency_hz[0] <= centre_hz <= frequency_hz[-1] / 1.2:
            is_measured = in_octave & (coherence >= min_coherence)
            loss_db = None
            if is_measured.sum() >= 0.75 * in_octave.sum():
                loss_db = round(-10 * math.log10(np.mean(np.abs(transfer[is_measured]) ** 2)), 2)
            mean_coherence = round(float(coherence[in_octave].mean()), 3)
            losses.append(BandLoss(centre_hz=centre_hz, loss_db=loss_db, coherence=mean_coherence))
    return tuple(losses)


def _to_rounded_tuple(values: F64) -> tuple[float, ...]:
    return tuple(np.round(values, 4).tolist())
