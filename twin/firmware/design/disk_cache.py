"""A disk cache for filter designs, because importing `scipy.signal` takes longer than a short simulation."""

import io
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from hashlib import sha256
from pathlib import Path

import numpy as np
import scipy

from twin.core.arrays import F64
from twin.core.cache import get_cache_directory, write_cache_file

_SLOT_COUNT = 1024
"""The cache is direct-mapped: a design overwrites the entry in its slot, so a sweep cannot fill the disk."""


def cache_on_disk[**Arguments](design: Callable[Arguments, F64]) -> Callable[Arguments, F64]:
    """Cache the results of `design`, a pure function of this package whose arguments are arrays, numbers or strings."""

    @wraps(design)
    def load_or_compute(*args: Arguments.args, **kwargs: Arguments.kwargs) -> F64:
        values = [argument.tolist() if isinstance(argument, np.ndarray) else argument for argument in args]
        key = sha256(_compute_version_hash() + repr((design.__qualname__, values, kwargs)).encode()).digest()
        path = get_cache_directory("filters") / str(int.from_bytes(key) % _SLOT_COUNT)
        with suppress(OSError):
            entry = path.read_bytes()
            checksum, content = entry[: len(key)], entry[len(key) :]
            if checksum == sha256(key + content).digest():  # A mismatch means a slot collision or a corrupt file.
                return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
        coefficients, buffer = design(*args, **kwargs), io.BytesIO()
        np.save(buffer, coefficients)
        with suppress(OSError):
            write_cache_file(path, sha256(key + buffer.getvalue()).digest() + buffer.getvalue())
        return coefficients

    return load_or_compute


@cache
def _compute_version_hash() -> bytes:
    """Return a hash of this package's source and the NumPy and SciPy versions, which invalidates stale entries."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return sha256(b"".join(sources) + f"{np.__version__} {scipy.__version__}".encode()).digest()
