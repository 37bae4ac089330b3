"""Input signals for testing an export, and the twin's reference outputs for them."""

import math
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray

from twin.acoustics.scene import Scene
from twin.core.arrays import F32, U8
from twin.core.errors import InputError
from twin.core.random import RandomStreams
from twin.core.text import warn_input
from twin.firmware.dsp.adaptive import AdaptiveFilter
from twin.firmware.dsp.fir import Fir
from twin.firmware.plan import AudioPlan, DeviceSpec
from twin.formats.audio import read_audio
from twin.hardware.capture.block_tracker import CapturedBlock
from twin.hardware.capture.sampler import Sampler
from twin.hardware.sensor.chain import compute_analog_rate_hz
from twin.hardware.sensor.sensor import Sensor
from twin.scenario import Scenario

FULL_SCALE = 2**15
_MIN_GOLDEN_SAMPLES = 256
_RELATIVE_TOLERANCE = 1e-3
_MAX_INJECTED_SAMPLES = 2**23


@dataclass(frozen=True)
class DspOutputs:
    """The filtered samples and encoded payloads, one row per block. `payloads` is None for a codec library."""

    filtered: F32
    payloads: U8 | None


@dataclass(frozen=True)
class GoldenVectors:
    blocks: int
    tolerance: float
    arrays: dict[str, NDArray[Any]]


def get_codec_library(device: DeviceSpec) -> str | None:
    """Return the codec library that the user's project must link, or None if the encoder's source is exported."""
    return {"liblc3": "liblc3", "opus": "libopus"}.get(device.codec.kind)


def compute_reference_outputs(plan: AudioPlan, blocks: F32, encode: bool) -> DspOutputs:
    """Reset the twin's stages and encoder, and process `blocks`, indexed by (block, microphone, sample)."""
    plan.chain.reset()
    filtered = np.array([plan.chain.process(first, second) for first, second in blocks])
    if not encode:
        return DspOutputs(filtered, None)
    encoder = plan.codec.create_encoder()
    payloads = np.frombuffer(b"".join(map(encoder.encode, filtered)), np.uint8)
    return DspOutputs(filtered, payloads.reshape(len(blocks), -1))


def capture_blocks(scenario: Scenario, plan: AudioPlan, block_count: int) -> F32:
    """Return the first `block_count` blocks after the microphone's start-up, sampled without loss or jitter.

    The start-up samples are skipped: they are zeros, which test nothing and halve the cycles of soft float.
    """
    microphone, capture, streams = scenario.microphone, scenario.capture, RandomStreams(scenario.seed)
    assert microphone is not None
    scene_specs = scenario.source, scenario.path, scenario.interference
    rate_hz, block_samples = compute_analog_rate_hz(microphone, capture.rate_hz), plan.block_samples
    blocks = np.zeros((block_count, 2, block_samples), np.float32)
    startup_ms = microphone.compute_startup_ms(capture.rate_hz, capture.pdm_clock_hz)
    startup_blocks = math.ceil(startup_ms / 1000 / plan.block_s) if microphone.digital else 0
    with closing(Scene(*scene_specs, rate_hz, streams, microphone.second)) as scene:
        sensor_specs = microphone, scenario.frontend, scenario.adc, capture.rate_hz
        sensor = Sensor(*sensor_specs, scene, streams, readout=capture.readout)
        sampler = Sampler(sensor, capture, block_samples, (startup_blocks + block_count) * plan.block_s, streams, False)
        for index in range(block_count):
            sampler.fill(block := CapturedBlock(startup_blocks + index, 0, 0, 0))
            blocks[index, 0] = block.samples
            if block.second_samples is not None:
                blocks[index, 1] = block.second_samples
    return blocks


def generate_test_signal(block_count: int, block_samples: int) -> NDArray[np.int16]:
    """Return a reproducible integer test signal at about -20 dBFS, indexed by (block, microphone, sample).

    The first channel is a slow triangle wave, independent noise, and the second channel's noise delayed by one sample.
    """
    sample_count = block_count * block_samples
    independent_noise, shared_noise = np.random.RandomState(1).randint(-1024, 1025, (2, sample_count), dtype=np.int32)
    triangle = 32 * np.abs(np.arange(sample_count) % 200 - 100) - 1600
    first_channel = triangle + independent_noise // 2 + np.roll(shared_noise, 1)
    return (
        np.stack([first_channel, shared_noise]).reshape(2, block_count, block_samples).swapaxes(0, 1).astype(np.int16)
    )


def generate_golden_vectors(plan: AudioPlan, encode: bool) -> GoldenVectors:
    """Return the self-test's vectors, long enough that every tap and delay line affects the output."""
    chain, block_samples = plan.chain, plan.block_samples
    total_delay_samples = 0
    for stage in chain.stages.values():
        delay_samples = stage.tap_count if isinstance(stage, Fir | AdaptiveFilter) else 0
        if isinstance(stage, AdaptiveFilter):
            delay_samples += max(stage.input_delay_samples, stage.reference_delay_samples)
        total_delay_samples += delay_samples * block_samples // stage.context.block_samples
    block_count = max(2, math.ceil((total_delay_samples + _MIN_GOLDEN_SAMPLES) / block_samples))
    words = generate_test_signal(block_count, block_samples)
    outputs = compute_reference_outputs(plan, (words / FULL_SCALE).astype(np.float32), encode)
    arrays: dict[str, NDArray[Any]] = {"input": words[:, 0]}
    if chain.uses_second_microphone:
        arrays["second"] = words[:, 1]
    arrays["filtered"] = outputs.filtered
    if outputs.payloads is not None:
        arrays["payload"] = outputs.payloads
    return GoldenVectors(block_count, _RELATIVE_TOLERANCE * float(np.abs(outputs.filtered).max()), arrays)


def load_injected_recording(recording: Path, scenario: Scenario, block_samples: int) -> NDArray[np.int16]:
    """Return `recording` as 16-bit words at the capture rate, unscaled and zero-padded to complete blocks."""
    audio, rate_hz = read_audio(recording), scenario.capture.rate_hz
    if (sample_count := round(audio.samples.size * rate_hz / audio.rate_hz)) > _MAX_INJECTED_SAMPLES:
        raise InputError(
            f"{recording} is {sample_count:,} samples at {rate_hz} Hz, over the limit of {_MAX_INJECTED_SAMPLES:,}. "
            f"Trim it to {_MAX_INJECTED_SAMPLES // rate_hz} s or less."
        )
    codes = np.rint(soxr.resample(audio.samples, audio.rate_hz, rate_hz) * FULL_SCALE)
    if clipped_count := np.count_nonzero(np.abs(codes) > FULL_SCALE):
        warn_input(f"{recording}: {clipped_count:,} samples were over full scale, and are saturated.")
    if 2 * codes.size > (flash_bytes := scenario.mcu.flash_bytes):
        warn_input(
            f"{recording} takes {2 * codes.size:,} bytes, and the MCU has {flash_bytes:,} of "
            f"flash. Trim it to well under {flash_bytes / 2 / rate_hz:.1f} s."
        )
    padding_samples = -codes.size % block_samples if codes.size else block_samples
    return np.pad(codes.clip(-FULL_SCALE, FULL_SCALE - 1), (0, padding_samples)).astype(np.int16)
