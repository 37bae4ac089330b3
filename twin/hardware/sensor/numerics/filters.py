"""Streaming digital filters that match analog transfer functions in gain and phase."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twin.core.arrays import C128, F64, I64
from twin.core.jit import kernel, subroutine

FITTED_BAND_RATIO = 0.4  # of the simulation's rate
STOP_BAND_DB = 60.0
_TOLERANCE = 1e-3
_FIT_POINTS = 100
_FIT_TAPS = (1, 7, 15, 23, 35, 65)


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """A linear analog system. Roots far above the band may be omitted."""

    response: Callable[[F64], C128]
    zeros_rad_s: tuple[complex, ...] = ()
    poles_rad_s: tuple[complex, ...] = ()

    def __mul__(self, other: TransferFunction) -> TransferFunction:
        return TransferFunction(
            lambda frequency_hz: self.response(frequency_hz) * other.response(frequency_hz),
            self.zeros_rad_s + other.zeros_rad_s,
            self.poles_rad_s + other.poles_rad_s,
        )

    def evaluate(self, frequency_hz: float) -> complex:
        return complex(self.response(np.array([frequency_hz]))[0])


def make_gain(gain: float) -> TransferFunction:
    return TransferFunction(lambda frequency_hz: np.full(frequency_hz.shape, gain, np.complex128))


def make_highpass(corner_hz: float) -> TransferFunction:
    """Return a first-order high-pass, or unity gain if `corner_hz` is 0."""
    if not corner_hz:
        return make_gain(1)
    pole = -2 * math.pi * corner_hz
    return TransferFunction(lambda hz: np.asarray(1j * hz / (1j * hz + corner_hz)), (0,), (pole,))


def make_lowpass(corner_hz: float) -> TransferFunction:
    """Return a second-order Butterworth low-pass."""

    def compute_response(frequency_hz: F64) -> C128:
        s = 1j * frequency_hz / corner_hz
        return np.asarray(1 / (s * s + math.sqrt(2) * s + 1), np.complex128)

    pole = math.sqrt(2) * math.pi * corner_hz * (-1 + 1j)
    return TransferFunction(compute_response, (), (pole, pole.conjugate()))


@dataclass(frozen=True, eq=False)
class FilterDesign:
    """Sections (b1, b2, a1, a2, with b0 = a0 = 1), then an FIR centred on its middle tap."""

    sections: F64
    taps: F64

    @property
    def lag_samples(self) -> int:
        """The output's delay in samples, which the caller compensates."""
        return self.taps.size // 2


