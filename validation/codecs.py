"""Compares `lc3-like` with liblc3 on recordings, and provides codec oracles for the tests."""

import io
import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import soxr

from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.path import PathSpec
from twin.acoustics.rhythm import HeartSpec
from twin.acoustics.scene import Scene
from twin.core.arrays import F32, F64
from twin.core.errors import import_optional
from twin.core.random import RandomStreams
from twin.firmware.codec import AdpcmSpec, Codec, Lc3LikeSpec, Liblc3Spec
from twin.firmware.codec.adpcm import HEADER_BYTES
from validation.row import Row

RATE_HZ = 16_000
PEAK = 0.3
SNR_TOLERANCE_DB = 3
FLAT_16_KBPS = Lc3LikeSpec(bitrate_kbps=16, noise_shaping="flat")


BAND_LIMITED_MISS_REASON = (
    "Sound recorded at 4 kHz leaves LC3 no upper band to spend bits on, so flat shaping cannot "
    "make up for half the bitrate."
)
TONAL_MISS_REASON = (
    "On these very low sounds, a few frames in which the pitch postfilter engages decide the SNR, "
    "and lc3-like does not engage it in the same frames as LC3."
)
# Name, directory, a stride that selects about 20 recordings, and the miss reasons of the perceptual and flat rows.
DATASETS = (
    ("a sample of PASCAL A", "pascal_a", 2, "", ""),
    ("a sample of PASCAL B", "pascal_b", 8, "", BAND_LIMITED_MISS_REASON),
    ("a sample of CirCor", "circor2022", 12, "", BAND_LIMITED_MISS_REASON),
    ("a sample of PhysioNet 2016", "physionet2016", 25, TONAL_MISS_REASON, ""),
)

FramedCodecSpec = Lc3LikeSpec | Liblc3Spec


def encode_and_decode(codec: Codec, sound: F32, lost_indexes: Sequence[int] = ()) -> tuple[F64, F64]:
    """Return the input and the decoded output, time-aligned. The blocks at `lost_indexes` are dropped in transit."""
    blocks = sound[: sound.size - sound.size % codec.block_samples].reshape(-1, codec.block_samples)
    encoder = codec.create_encoder()
    payloads: list[bytes | None] = [encoder.encode(block) for block in blocks]
    for index in lost_indexes:
        payloads[index] = None
    decoded = codec.create_decoder().decode(payloads)[codec.delay_samples :]
    return sound[: decoded.size].astype(np.float64), decoded.astype(np.float64)


def compute_snr_db(sound: F64, decoded: F64) -> float:
    return 10 * math.log10(np.sum(sound**2) / np.sum((sound - decoded) ** 2))


def build_lc3_codec(spec: FramedCodecSpec, frame_count: int = 1) -> Codec:
    return spec.build(RATE_HZ, frame_count * round(RATE_HZ * spec.frame_ms / 1000))


def measure_mean_snr_db(spec: FramedCodecSpec, sounds: Sequence[F32]) -> float:
    return float(np.mean([compute_snr_db(*encode_and_decode(build_lc3_codec(spec, 10), sound)) for sound in sounds]))


def _resample_and_normalize(sound: F64, rate_hz: float) -> F32:
    resampled = soxr.resample(sound, rate_hz, RATE_HZ)
    scaled: F32 = (PEAK * resampled / np.abs(resampled).max()).astype(np.float32)
    return scaled


def synthesize_hearts() -> list[F32]:
    """Return three hearts, two of them with a murmur, with white noise 60 dB below the peak."""
    hearts = []
    for seed, murmur in enumerate(("none", "aortic-stenosis", "mitral-regurgitation")):
        spec = HeartSpec.model_validate({"murmur": murmur})
        scene = Scene(spec, PathSpec(), InterferenceSpec(), RATE_HZ, RandomStreams(seed))
        sound = _resample_and_normalize(scene.read(6 * RATE_HZ).skin_pa, RATE_HZ)
        floor = np.random.default_rng(seed).normal(0, PEAK / 1000, sound.size)
        hearts.append((sound + floor).astype(np.float32))
    return hearts


