"""Log-mel spectra and mel-frequency cepstral coefficients, in float32 as on an MCU."""

import math
from functools import cache
from typing import Literal, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from twin.compiler.kernel import CompiledKernel
from twin.core.arrays import F32, F64
from twin.core.errors import InputError
from twin.core.spec import Spec
from twin.firmware.classifier.mfcc_kernels import compute_cepstra_frames, compute_log_mel_frames
from twin.firmware.cost import Workload

_MAX_FFT_SAMPLES = 2**16


class MfccSpec(Spec):
    """Hann-windowed frames through triangular mel filters, in dB, then an orthonormal DCT-II."""

    window_ms: float = Field(25, ge=2, le=1000, description="Duration of an analysis frame.")
    step_ms: float = Field(10, ge=1, le=1000, description="The time from one frame to the next.")
    mel_bands: int = Field(40, ge=2, le=256, description="Number of triangular mel filters.")
    coefficients: int = Field(13, ge=1, le=256, description="The number of cepstral coefficients.")
    low_hz: float = Field(20, ge=0, le=96_000, description="The lower edge of the lowest mel filter.")
    high_hz: float | None = Field(
        None, gt=0, le=96_000, description="The upper edge of the highest mel filter. Unset: half the sample rate."
    )
    mel_scale: Literal["htk", "slaney"] = Field(
        "htk", description="Mel filter convention: HTK (unit height), or Slaney (unit area, as in librosa)."
    )
    pre_emphasis: float = Field(0, ge=0, le=1, description="Pre-emphasis coefficient a in y[n] = x[n] - a x[n-1].")

    @model_validator(mode="after")
    def _validate_band_count(self) -> Self:
        if self.coefficients > self.mel_bands:
            raise ValueError(
                f"coefficients={self.coefficients} exceeds mel_bands={self.mel_bands}. "
                "Reduce coefficients or increase mel_bands."
            )
        return self


def _compute_mel_edges_hz(spec: MfccSpec, high_hz: float) -> F64:
    ends_hz = np.array([spec.low_hz, high_hz])
    if spec.mel_scale == "htk":
        low, high = np.log1p(ends_hz / 700)
        return np.asarray(700 * np.expm1(np.linspace(low, high, spec.mel_bands + 2)))
    # Slaney's scale is linear below 1 kHz (15 mel). Above that, 27 mel span a factor of 6.4.
    step = math.log(6.4) / 27
    low, high = np.minimum(ends_hz, 1000) * 0.015 + np.log(np.maximum(ends_hz / 1000, 1)) / step
    mels = np.linspace(low, high, spec.mel_bands + 2)
    return np.asarray(np.minimum(mels, 15) / 0.015 * np.exp(step * np.maximum(mels - 15, 0)))


compile_kernel = cache(CompiledKernel)


