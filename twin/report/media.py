"""Encode figures and audio as data URIs, for embedding in a page."""

import base64
import io
import math
import re
import warnings
import wave
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import soxr

from twin.core import style
from twin.core.arrays import F32, F64

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The minimum sample rate differs between browsers, but all of them support 8 kHz.
MIN_PLAYER_RATE_HZ = 8000
MAX_PLAYER_RATE_HZ = 16_000
MAX_CLIP_S = 15.0

_SETTLING_S = 0.5
_PLAYER_PEAK = 0.89
_SILENCE_THRESHOLD = 1e-9
_MAX_SVG_BYTES = 300_000
_PIXELS_PER_IN = 105
_RASTER_DPI = 130
_MAX_HALF_WIDTH_IN = 6.0
_SVG_PATH = re.compile(rb'<path d="[^"]*"')
_EXCESS_DECIMALS = re.compile(rb"(?<=\.\d\d)\d+")


@dataclass(frozen=True)
class EmbeddedImage:
    uri: str
    width_px: int
    phone_uri: str | None


@dataclass(frozen=True)
class AudioClip:
    """An embedded audio clip. `gain_db` is the normalisation gain. For silence, `gain_db` and `uri` are None."""

    uri: str | None
    duration_s: float
    source_duration_s: float
    gain_db: float | None


def _to_data_uri(mime_type: str, content: bytes) -> str:
    return f"data:{mime_type};base64,{base64.b64encode(content).decode()}"


def _truncate_coordinates(path: re.Match[bytes]) -> bytes:
    """Truncate SVG path coordinates to two decimals. Further digits are invisible and double a waveform's size."""
    return _EXCESS_DECIMALS.sub(b"", path[0]).replace(b" \nL ", b"L")


def _render_data_uri(figure: Figure) -> str:
    svg = _SVG_PATH.sub(_truncate_coordinates, style.render_figure(figure, "svg", _RASTER_DPI))
    if len(svg) <= _MAX_SVG_BYTES:
        return _to_data_uri("image/svg+xml", svg)
    return _to_data_uri("image/png", style.render_figure(figure, "png", _RASTER_DPI))


def encode_figure(figure: Figure) -> EmbeddedImage:
    """Encode `figure`. A wide figure is also rendered at phone width, because scaled-down text would be illegible.

    Text measurement dominates rendering time, so the layout is computed once and both versions share its margins.
    That layout supports a colour bar only in inset axes.
    """
    width_in, height_in = figure.get_size_inches()
    with warnings.catch_warnings():
        # The SVG stores text as text, so the browser's fonts supply the glyphs that matplotlib's lack.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        engine = figure.get_layout_engine()
        figure.set_layout_engine("tight")
        figure.subplots_adjust()  # An earlier rendering may have moved the axes off their grid.
        figure.tight_layout(pad=0.4, h_pad=0.5, w_pad=0.5)
        uri, phone_uri = _render_data_uri(figure), None
        if width_in > _MAX_HALF_WIDTH_IN:
            _set_width(figure, style.HALF_IN[0], height_in)
            phone_uri = _render_data_uri(figure)
            _set_width(figure, width_in, height_in)
        figure.set_layout_engine(engine)
    return EmbeddedImage(uri, round(width_in * _PIXELS_PER_IN), phone_uri)


def _set_width(figure: Figure, width_in: float, height_in: float) -> None:
    margins, scale = figure.subplotpars, figure.get_figwidth() / width_in
    figure.set_size_inches(width_in, height_in)
    figure.subplots_adjust(left=scale * margins.left, right=1 - scale * (1 - margins.right))


def remove_dc_offset(samples: F32 | F64) -> F64:
    """Return `samples` with non-finite values replaced by 0, and the median subtracted."""
    finite_samples = np.nan_to_num(samples.astype(np.float64), posinf=0, neginf=0)
    return finite_samples - np.median(finite_samples) if finite_samples.size else finite_samples


def skip_settling(samples: F64, rate_hz: float) -> F64:
    """Return `samples` without the power-on transient, which may be much larger than the heart sounds."""
    return samples[min(round(_SETTLING_S * rate_hz), samples.size // 4) :]


def encode_audio_clip(
    samples: F32 | F64, rate_hz: float, max_duration_s: float = MAX_CLIP_S, max_rate_hz: int = MIN_PLAYER_RATE_HZ
) -> AudioClip:
    """Encode the first `max_duration_s` of `samples` as a peak-normalised WAV clip, at a rate that browsers support."""
    sound = remove_dc_offset(samples[: round(max_duration_s * rate_hz)])
    durations_s = sound.size / rate_hz, samples.size / rate_hz
    playback_rate_hz = min(max(round(rate_hz), MIN_PLAYER_RATE_HZ), max_rate_hz)
    if sound.size and playback_rate_hz != rate_hz:
        sound = soxr.resample(sound, rate_hz, playback_rate_hz)
    if (peak := float(np.abs(skip_settling(sound, playback_rate_hz)).max(initial=0))) < _SILENCE_THRESHOLD:
        return AudioClip(None, *durations_s, None)
    gain = _PLAYER_PEAK / peak
    content = io.BytesIO()
    with wave.open(content, "wb") as file:
        file.setparams((1, 2, playback_rate_hz, 0, "NONE", ""))
        file.writeframes(np.round(32767 * np.clip(gain * sound, -1, 1)).astype(np.int16).tobytes())
    return AudioClip(_to_data_uri("audio/wav", content.getvalue()), *durations_s, 20 * math.log10(gain))