def design_filter(transfer: TransferFunction, rate_hz: float) -> FilterDesign:
    """Return a filter within 0.1 % of `transfer` up to 0.4 times `rate_hz`.

    The bilinear transform has errors of decibels at the frequencies that alias. Instead each root maps to
    z = exp(sT), and the shortest sufficient FIR corrects the remaining smooth error.
    """
    numerators = _compute_quadratic_factors(transfer.zeros_rad_s, rate_hz)
    denominators = _compute_quadratic_factors(transfer.poles_rad_s, rate_hz)
    sections = np.zeros((max(len(numerators), len(denominators)), 4))
    sections[: len(numerators), :2] = numerators
    sections[: len(denominators), 2:] = denominators

    normalized_frequency = (np.arange(_FIT_POINTS) + 0.5) * (0.5 / _FIT_POINTS)
    unit_delay = np.exp(-2j * np.pi * normalized_frequency)
    residual = transfer.response(normalized_frequency * rate_hz)
    for b1, b2, a1, a2 in sections:
        residual = residual * (1 + unit_delay * (a1 + unit_delay * a2)) / (1 + unit_delay * (b1 + unit_delay * b2))
    is_in_band = normalized_frequency < FITTED_BAND_RATIO + 0.005
    # Above the fitted band, a small weight only keeps the gain bounded.
    weight = np.where(is_in_band, 1, 1e-3) / np.abs(residual)
    target = weight * residual
    for tap_count in _FIT_TAPS:
        basis = weight[:, None] * unit_delay[:, None] ** (np.arange(tap_count) - tap_count // 2)
        taps = np.linalg.lstsq(np.vstack([basis.real, basis.imag]), np.concatenate([target.real, target.imag]))[0]
        if np.abs(basis @ taps - target)[is_in_band].max() < _TOLERANCE:
            break
    return FilterDesign(sections, taps)


def _compute_quadratic_factors(roots_rad_s: tuple[complex, ...], rate_hz: float) -> F64:
    """Return (c1, c2) of the factors 1 + c1/z + c2/z² for the roots below Nyquist."""
    roots = np.array(roots_rad_s, np.complex128) / rate_hz
    roots = np.exp(roots[np.abs(roots) < np.pi])
    real = np.sort(roots[roots.imag == 0].real)
    pairs = np.append(real, np.zeros(real.size % 2)).reshape(-1, 2)
    factors = [(-first_root - second_root, first_root * second_root) for first_root, second_root in pairs]
    factors += [(-2 * root.real, abs(root) ** 2) for root in roots[roots.imag > 0]]
    return np.array(factors).reshape(-1, 2)


def design_decimation_taps(passband_hz: float, stopband_hz: float, rate_hz: float) -> F64:
    """Return the linear-phase low-pass of a sigma-delta converter, by Kaiser's formulas."""
    width = 2 * np.pi * (stopband_hz - passband_hz) / rate_hz
    half_length = math.ceil((STOP_BAND_DB - 7.95) / (2.285 * width) / 2)
    offsets = np.arange(-half_length, half_length + 1)
    window = np.kaiser(offsets.size, 0.1102 * (STOP_BAND_DB - 8.7))
    taps: F64 = np.sinc(offsets * (passband_hz + stopband_hz) / rate_hz) * window
    return taps / float(taps.sum())


class Filter:
    """A stateful cascade of `FilterDesign`s. The output is bit-identical for any chunking of the input."""

    def __init__(self, *designs: FilterDesign):
        self.lag_samples: int = sum(design.lag_samples for design in designs)
        self._sizes = np.array([(len(design.sections), design.taps.size) for design in designs])
        sections = np.concatenate([design.sections for design in designs])
        self._sections = np.hstack([sections, np.zeros_like(sections)])
        reversed_taps = np.concatenate([design.taps[::-1] for design in designs])
        self._firs = np.array([reversed_taps, np.zeros_like(reversed_taps)])
        self._work_buffer = np.empty(0)

    def process(self, samples: F64, out: F64 | None = None) -> F64:
        if out is None:
            out = np.empty(samples.size)
        if self._work_buffer.size < (required_size := samples.size + self._firs.shape[1]):
            self._work_buffer = np.empty(required_size)
        _run_designs(self._sizes, self._sections, self._firs, samples, self._work_buffer, out)
        return out


@kernel
def _run_designs(sizes: I64, sections: F64, firs: F64, samples: F64, work: F64, out: F64) -> None:
    """Filter `samples` into `out`. `sizes` has (sections, taps) per design; `firs` has rows of taps and history."""
    section = tap = 0
    for index in range(len(sizes)):
        section_count, tap_count = sizes[index]
        history = firs[1, tap : tap + tap_count - 1]
        new_samples = work[history.size : history.size + out.size]
        _copy(history, work)
        if index:
            _copy(out, new_samples)
        else:
            _copy(samples, new_samples)
        _run_sections(sections[section : section + section_count], new_samples)
        for n in range(out.size):
            out[n] = 0
        _add_fir(firs[0, tap : tap + tap_count], work, out)
        _copy(work[out.size : out.size + history.size], history)
        section, tap = section + section_count, tap + tap_count


@subroutine
def _copy(samples: F64, out: F64) -> None:
    """Copy `samples` to `out`. A slice assignment is several times slower, as it must allow for overlap."""
    for n in range(samples.size):
        out[n] = samples[n]


@subroutine
def _run_sections(sections: F64, samples: F64) -> None:
    """Filter in place, in direct form I. A row is a section's coefficients and then its state."""
    for row in sections:
        b1, b2, a1, a2, x1, x2, y1, y2 = row
        for n in range(samples.size):
            x = samples[n]
            # The 1e-100 term prevents decay into subnormal numbers, which are very slow.
            y = (x + b1 * x1 + b2 * x2 + 1e-100 - a2 * y2) - a1 * y1
            x1, x2, y1, y2 = x, x1, y, y1
            samples[n] = y
        row[4], row[5], row[6], row[7] = x1, x2, y1, y2


@subroutine
def _add_fir(reversed_taps: F64, samples: F64, out: F64) -> None:
    """Add the FIR output to `out`, four taps at a time in cache-sized tiles, which vectorises without fastmath."""
    unrolled_tap_count = reversed_taps.size // 4 * 4
    for start in range(0, out.size, 1024):
        tile = out[start : start + 1024]
        for k in range(0, unrolled_tap_count, 4):
            h0, h1, h2, h3 = reversed_taps[k : k + 4]
            x = samples[start + k :]
            for n in range(tile.size):
                tile[n] += (h0 * x[n] + h1 * x[n + 1]) + (h2 * x[n + 2] + h3 * x[n + 3])
        for k in range(unrolled_tap_count, reversed_taps.size):
            tap, x = reversed_taps[k], samples[start + k :]
            for n in range(tile.size):
                tile[n] += tap * x[n]