class Mfcc:
    """The MFCC tables for one sample rate. Frames start at sample 0, and an incomplete final frame is dropped."""

    def __init__(self, spec: MfccSpec, rate_hz: float):
        high_hz = spec.high_hz or rate_hz / 2
        if not spec.low_hz < high_hz <= rate_hz / 2:
            raise InputError(
                f"Mel filters from low_hz={spec.low_hz:g} to high_hz={high_hz:g} do not fit a rate "
                f"of {rate_hz:g} Hz. Keep them in that order and at or below {rate_hz / 2:g} Hz."
            )
        self.spec = spec
        self.window_samples = max(2, round(spec.window_ms * rate_hz / 1000))
        self.step_samples = max(1, round(spec.step_ms * rate_hz / 1000))
        edges_hz = _compute_mel_edges_hz(spec, high_hz)
        # The frame is zero-padded until the narrowest filter contains at least one bin.
        min_fft_samples = max(self.window_samples, rate_hz / (edges_hz[2] - edges_hz[0]) + 1)
        if min_fft_samples > _MAX_FFT_SAMPLES:
            raise InputError(
                f"window_ms={spec.window_ms:g} and mel_bands={spec.mel_bands} need an FFT of over {_MAX_FFT_SAMPLES} "
                f"points at {rate_hz:g} Hz. Shorten window_ms, use fewer mel_bands or lower the rate."
            )
        bits = math.ceil(math.log2(min_fft_samples))
        self.fft_samples: int = 2**bits
        bins_hz = np.arange(self.fft_samples // 2 + 1) * rate_hz / self.fft_samples
        low, centre, high = edges_hz[:-2, None], edges_hz[1:-1, None], edges_hz[2:, None]
        rising, falling = (bins_hz - low) / (centre - low), (high - bins_hz) / (high - centre)
        filters = np.maximum(0, np.minimum(rising, falling))
        if spec.mel_scale == "slaney":
            filters *= 2 / (high - low)
        self.filters: F32 = filters.astype(np.float32)
        starts, stops = np.searchsorted(bins_hz, np.hstack([low, high])).T
        self.spans = np.column_stack([starts, stops - starts]).astype(np.uint16).ravel()
        rows = zip(self.filters, starts, stops, strict=True)
        self.weights = np.concatenate([row[start:stop] for row, start, stop in rows])
        index = np.arange(self.fft_samples, dtype=np.int64)
        reversed_bits = [(index >> n & 1) << (bits - 1 - n) for n in range(bits)]
        self.bit_reversal = np.sum(reversed_bits, axis=0).astype(np.uint16)
        angles = 2 * np.pi * index[: self.fft_samples // 2] / self.fft_samples
        self.twiddles = np.array([np.cos(angles), np.sin(angles)], np.float32).ravel()
        self.window = np.hanning(self.window_samples + 1)[:-1].astype(np.float32)
        basis = scipy.fft.dct(np.eye(spec.mel_bands), norm="ortho", axis=0)
        self.cosines = np.ascontiguousarray(basis[: spec.coefficients], np.float32)

    def count_frames(self, sample_count: int) -> int:
        return max(0, (sample_count - self.window_samples) // self.step_samples + 1)

    def compute_log_mel(self, samples: F32 | F64) -> F32:
        """Return the log-mel spectrogram of `samples` in dB, with shape (frame, band)."""
        out = np.empty((self.count_frames(len(samples)), self.spec.mel_bands), np.float32)
        framing = len(out), self.step_samples, float(self.spec.pre_emphasis)
        tables = self.window, self.bit_reversal, self.twiddles, self.weights, self.spans
        signal, scratch = np.array(samples, np.float32), np.empty(2 * self.fft_samples, np.float32)
        compile_kernel(compute_log_mel_frames).call_unchecked(signal, *framing, *tables, scratch, out)
        return out

    def compute_cepstra(self, log_mel: F32) -> F32:
        """Return the cepstral coefficients of `log_mel`, with shape (frame, coefficient)."""
        out = np.empty((len(log_mel), self.spec.coefficients), np.float32)
        levels = np.ascontiguousarray(log_mel, np.float32).reshape(len(out), self.spec.mel_bands)
        compile_kernel(compute_cepstra_frames).call_unchecked(levels, *levels.shape, self.cosines, out.shape[1], out)
        return out

    def count_work(self, frames: int) -> Workload:
        """Return the operation counts and memory for `frames` frames of MFCCs, which are all stored in RAM."""
        fft_samples, spec = self.fft_samples, self.spec
        weight_count = self.weights.size
        terms = {
            "point": frames * fft_samples,
            "butterfly": frames * fft_samples // 2 * round(math.log2(fft_samples)),
            "product": frames * (weight_count + self.cosines.size),
            "logarithm": frames * spec.mel_bands,
        }
        ram_floats = 2 * fft_samples + self.window_samples + spec.mel_bands + frames * spec.coefficients
        table_floats = self.window_samples + self.twiddles.size + weight_count + self.cosines.size
        return Workload("mfcc", terms, 4 * ram_floats, 4 * table_floats + 2 * fft_samples + 4 * spec.mel_bands)
