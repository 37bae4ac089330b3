"""An audio file looped into an infinite signal."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from twin.acoustics.blocks import BLOCK_SAMPLES, Blocks, resample
from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.formats.audio import AudioReader

CHUNK_FRAMES = 1 << 16
LOOP_FADE_S = 0.02


class LoopedRecording:
    """One channel of an audio file, with its DC offset removed, because sound pressure has none.

    The constructor reads the file once to find its mean and peak. Only one iterator from `iter_looped`
    may be in use at a time.
    """

    def __init__(self, path: Path, channel: int | None = None, rate_hz: float | None = None):
        self._reader = AudioReader(path, channel, rate_hz)
        self._path = path
        try:
            self._compute_statistics()
        except BaseException:
            self.close()
            raise

    def _compute_statistics(self) -> None:
        frame_count, sample_sum, min_sample, max_sample = 0, 0.0, np.inf, -np.inf
        for chunk in self._iter_chunks():
            frame_count, sample_sum = frame_count + chunk.size, sample_sum + float(chunk.sum())
            min_sample, max_sample = min(min_sample, float(chunk.min())), max(max_sample, float(chunk.max()))
        self._mean = sample_sum / frame_count if max_sample > min_sample else min_sample
        self._frame_count = frame_count
        self.duration_s = frame_count / self._reader.rate_hz
        self.peak = max(max_sample - self._mean, self._mean - min_sample)

    def _iter_chunks(self) -> Iterator[F64]:
        self._reader.rewind()
        chunk = self._reader.read(CHUNK_FRAMES)
        if not chunk.size:
            raise InputError(f"{self._path} contains no samples. Choose another recording.")
        while chunk.size:
            yield chunk
            chunk = self._reader.read(CHUNK_FRAMES)

    def iter_looped(self, rate_hz: float, gain: float = 1.0) -> Blocks:
        """Return the file looped indefinitely, resampled to `rate_hz` and multiplied by `gain`."""
        return resample(self._iter_passes(gain), self._reader.rate_hz, rate_hz)

    def _iter_passes(self, gain: float) -> Blocks:
        last_sample = 0.0
        for chunk in self._iter_chunks():
            last_sample = chunk[-1]
            yield (chunk - self._mean) * gain
        while self._frame_count > CHUNK_FRAMES:
            yield from self._iter_repeated_pass(last_sample, gain)
        # A short file is cached in memory and tiled into long blocks.
        pass_count = 1 + BLOCK_SAMPLES // self._frame_count
        block = np.tile(np.concatenate([*self._iter_repeated_pass(last_sample, gain)]), pass_count)
        while True:
            yield block.copy()

    def _iter_repeated_pass(self, last_sample: float, gain: float) -> Blocks:
        """Yield one repetition, fading out the discontinuity from `last_sample` to avoid a click."""
        for index, chunk in enumerate(self._iter_chunks()):
            samples = chunk - self._mean
            if index == 0:
                # A step within the signal's normal sample-to-sample range is not faded.
                max_step = np.abs(np.diff(chunk[:64])).max(initial=0)
                step = last_sample - chunk[0]
                fade_samples = min(chunk.size, round(LOOP_FADE_S * self._reader.rate_hz))
                fade = np.cos(np.linspace(0, np.pi / 2, fade_samples)) ** 2
                samples[:fade_samples] += fade * (step if abs(step) > 1.5 * max_step else 0)
            yield samples * gain

    def close(self) -> None:
        self._reader.close()
