"""The output file of `twin identify`: a measured path and its inverse FIR."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from twin.core.arrays import C128, F64
from twin.core.errors import InputError
from twin.core.files import write_text
from twin.core.text import read_text

RESPONSE_FORMAT_VERSION = 1
MAX_RESPONSE_BYTES = 64 * 2**20

Method = Literal["cross-spectra", "division", "rls"]
_Decibels = Annotated[float, Field(ge=-400, le=400)]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Transfer(_Record):
    """The transfer function at the frequencies with sufficient coherence. `phase_deg` excludes the delay."""

    frequency_hz: tuple[Annotated[float, Field(ge=0)], ...] = Field(min_length=2)
    gain_db: tuple[_Decibels, ...]
    phase_deg: tuple[float, ...]
    coherence: tuple[Annotated[float, Field(ge=0, le=1)], ...]

    @model_validator(mode="after")
    def _validate_columns(self) -> Self:
        if len({len(column) for _, column in self}) > 1:
            raise ValueError("frequency_hz, gain_db, phase_deg and coherence differ in length")
        if any(previous_hz >= next_hz for previous_hz, next_hz in pairwise(self.frequency_hz)):
            raise ValueError("frequency_hz is not strictly increasing")
        return self


class Inverse(_Record):
    """An FIR with `taps` in time order. Cascaded with the path, it is flat to ± `flatness_db` over `band_hz`."""

    rate_hz: float = Field(gt=0)
    band_hz: tuple[float, float]
    delay_samples: int
    flatness_db: float
    peak_gain_db: float
    taps: tuple[float, ...] = Field(min_length=1)


class BandLoss(_Record):
    """The transmission loss of one octave; `loss_db` is None if the coherence is too low."""

    centre_hz: float
    loss_db: float | None
    coherence: float


class MeasuredResponse(_Record):
    """The stored result of one path identification."""

    format_version: int = RESPONSE_FORMAT_VERSION
    method: Method
    delay_s: float
    drift_ppm: float
    transmission_loss: tuple[BandLoss, ...]
    inverse: Inverse
    path: Transfer

    @property
    def rate_hz(self) -> float:
        """The sample rate that the inverse is made for."""
        return self.inverse.rate_hz

    @property
    def inverse_taps(self) -> F64:
        return np.array(self.inverse.taps)

    @property
    def frequency_hz(self) -> F64:
        return np.array(self.path.frequency_hz)

    @property
    def transfer(self) -> C128:
        gain = 10 ** (np.array(self.path.gain_db) / 20)
        return np.asarray(gain * np.exp(1j * np.radians(self.path.phase_deg)), np.complex128)

    def save(self, path: Path) -> None:
        write_text(path, self.model_dump_json(indent=1) + "\n")


class _Version(BaseModel):
    format_version: int


def load_response(path: Path) -> MeasuredResponse:
    text = read_text(path, MAX_RESPONSE_BYTES)
    try:
        version = _Version.model_validate_json(text).format_version
        if version == RESPONSE_FORMAT_VERSION:
            return MeasuredResponse.model_validate_json(text)
    except ValidationError as error:
        first_error = error.errors()[0]
        location = ".".join(map(str, first_error["loc"])) or "the file"
        raise InputError(
            f"{path} is not a response from `twin identify` ({location}: "
            f"{first_error['msg'].removeprefix('Value error, ')}). Regenerate it with that command."
        ) from error
    raise InputError(
        f"{path} has format_version {version}, and this release reads {RESPONSE_FORMAT_VERSION}. "
        "Upgrade stethoscope-twin, or regenerate the file with `twin identify`."
    )
