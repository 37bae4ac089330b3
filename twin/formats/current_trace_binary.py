"""Binary current traces: the Power Profiler's `.ppk2` and Joulescope's `.jls`."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from twin.core.errors import InputError, import_optional
from twin.formats.current_trace_table import TraceChunk

ZIP_MAGIC = b"PK\x03\x04"
JLS_MAGIC = b"jlsfmt"
_CHUNK_SAMPLES = 1 << 18
_PPK2_SAMPLE = np.dtype([("current_ua", "<f4"), ("pins", ">u2")])
_PPK2_VERSION = 2
_MAX_METADATA_BYTES = 1 << 20


def iter_ppk2_samples(path: Path, file: BinaryIO) -> Iterator[TraceChunk]:
    """Yield the samples of the archive's `session.raw`, at the rate in its `metadata.json`."""
    try:
        with zipfile.ZipFile(file) as archive:
            if not {"session.raw", "metadata.json"} <= set(archive.namelist()):
                raise InputError(
                    f"{path} is an archive, and not the Power Profiler's. Unpack it, or export the trace as CSV."
                )
            with archive.open("metadata.json") as member:
                rate_hz = _parse_ppk2_rate_hz(path, member.read(_MAX_METADATA_BYTES))
            total_count, read_count = archive.getinfo("session.raw").file_size // _PPK2_SAMPLE.itemsize, 0
            with archive.open("session.raw") as member:
                while raw_bytes := member.read(_CHUNK_SAMPLES * _PPK2_SAMPLE.itemsize):
                    rows = np.frombuffer(raw_bytes, _PPK2_SAMPLE, len(raw_bytes) // _PPK2_SAMPLE.itemsize)
                    time_s = (read_count + np.arange(len(rows))) / rate_hz
                    read_count += len(rows)
                    current_ma = rows["current_ua"].astype(np.float64) / 1000
                    yield TraceChunk(time_s, current_ma, None, read_count / max(1, total_count))
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or truncated ({error}). Save it again.") from None


def _parse_ppk2_rate_hz(path: Path, text: bytes) -> float:
    try:
        metadata = json.loads(text)
        version, rate_hz = metadata["formatVersion"], float(metadata["metadata"]["samplesPerSecond"])
    except ValueError, KeyError, TypeError:
        version, rate_hz = None, 0.0
    if version != _PPK2_VERSION or not 0 < rate_hz < 1e9:
        raise InputError(
            f"{path}: metadata.json is not of format version {_PPK2_VERSION} with a sample rate. "
            "Open the file in the Power Profiler, and export it as CSV."
        )
    return rate_hz


def iter_jls_samples(path: Path) -> Iterator[TraceChunk]:
    """Yield the first signal in amperes, with the first in volts where that covers the same samples."""
    pyjls = import_optional("pyjls", "joulescope", "Reading a .jls file")
    try:
        with pyjls.Reader(str(path)) as reader:
            signals = [signal for signal in reader.signals.values() if signal.sample_rate and signal.length]
            current = next((signal for signal in signals if signal.units == "A"), None)
            if current is None:
                raise InputError(f"{path} has no signal in amperes. Record the current too.")
            voltage = next((signal for signal in signals if signal.units == "V"), None)
            for start in range(0, current.length, _CHUNK_SAMPLES):
                count = min(_CHUNK_SAMPLES, current.length - start)
                voltage_v = None
                if voltage and start + count <= voltage.length:
                    voltage_v = reader.fsr(voltage.signal_id, start, count).astype(np.float64)
                time_s = (start + np.arange(count)) / current.sample_rate
                current_ma = 1000 * reader.fsr(current.signal_id, start, count).astype(np.float64)
                yield TraceChunk(time_s, current_ma, voltage_v, (start + count) / current.length)
    except RuntimeError as error:
        raise InputError(f"{path} is damaged or truncated ({error}). Save it again.") from None
