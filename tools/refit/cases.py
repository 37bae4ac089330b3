"""The stages and codecs, in a range of sizes, that the cost tables are fitted to."""

import math
from collections.abc import Callable
from typing import Any

from twin.core.arrays import F32
from twin.export import vectors
from twin.export.sources import Sources
from twin.scenario import load

Table = dict[str, Any]
_WARM_UP_SAMPLES = 96


def _make_biquad_factory(structure: str) -> Callable[[int], Table]:
    return lambda n: {"kind": "biquad", "structure": structure, "order": 2 * n, "lowpass_hz": 2000}


def _make_fir_factory(structure: str) -> Callable[[int], Table]:
    return lambda n: {"kind": "fir", "structure": structure, "length": 14 * n + 1, "lowpass_hz": 2500}


def _make_adaptive_factory(taps: int, **keys: Any) -> Callable[[int], Table]:
    return lambda n: {"length": taps * n + 2, **keys}


STAGES: dict[str, Callable[[int], Table]] = {
    **{f"biquad_{s}": _make_biquad_factory(s) for s in ("df1_f32", "df2T_f32", "df2_f32", "df1_q31", "df1_q15")},
    **{f"fir_{s}": _make_fir_factory(s) for s in ("f32", "q31", "q15")},
    "decimator": lambda n: {"kind": "decimator", "factor": 2 << n % 3, "length": 14 * n + 1},
    "gain": lambda n: {"kind": "gain", "gain_db": n},
    "dc_blocker": lambda n: {"kind": "dc-blocker", "highpass_hz": 5 * n},
    "agc": lambda n: {"kind": "agc", "attack_ms": n},
    "lms": _make_adaptive_factory(8, kind="lms"),
    "nlms": _make_adaptive_factory(8, kind="nlms"),
    "nlms_running": _make_adaptive_factory(8, kind="nlms", energy="running"),
    **{
        f"rls_{form.replace('-', '_')}": _make_adaptive_factory(2, kind="rls", form=form)
        for form in ("safe", "textbook", "two-sided")
    },
}
"""Maps each kernel to a function from a size (1 or more) to the stage's scenario table."""

SIZES_BY_BLOCK = {8: (1, 3, 8), 32: (2, 6), 96: (1, 2)}
PLAIN_CODECS: list[tuple[int, Table]] = [
    *((size, {"kind": "pcm", "bits": bits}) for bits in (8, 16, 24, 32) for size in (16, 96)),
    *((size, {"kind": "adpcm"}) for size in (16, 96)),
]
# (rate_hz, frame_ms, bitrate_kbps, noise_shaping)
_LC3_MODES = [
    (2000, 10, 8, "flat"),
    (2000, 7.5, 8, "perceptual"),
    (3700, 10, 16, "flat"),
    (5800, 10, 16, "perceptual"),
    (4000, 10, 24, "perceptual"),
    (4000, 7.5, 12, "flat"),
    (8000, 10, 16, "perceptual"),
    (8000, 7.5, 48, "perceptual"),
    (11200, 10, 24, "flat"),
    (16000, 10, 16, "flat"),
    (16000, 10, 32, "perceptual"),
    (16000, 7.5, 96, "perceptual"),
    (24000, 10, 48, "flat"),
    (48000, 10, 64, "perceptual"),
]


def build_device_sources(stages: dict[str, Table], codec: Table, **capture: int | None) -> Sources:
    """Return the C sources of a device with two microphones, in which every stage reads the first microphone."""
    table = {
        "mcu": {"part": "stm32u545"},
        "battery": {"part": "cr2032"},
        # A microphone outputs zeros during startup, for which soft float is unrepresentatively fast.
        "microphone": {"part": "ics-43434", "second": True, "startup_ms": 0},
        "capture": capture,
        "stages": {name: {**stage, "input": "input"} for name, stage in stages.items()},
        "codec": codec,
    }
    return Sources(load(table))


def build_stage_sources(kernels: list[str], block_samples: int, sizes: tuple[int, ...]) -> Sources:
    stages = {f"{kernel}_{n}": STAGES[kernel](n) for kernel in kernels for n in sizes}
    return build_device_sources(stages, {"kind": "pcm"}, block_samples=block_samples)


def build_lc3_sources(rate_hz: int, frame_ms: float, kbps: float, shaping: str) -> Sources:
    codec = {"kind": "lc3-like", "frame_ms": frame_ms, "bitrate_kbps": kbps, "noise_shaping": shaping}
    return build_device_sources({}, codec, rate_hz=rate_hz)


def list_lc3_sources() -> list[Sources]:
    return [build_lc3_sources(*mode) for mode in _LC3_MODES]


def list_plain_codec_sources() -> list[Sources]:
    return [build_device_sources({}, codec, block_samples=size) for size, codec in PLAIN_CODECS]


def capture_warm_up_blocks(sources: Sources) -> F32:
    """Return enough blocks to fill every stage's delay line, plus two."""
    plan = sources.plan
    count = math.ceil(_WARM_UP_SAMPLES / plan.block_samples) + 2
    return vectors.capture_blocks(sources.scenario, plan, count)


def capture_heartbeat(sources: Sources) -> F32:
    """Return 1 s of heart sound, because an encoder's cycle count depends on the signal."""
    plan = sources.plan
    return vectors.capture_blocks(sources.scenario, plan, round(1 / plan.block_s))
