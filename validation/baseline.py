"""The benchmark baseline: a minimal script on SimPy, SciPy and liblc3, with no hardware models.

It simulates a DMA, one task and a radio, with the block sizes and timings of `stm32u5-lc3`.
"""

from collections import deque
from collections.abc import Generator
from typing import Any

import lc3
import numpy as np
import simpy
from scipy import signal

_RATE_HZ, _BLOCK_SAMPLES, _FRAME_BYTES = 16_000, 160, 40
_BLOCK_US, _FILTER_US, _ENCODE_US = 10_000, 210, 3_190
_RADIO_ASLEEP_US, _RADIO_AWAKE_US = 14_400, 600

Process = Generator[simpy.Event, Any]


class BaselineSimulation:
    """The constructor does the setup, so that the benchmark times only `run`."""

    def __init__(self, duration_s: int, with_signal: bool) -> None:
        self._duration_s, self._with_signal = duration_s, with_signal
        shape = (duration_s * _RATE_HZ // _BLOCK_SAMPLES, _BLOCK_SAMPLES)
        self._blocks = 0.1 * np.random.default_rng(0).standard_normal(shape)
        self._sections = signal.butter(8, 400, fs=_RATE_HZ, output="sos")
        self._encoder = lc3.Encoder(_BLOCK_US, _RATE_HZ)
        self._decoder = lc3.Decoder(_BLOCK_US, _RATE_HZ)
        self._env = simpy.Environment()
        self._ready_blocks = simpy.Store(self._env)
        self._frames: deque[bytes] = deque()

    def run(self) -> None:
        for process in (self._run_dma(), self._run_task(), self._run_radio()):
            self._env.process(process)
        self._env.run(self._duration_s * 1_000_000)

    def _run_dma(self) -> Process:
        env, ready_blocks = self._env, self._ready_blocks
        for block in self._blocks:
            yield env.timeout(_BLOCK_US)
            ready_blocks.put(block)

    def _run_task(self) -> Process:
        env, ready_blocks, frames = self._env, self._ready_blocks, self._frames
        filter_state, frame = np.zeros((len(self._sections), 2)), b""
        while True:
            block = yield ready_blocks.get()
            yield env.timeout(_FILTER_US)
            if self._with_signal:
                block, filter_state = signal.sosfilt(self._sections, block, zi=filter_state)
                pcm = (32767 * block).astype(np.int16)
                frame = self._encoder.encode(pcm.tobytes(), _FRAME_BYTES, bit_depth=16)
            yield env.timeout(_ENCODE_US)
            frames.append(frame)

    def _run_radio(self) -> Process:
        env, frames = self._env, self._frames
        while True:
            yield env.timeout(_RADIO_ASLEEP_US)
            yield env.timeout(_RADIO_AWAKE_US)
            while self._with_signal and frames:
                self._decoder.decode(frames.popleft(), bit_depth=16)
            frames.clear()


def run_timeouts(count: int) -> None:
    """Run one SimPy process that yields `count` timeouts."""
    env = simpy.Environment()

    def yield_timeouts() -> Process:
        for _ in range(count):
            yield env.timeout(1)

    env.process(yield_timeouts())
    env.run()