def _load_recordings(directory: Path, stride: int) -> list[F32]:
    """Return the first 4 s of every `stride`-th recording, skipping artifacts and recordings of 3 s or less."""
    paths = [path for path in sorted(directory.rglob("*.wav")) if "artifact" not in path.name]
    recordings = (soundfile.read(path) for path in paths[::stride])
    return [
        _resample_and_normalize(samples[: 4 * rate_hz], rate_hz)
        for samples, rate_hz in recordings
        if samples.size > 3 * rate_hz
    ]


def _build_perceptual_row(name: str, sounds: Sequence[F32], miss_reason: str) -> Row:
    """The noise shaping was tuned against liblc3's SNR, so this is a calibration row."""
    return Row(
        f"lc3-like, perceptual: mean SNR at 32 kbit/s, {name}",
        "liblc3",
        measure_mean_snr_db(Liblc3Spec(), sounds),
        measure_mean_snr_db(Lc3LikeSpec(), sounds),
        "dB",
        "calibration",
        tolerance=SNR_TOLERANCE_DB,
        miss_reason=miss_reason,
    )


def _build_flat_row(name: str, sounds: Sequence[F32], miss_reason: str = "") -> Row:
    return Row(
        f"lc3-like, flat: mean SNR at 16 kbit/s, {name}",
        "liblc3 at 32 kbit/s",
        (measure_mean_snr_db(Liblc3Spec(), sounds), math.inf),
        measure_mean_snr_db(FLAT_16_KBPS, sounds),
        "dB",
        "calibration",
        miss_reason=miss_reason,
    )


def count_adpcm_mismatches(codes: F64) -> tuple[int, int]:
    """Count the nibbles and the decoded samples that differ from libsndfile's, for 4088 16-bit `codes`.

    libsndfile stores the first sample of its 4089-sample block in the header, and packs the earlier code in the low
    nibble.
    """
    file = io.BytesIO()
    soundfile.write(file, np.append(0, codes).astype(np.int16), 44100, "IMA_ADPCM", format="WAV")
    expected = np.frombuffer(file.getvalue().partition(b"data")[2][8:2052], np.uint8)
    codec = AdpcmSpec().build(44100, 56)
    encoder = codec.create_encoder()
    frames = [encoder.encode(row) for row in (codes / 32768).astype(np.float32).reshape(-1, 56)]
    actual = np.frombuffer(b"".join(frame[HEADER_BYTES:] for frame in frames), np.uint8)
    expected_samples = soundfile.read(io.BytesIO(file.getvalue()))[0][1:4089]
    nibble_mismatches = np.sum(actual >> 4 != expected & 15) + np.sum(actual & 15 != expected >> 4)
    return int(nibble_mismatches), int(np.sum(codec.create_decoder().decode(frames) != expected_samples))


def build_dataset_rows(data_directory: Path) -> list[Row]:
    rows = []
    for name, directory_name, stride, perceptual_miss, flat_miss in DATASETS:
        sounds = _load_recordings(data_directory / directory_name, stride)
        rows += [_build_perceptual_row(name, sounds, perceptual_miss), _build_flat_row(name, sounds, flat_miss)]
    return rows


def measure_lc3_speedup() -> float:
    """Return how many times faster than lc3py `lc3-like` encodes and decodes, frame by frame."""
    lc3 = import_optional("lc3", "lc3", "The codec benchmark")
    blocks = list(synthesize_hearts()[1].reshape(-1, 160))
    codes = [np.round(32767 * block).astype("<i2").tobytes() for block in blocks]
    codec = build_lc3_codec(Lc3LikeSpec())

    def run_lc3_like() -> None:
        encoder, decoder = codec.create_encoder(), codec.create_decoder()
        for block in blocks:
            decoder.decode([encoder.encode(block)])

    def run_liblc3() -> None:
        encoder, decoder = lc3.Encoder(10_000, RATE_HZ), lc3.Decoder(10_000, RATE_HZ)
        for block in codes:
            decoder.decode(encoder.encode(block, codec.frame_bytes, bit_depth=16), bit_depth=16)

    best_s = {run_lc3_like: math.inf, run_liblc3: math.inf}
    for run_codec in 7 * [run_lc3_like, run_liblc3]:
        start_s = time.process_time()
        for _ in range(3):
            run_codec()
        best_s[run_codec] = min(best_s[run_codec], time.process_time() - start_s)
    return best_s[run_liblc3] / best_s[run_lc3_like]
