"""Second-order sections in SciPy's format: rows of b0, b1, b2, 1, a1, a2, with the feedback subtracted."""

import numpy as np
import scipy

from twin.core.arrays import C128, F64
from twin.firmware.design.disk_cache import cache_on_disk

MAX_IMPULSE_SAMPLES = 2**19


def compute_poles(sections: F64) -> C128:
    """Return the two poles of each section."""
    a1, a2 = sections[:, 4:5], sections[:, 5:6]
    root = np.sqrt((a1 * a1 - 4 * a2).astype(np.complex128))
    return np.asarray((np.array([1, -1]) * root - a1) / 2, dtype=np.complex128)


def compute_pole_radii(sections: F64) -> F64:
    return np.asarray(np.abs(compute_poles(sections)).max(axis=1), dtype=np.float64)


def find_unstable_sections(sections: F64) -> list[int]:
    """Return the indexes of the sections on or outside the stability triangle. The test is exact on the boundary."""
    a1, a2 = sections[:, 4], sections[:, 5]
    return np.flatnonzero((a2 >= 1) | (np.abs(a1) >= 1 + a2)).tolist()


def stabilize_sections(sections: F64) -> F64:
    """Reflect the poles of unstable sections into the unit circle, preserving the magnitude response."""
    stable_sections = sections.copy()
    for index in find_unstable_sections(sections):
        pole_pair = compute_poles(sections)[index]
        radii = np.maximum(np.abs(pole_pair), 1.0)
        stable_sections[index, :3] /= radii.prod()
        stable_sections[index, 3:] = np.poly(pole_pair / radii**2 * (1 - 1e-6)).real
    return stable_sections


def build_angle_grid(sections: F64) -> F64:
    """Return angular frequencies from 0 to pi, with extra points around each pole to resolve narrow resonances."""
    all_poles = compute_poles(sections).reshape(-1, 1)
    offsets = np.geomspace(0.05, 30, 16)
    widths = np.maximum(np.abs(1 - np.abs(all_poles)), 1e-9)
    pole_angles = np.abs(np.angle(all_poles)) + widths * np.concatenate((-offsets, [0], offsets))
    angles = np.concatenate((np.linspace(0, np.pi, 513), np.geomspace(1e-4, 1, 128), pole_angles.ravel()))
    return np.unique(angles[(angles >= 0) & (angles <= np.pi)])


def evaluate_polynomials(rows: F64, angles: F64) -> C128:
    """Evaluate each row of three coefficients as a polynomial in exp(-j * angle), at each of `angles`."""
    return np.asarray(rows @ np.exp(-1j * np.outer(np.arange(3), angles)), dtype=np.complex128)


def compute_section_responses(sections: F64, angles: F64) -> C128:
    """Return the frequency response of each section at `angles`, one row per section."""
    return evaluate_polynomials(sections[:, :3], angles) / evaluate_polynomials(sections[:, 3:], angles)


def compute_peak_gains(sections: F64, angles: F64) -> F64:
    """Return the maximum sinusoidal gain from the cascade's input to each section's output."""
    cumulative_responses = np.cumprod(compute_section_responses(sections, angles), axis=0)
    return np.asarray(np.abs(cumulative_responses).max(axis=1), dtype=np.float64)


@cache_on_disk
def compute_worst_case_gains(sections: F64) -> F64:
    """Return the maximum gain to each section's output for any input: the L1 norm of the impulse response."""
    decay_samples = 30 / max(1 - compute_pole_radii(sections).max(), 1e-9)
    impulse = scipy.signal.unit_impulse(int(min(decay_samples + 8 * len(sections), MAX_IMPULSE_SAMPLES)))
    l1_norms = []
    for section in sections:
        impulse = scipy.signal.lfilter(section[:3], section[3:], impulse)
        l1_norms.append(np.abs(impulse).sum())
    return np.maximum(l1_norms, compute_peak_gains(sections, build_angle_grid(sections)))


def scale_sections(sections: F64, angles: F64) -> F64:
    """Distribute the gain so that the peak gain to every section's output but the last is 1."""
    peaks = compute_peak_gains(sections, angles)
    if not peaks.all():
        return sections
    peaks[-1] = 1.0
    scaled_sections = sections.copy()
    scaled_sections[:, :3] *= (np.concatenate(([1.0], peaks[:-1])) / peaks)[:, None]
    return scaled_sections
