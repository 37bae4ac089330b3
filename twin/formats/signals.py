"""Recordings that are decoded into memory: PhysioNet's WFDB records, and M4A and similar containers."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twin.core.arrays import F32, F64
from twin.core.errors import InputError, import_optional
from twin.core.files import register_input
from twin.core.text import open_input, warn_input

MAX_DECODED_SAMPLES = 2**28

_SOUND_NAME = re.compile(r"pcg|phono|sound|audio|mic|steth", re.IGNORECASE)
_RECORD_LINE = re.compile(rb"(?:\s*#.*\n)*\s*[\w-]+(?:/\d+)? +\d+(?: +\d\S*)*\s*\n")
_WFDB_BITS = {"80": 8, "508": 8, "212": 12, "310": 10, "311": 10, "24": 24, "524": 24, "32": 32}


@dataclass(frozen=True)
class Signals:
    """Channels as fractions of full scale. `default_channel` is the index of the one whose name suggests audio."""

    channels: list[F32] | list[F64]
    rates_hz: list[float]
    names: tuple[str, ...] = ()
    default_channel: int | None = None


def find_wfdb_header(path: Path, head: bytes) -> Path | None:
    """Return the header's path if `path` is the header or a signal file of a WFDB record."""
    if path.suffix.lower() == ".hea" and _RECORD_LINE.match(head):
        return path
    header = path.with_suffix(".hea")
    if path.suffix.lower() in (".dat", ".mat") and header.is_file():
        with open_input(header) as file:
            return header if path.name.encode() in file.read(65536) else None
    return None


def read_wfdb(header: Path) -> Signals:
    wfdb = import_optional("wfdb", "wfdb", f"Reading the WFDB record {header}")
    try:
        # wfdb cannot mistake an absolute path for a URL.
        record = wfdb.read_record(header.absolute().with_suffix(""), layout="expanded")
        descriptions = list(record.metadata.channels)
    except FileNotFoundError as error:
        raise InputError(
            f"{header} names the signal file {Path(error.filename or str(error)).name}, which is "
            "not in its directory. Copy all files of the record."
        ) from error
    except Exception as error:  # wfdb has no exception type for a corrupt record.
        raise InputError(f"Cannot read the WFDB record {header}: {error}. Copy all of its files again.") from error
    channels = []
    for description, physical_values in zip(descriptions, record.signals.values, strict=True):
        file_name = description.storage.file_name or header.name
        register_input(header.with_name(file_name))
        bits = _WFDB_BITS.get(description.storage.format, 16)
        values = physical_values * (description.logical.adc_gain or 1) / 2 ** (bits - 1)
        if file_name.lower().endswith(".wav"):
            # WFDB reserves the lowest code for a gap. In a WAV file it is a clipped sample.
            values = np.nan_to_num(values, nan=-1.0)
        channels.append(values / 2 ** math.ceil(math.log2(np.nanmax(np.abs(values), initial=1))))
    names = tuple(description.logical.name or "" for description in descriptions)
    audio_index = next((index for index, name in enumerate(names) if _SOUND_NAME.search(name)), None)
    rates_hz = [float(record.metadata.fs * count) for count in record.signals.samples_per_frame]
    return Signals(channels, rates_hz, names, audio_index)


def interpolate_gaps(samples: F64, rate_hz: float, path: Path) -> F64:
    """Interpolate linearly across the NaN samples, which the recorder marked as missing."""
    is_missing = np.isnan(samples)
    if not is_missing.any():
        return samples
    if is_missing.all():
        raise InputError(f"{path}: every sample of that signal is marked invalid. Choose another.")
    warn_input(
        f"{path}: {np.count_nonzero(is_missing):,} sample(s) are marked invalid, the first at "
        f"{np.argmax(is_missing) / rate_hz:.3f} s. They were linearly interpolated."
    )
    indexes = np.arange(samples.size)
    return np.asarray(np.interp(indexes, indexes[~is_missing], samples[~is_missing]))


def detect_media_format(head: bytes) -> str | None:
    """Return FFmpeg's name for the container, if it is one that phones and browsers record."""
    if head[4:8] == b"ftyp":
        return "mp4"
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        return "matroska"
    if head.startswith(b"#!AMR"):
        return "amr"
    # The ADTS signature has only 14 bits, so require a second frame at the declared offset.
    frame_bytes = int.from_bytes(head[3:6]) >> 5 & 0x1FFF
    is_adts = head[:2] in (b"\xff\xf1", b"\xff\xf9") and frame_bytes > 7
    return "aac" if is_adts and head[frame_bytes : frame_bytes + 3] == head[:3] else None


def read_media(path: Path, container_format: str) -> Signals:
    av = import_optional("av", "m4a", f"Reading {path}")
    blocks, rate_hz, declared_s, sample_count = [], 0, None, 0
    try:
        # A fixed format stops FFmpeg from treating the file as a playlist and opening other files.
        with open_input(path) as file, av.open(file, format=container_format) as container:
            if not container.streams.audio:
                raise InputError(f"{path} has no sound track. Check that it is the right file.")
            stream, resampler = container.streams.audio[0], av.AudioResampler(format="fltp")
            if container_format == "mp4" and stream.duration:
                declared_s = float(stream.duration * stream.time_base)
            for frame in container.decode(stream):
                for resampled in resampler.resample(frame):
                    blocks.append(resampled.to_ndarray())
                    rate_hz, sample_count = resampled.sample_rate, sample_count + blocks[-1].size
                if sample_count > MAX_DECODED_SAMPLES:
                    raise InputError(
                        f"{path} is over the limit of {MAX_DECODED_SAMPLES:,} samples for its "
                        "format. Split it, or convert it to WAV."
                    )
    except InputError:
        raise
    except (av.FFmpegError, ValueError) as error:
        if not blocks:
            raise InputError(
                f"Cannot read {path}: it is unfinished or damaged "
                f"({getattr(error, 'strerror', error)}). Export it again from the recorder."
            ) from error
        declared_s = math.inf
    if not blocks:
        raise InputError(f"{path} has a header and no sound. Record or copy it again.")
    samples = np.hstack(blocks)
    decoded_s = samples.shape[1] / rate_hz
    if declared_s is not None and declared_s > decoded_s + 0.25:
        warn_input(f"{path} is truncated or damaged. Its first {decoded_s:.3f} s were recovered.")
    # The last frame is padded to the codec's length.
    samples = samples[:, : round(min(declared_s or decoded_s, decoded_s) * rate_hz)]
    return Signals(list(samples), [float(rate_hz)] * len(samples))
