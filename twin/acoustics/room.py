"""Room impulse responses, from pyroomacoustics' image-source model."""

import math
from functools import lru_cache

import numpy as np

from twin.acoustics.blocks import Fir
from twin.acoustics.interference import Point

SPEED_OF_SOUND_M_S = 343.0
MAX_ORDER = 80


@lru_cache(maxsize=128)
def compute_room_fir(size_m: Point, reverberation_s: float, source_m: Point, listener_m: Point, rate_hz: int) -> Fir:
    """Return the impulse response from `source_m` to `listener_m`, including the propagation delay."""
    import pyroomacoustics

    length_m, width_m, height_m = size_m
    surface_m2 = 2 * (length_m * width_m + length_m * height_m + width_m * height_m)
    free_path_m = 4 * math.prod(size_m) / surface_m2
    # Eyring: a ray loses 60 dB over the reflections that occur within the reverberation time.
    reflection_count = reverberation_s * SPEED_OF_SOUND_M_S / free_path_m
    absorption = 1 - 1e-6 ** (1 / reflection_count) if reflection_count > 0.1 else 1.0
    room = pyroomacoustics.ShoeBox(
        size_m,
        fs=rate_hz,
        materials=pyroomacoustics.Material(float(absorption)),
        max_order=min(math.ceil(reflection_count), MAX_ORDER),
    )
    room.add_source(source_m)
    room.add_microphone(listener_m)
    # With several threads, the summation order would make the rounding depend on the host.
    thread_count = pyroomacoustics.constants.get("num_threads")
    pyroomacoustics.constants.set("num_threads", 1)
    try:
        room.compute_rir()
    finally:
        pyroomacoustics.constants.set("num_threads", thread_count)
    taps = np.asarray(room.rir[0][0], np.float64)
    return Fir(taps, pyroomacoustics.constants.get("frac_delay_length") // 2)
