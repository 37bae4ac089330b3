"""CMSIS-DSP as an oracle, built from its C sources with IEEE arithmetic.

The `cmsisdsp` Python package compiles with `-ffast-math`, which changes the last bits of float32 results. Its source
distribution contains the library, so this module compiles that instead, and calls it through ctypes.
"""

import ctypes
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

VERSION = "1.10.3"
FILTERS = (
    *(f"biquad_cascade_{structure}" for structure in ("df1_f32", "df2T_f32", "df1_q31", "df1_q15")),
    *(f"fir_{structure}" for structure in ("f32", "q31", "q15", "decimate_f32")),
    "lms_f32",
    "lms_norm_f32",
)
DTYPES = {"f32": np.float32, "q31": np.int32, "q15": np.int16}

_CONVERSIONS = ("float_to_q31", "float_to_q15", "q31_to_float", "q15_to_float")
_INSTANCE_BYTES = 256
"""Larger than the instance struct of every filter in `FILTERS`."""
_LIBRARY_FILE = "libcmsis.so"

type Argument = int | float | NDArray[Any]


class CmsisDsp:
    """The compiled library. The first use of `cache_directory` downloads and builds it there, with pip and gcc."""

    def __init__(self, cache_directory: Path) -> None:
        self.directory = cache_directory / f"cmsisdsp-{VERSION}"
        if not self.directory.is_dir():
            _install_library(self.directory)
        self._library = ctypes.CDLL(str(self.directory / _LIBRARY_FILE))

    def call(self, name: str, *arguments: Argument) -> None:
        """Call `arm_NAME`. An array is passed as a pointer, and a float as float32."""
        self._library[f"arm_{name}"](*map(_to_c_argument, arguments))

    def create_instance(self, name: str, *init_arguments: Argument) -> NDArray[np.uint8]:
        """Return the initialised struct of filter `name`. It points into the arrays among `init_arguments`."""
        instance = np.zeros(_INSTANCE_BYTES, np.uint8)
        self.call(_get_init_name(name), instance, *init_arguments)
        return instance

    def convert(self, name: str, samples: NDArray[Any]) -> NDArray[Any]:
        """Return `samples` through a conversion such as `float_to_q15`."""
        converted = np.zeros(samples.size, DTYPES.get(name.rpartition("_")[2], np.float32))
        self.call(name, samples, converted, samples.size)
        return converted


def list_compiler_flags(directory: Path) -> list[str]:
    """Return the flags with which gcc compiles the sources in `directory` for the host."""
    return ["-D__GNUC_PYTHON__", *(f"-isystem{directory / name}" for name in ("Include", "PrivateInclude"))]


def list_sources(directory: Path) -> list[Path]:
    """Return the C files in `directory` that define `FILTERS`, their init functions and the conversions."""
    filters = sorted({*FILTERS, *map(_get_init_name, FILTERS)})
    return [
        *(directory / f"Source/FilteringFunctions/arm_{name}.c" for name in filters),
        *(directory / f"Source/SupportFunctions/arm_{name}.c" for name in _CONVERSIONS),
    ]


def _get_init_name(filter_name: str) -> str:
    family, _, number_format = filter_name.rpartition("_")
    return f"{family}_init_{number_format}"


def _to_c_argument(value: Argument) -> object:
    if isinstance(value, np.ndarray):
        return np.ctypeslib.as_ctypes(value)
    return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int(value)


def _install_library(directory: Path) -> None:
    with tempfile.TemporaryDirectory(dir=directory.parent) as temp_directory:
        download = ["download", "-q", "--no-deps", "--no-binary", "cmsisdsp", "-d", temp_directory]
        subprocess.run([sys.executable, "-m", "pip", *download, f"cmsisdsp=={VERSION}"], check=True)
        build_directory = Path(temp_directory, directory.name)
        with tarfile.open(f"{build_directory}.tar.gz") as archive:
            archive.extractall(temp_directory)
        flags = ["-shared", "-fPIC", "-O2", "-ffp-contract=off", *list_compiler_flags(build_directory)]
        subprocess.run(
            ["gcc", *flags, *list_sources(build_directory), "-o", build_directory / _LIBRARY_FILE], check=True
        )
        with suppress(OSError):  # Another test worker installed it first.
            build_directory.rename(directory)
