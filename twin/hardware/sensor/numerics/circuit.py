"""Small-signal nodal analysis of resistors, capacitors and op-amps."""

import math

import numpy as np
import scipy

from twin.core.arrays import C128, F64

GROUND = -1
_FOUR_KT_J = 4 * 1.380649e-23 * 298.15
_MAX_NODES = 48
# Frequencies are scaled by this, and each equation by its largest term, to condition the eigenvalue problem.
_SCALE_RAD_S = 1000.0


class Circuit:
    """The equations (G + sC) v = e of a network that a voltage source drives at node 0.

    Each node has one equation: Kirchhoff's current law, or the equation of the source or op-amp that drives it.
    `GROUND` is the bias voltage, which is a small-signal ground.
    """

    def __init__(self) -> None:
        # The last row and column belong to GROUND and are never solved for.
        self._g = np.zeros((_MAX_NODES + 1, _MAX_NODES + 1))
        self._c = np.zeros_like(self._g)
        self._node_count = 1
        self._noisy_resistors: list[tuple[int, int, float]] = []
        self._opamps: list[tuple[int, int, int, float]] = []
        self.output = 0

    def add_node(self) -> int:
        self._node_count += 1
        return self._node_count - 1

    def add_resistor(self, a: int, b: int, ohm: float, *, noisy: bool = True) -> None:
        _add_admittance(self._g, a, b, 1 / ohm)
        if noisy:
            self._noisy_resistors.append((a, b, ohm))

    def add_capacitor(self, a: int, b: int, nanofarad: float) -> None:
        _add_admittance(self._c, a, b, nanofarad * 1e-9)

    def add_opamp(self, plus: int, minus: int, out: int, bandwidth_hz: float) -> None:
        """Add an op-amp whose open-loop gain is `bandwidth_hz` / jf."""
        self._opamps.append((plus, minus, out, bandwidth_hz))

    def compute_response(self, frequency_hz: F64) -> C128:
        """Return the complex voltage gain from the source to `output` at `frequency_hz`."""
        return self._solve_adjoint(frequency_hz)[:, 0]

    def compute_noise_v2_hz(self, frequency_hz: F64, opamp_v2_hz: F64) -> F64:
        """Return the output's noise density from the resistors and the op-amps' input noise."""
        sensitivity = self._solve_adjoint(frequency_hz)
        density = np.zeros(frequency_hz.size)
        for _, _, out, _ in self._opamps:
            density += np.abs(sensitivity[:, out]) ** 2 * opamp_v2_hz
        per_ampere = np.pad(sensitivity, ((0, 0), (0, 1)))
        per_ampere[:, self._list_driven_nodes()] = 0
        for a, b, ohm in self._noisy_resistors:
            density += np.abs(per_ampere[:, a] - per_ampere[:, b]) ** 2 * _FOUR_KT_J / ohm
        return density

    def compute_roots_rad_s(self) -> tuple[C128, C128]:
        """Return the finite zeros and poles of the response."""
        g, c = self._build_matrices()
        # Cramer's rule: the numerator is the minor without the source's row and output's column.
        minor = np.ix_(np.arange(1, self._node_count), np.delete(np.arange(self._node_count), self.output))
        return _compute_roots(g[minor], c[minor]), _compute_roots(g, c)

    def _list_driven_nodes(self) -> list[int]:
        return [0, *(out for _, _, out, _ in self._opamps)]

    def _build_matrices(self) -> tuple[F64, F64]:
        g, c = self._g.copy(), self._c.copy()
        g[self._list_driven_nodes()] = c[self._list_driven_nodes()] = 0
        g[0, 0] = 1
        for plus, minus, out, bandwidth_hz in self._opamps:
            g[out, plus] += 1
            g[out, minus] -= 1
            c[out, out] = -1 / (2 * math.pi * bandwidth_hz)
        return g[: self._node_count, : self._node_count], c[: self._node_count, : self._node_count]

    def _solve_adjoint(self, frequency_hz: F64) -> C128:
        """Return the output's sensitivity to the right-hand side of each equation, by solving the adjoint system."""
        g, c = self._build_matrices()
        transposed = g.T + 2j * np.pi * frequency_hz[:, None, None] * c.T
        unit = np.zeros((frequency_hz.size, self._node_count, 1))
        unit[:, self.output] = 1
        return np.asarray(np.linalg.solve(transposed, unit)[:, :, 0], np.complex128)


def _add_admittance(matrix: F64, a: int, b: int, admittance: float) -> None:
    matrix[a, a] += admittance
    matrix[b, b] += admittance
    matrix[a, b] -= admittance
    matrix[b, a] -= admittance


def _compute_roots(g: F64, c: F64) -> C128:
    if not g.size:
        return np.zeros(0, np.complex128)
    c = c * _SCALE_RAD_S
    row_scale = np.maximum(np.abs(g).max(axis=1), np.abs(c).max(axis=1))[:, None]
    roots: C128 = scipy.linalg.eigvals(g / row_scale, -c / row_scale)
    return roots[np.isfinite(roots)] * _SCALE_RAD_S
