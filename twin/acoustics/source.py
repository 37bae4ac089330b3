"""Signal sources: a synthetic heart or lungs, a recording or a test signal."""

import math
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from twin.acoustics import blocks
from twin.acoustics.levels import DB_SPL_LIMITS, to_pascals
from twin.acoustics.lung import LungSpec
from twin.acoustics.rhythm import PEAK_SOURCE, HeartSpec
from twin.core.arrays import F64
from twin.core.random import RandomStreams
from twin.core.spec import Spec, declare_sourced_field
from twin.formats.audio import AudioReader
from twin.formats.log_timing import MAX_RATE_HZ

Color = Literal["white", "pink", "brown"]
TissueMode = Literal["none", "difference", "full"]

_FADE_START_FRACTION = 0.48  # of the sample rate
_TISSUE_DESCRIPTION = (
    "Chest-wall filtering of the source: none (the signal enters at the skin), the difference between "
    "this wall and an average one, or the full wall."
)


class RecordingSpec(Spec):
    """An audio file, repeated if the run is longer."""

    kind: Literal["recording"] = Field(default="recording", description="An audio file.")
    file: str = Field(min_length=1, description="Path of the audio file.")
    channel: int | None = Field(default=None, ge=1, le=1024, description="Channel of `file`, counted from 1.")
    rate_hz: float | None = Field(
        default=None, ge=100, le=MAX_RATE_HZ, description="Sample rate of `file`, if the file specifies none."
    )
    peak_db_spl: float = declare_sourced_field(
        100.0, "assumed", PEAK_SOURCE, "Level assigned to the file's peak sample.", **DB_SPL_LIMITS
    )
    full_scale_db_spl: float | None = Field(
        default=None,
        description="For a calibrated file, the peak level of a full-scale sample. It overrides `peak_db_spl`.",
        **DB_SPL_LIMITS,
    )
    tissue: TissueMode = Field(default="none", description=_TISSUE_DESCRIPTION)


class _TestSignal(Spec):
    level_db_spl: float = Field(default=94.0, description="RMS level at the start of the path.", **DB_SPL_LIMITS)
    tissue: TissueMode = Field(default="full", description=_TISSUE_DESCRIPTION)


class ToneSpec(_TestSignal):
    """A sinusoidal test signal."""

    kind: Literal["tone"] = Field(default="tone", description="A sinusoidal test signal.")
    frequency_hz: float = Field(default=100.0, ge=0.1, le=100_000, description="Frequency of the tone.")

    @property
    def max_frequency_hz(self) -> float:
        return self.frequency_hz


class NoiseSpec(_TestSignal):
    """Gaussian noise."""

    kind: Literal["noise"] = Field(default="noise", description="Gaussian noise.")
    color: Color = Field(default="white", description="Noise spectrum: flat, or -3 or -6 dB per octave from 20 Hz.")


class SweepSpec(_TestSignal):
    """A logarithmic sweep, repeated."""

    kind: Literal["sweep"] = Field(default="sweep", description="A logarithmic sweep, repeated.")
    start_hz: float = Field(default=10.0, ge=0.1, le=100_000, description="Start frequency of the sweep.")
    stop_hz: float = Field(default=2000.0, ge=0.1, le=100_000, description="Stop frequency of the sweep.")
    period_s: float = Field(default=5.0, ge=0.01, le=3600, description="Duration of one sweep.")

    @property
    def max_frequency_hz(self) -> float:
        return max(self.start_hz, self.stop_hz)

    @model_validator(mode="after")
    def _validate_frequency_range(self) -> Self:
        if self.start_hz == self.stop_hz:
            raise ValueError(
                f"start_hz and stop_hz are both {self.start_hz:g}, so nothing is swept. "
                'Change one, or use kind = "tone".'
            )
        return self


class SilenceSpec(Spec):
    """No source signal, to measure the noise and the interference alone."""

    kind: Literal["silence"] = Field(default="silence", description="No source signal.")


SourceSpec = Annotated[
    HeartSpec | LungSpec | RecordingSpec | ToneSpec | NoiseSpec | SweepSpec | SilenceSpec, Field(discriminator="kind")
]


def read_source_duration_s(spec: SourceSpec) -> float | None:
    """Return the duration of a recording, or None for the other sources, which are infinite."""
    if not isinstance(spec, RecordingSpec):
        return None
    with closing(AudioReader(Path(spec.file), spec.channel, spec.rate_hz)) as reader:
        return reader.frames / reader.rate_hz


def generate_colored_noise(rng: np.random.Generator, color: Color, rate_hz: float) -> blocks.Blocks:
    """Return noise of RMS 1."""
    if color == "white":
        return blocks.generate_white_noise(rng)
    exponent = 0.5 if color == "pink" else 1.0

    def compute_gain(frequency_hz: F64) -> F64:
        return np.asarray(np.minimum(frequency_hz / 20, 1) ** 2 / np.maximum(frequency_hz, 20) ** exponent)

    return blocks.generate_shaped_noise(rng, compute_gain, rate_hz)


def generate_test_signal(spec: ToneSpec | NoiseSpec | SweepSpec, rate_hz: int, streams: RandomStreams) -> blocks.Blocks:
    """Return a test signal in pascals."""
    rms_pa = to_pascals(spec.level_db_spl)
    if isinstance(spec, NoiseSpec):
        return blocks.apply_gain(
            generate_colored_noise(streams.create_generator("source"), spec.color, rate_hz), rms_pa
        )
    block_samples = blocks.BLOCK_SAMPLES
    times_s = ((block_start + np.arange(block_samples)) / rate_hz for block_start in count(0, block_samples))
    return (math.sqrt(2) * rms_pa * _generate_sine(spec, block_times_s, rate_hz) for block_times_s in times_s)


def _generate_sine(spec: ToneSpec | SweepSpec, times_s: F64, rate_hz: int) -> F64:
    """Return the waveform at `times_s`, muted above Nyquist so that only a modelled converter can alias."""
    waveform: F64 = np.sin(2 * np.pi * _compute_phase_cycles(spec, times_s))
    if spec.max_frequency_hz <= rate_hz / 2:
        return waveform
    if isinstance(spec, ToneSpec):
        return np.zeros(waveform.size)
    frequency_hz = spec.start_hz * (spec.stop_hz / spec.start_hz) ** (times_s / spec.period_s % 1)
    waveform *= np.interp(frequency_hz / rate_hz, (_FADE_START_FRACTION, 0.5), (1, 0))
    return waveform


def _compute_phase_cycles(spec: ToneSpec | SweepSpec, times_s: F64) -> F64:
    if isinstance(spec, ToneSpec):
        return spec.frequency_hz * times_s
    log_ratio = math.log(spec.stop_hz / spec.start_hz)
    completed_sweeps, progress = np.divmod(times_s / spec.period_s, 1)
    # Counting the finished sweeps' cycles keeps the phase continuous at each restart.
    normalized_cycles: F64 = completed_sweeps * math.expm1(log_ratio) + np.expm1(log_ratio * progress)
    return spec.start_hz * spec.period_s / log_ratio * normalized_cycles
