"""The recursive least-squares (RLS) filter: two direct forms, and a UD-factored form that is stable in float32."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from twin.compiler.types import Array, c_int, f32, size
from twin.firmware.dsp.adaptive import AdaptiveFilter, AdaptiveSpecBase
from twin.firmware.dsp.stage import StageContext


class RlsSpec(AdaptiveSpecBase):
    """An adaptive filter that solves for the least squared error at every sample."""

    kind: Literal["rls"] = Field("rls", description="The kind of stage.")
    length: int = Field(14, ge=1, le=256, description="The number of filter taps. CPU cost is quadratic in it.")
    form: Literal["safe", "textbook", "two-sided"] = Field(
        "safe",
        description="`textbook` updates the matrix P directly, taking x'P to equal (P x)', and "
        "`two-sided` computes both; they can diverge in float32. `safe` keeps P factored and "
        "bounded.",
    )
    forgetting: float = Field(0.99999, ge=0.5, le=1, description="Forgetting factor λ; memory is 1 / (1 − λ) samples.")
    initial_covariance: float = Field(100.0, ge=1e-6, le=1e12, description="Initial diagonal of the matrix P.")
    max_covariance: float = Field(1e4, ge=1e-6, le=1e12, description="The `safe` form's bound on P's diagonal factor.")

    @model_validator(mode="after")
    def _validate_initial_covariance(self) -> Self:
        if self.form == "safe" and self.initial_covariance > self.max_covariance:
            raise ValueError(
                f"initial_covariance={self.initial_covariance:g} is above "
                f"max_covariance={self.max_covariance:g}. Raise max_covariance."
            )
        return self

    def build(self, context: StageContext) -> Rls:
        return Rls(self, context)


def _run_direct_rls(
    two_sided: bool,
    coeffs: Array[f32],
    matrix: Array[f32],
    scratch: Array[f32],
    weights: Array[f32],
    window: Array[f32],
    taps: size,
    predict: c_int,
    samples: Array[f32],
    out: Array[f32],
    count: size,
) -> None:
    """u = P x; g = u / (lambda + x'u); w += g e; P = (P - g v) / lambda, with v as u' or x'P.

    matrix[j * taps + i] is row i, column j of P. `scratch` must hold 2 * taps values.
    """
    forgetting, inverse_forgetting = coeffs[0], coeffs[1]
    u, gain = scratch, scratch[taps:]
    for n in range(count):
        x = window[n:]
        prediction = 0.0
        for k in range(taps):
            prediction += x[k] * weights[k]
        error = samples[n] - prediction
        denominator = forgetting
        for i in range(taps):
            product = 0.0
            for j in range(taps):
                product += matrix[j * taps + i] * x[j]
            u[i] = product
            denominator += x[i] * product
        for i in range(taps):
            gain[i] = u[i] / denominator
            weights[i] += gain[i] * error
        for j in range(taps):
            column, v = matrix[j * taps :], u[j]
            if two_sided:
                v = 0.0
                for i in range(taps):
                    v += x[i] * column[i]
            for i in range(taps):
                column[i] = (column[i] - gain[i] * v) * inverse_forgetting
        out[n] = prediction if predict else error


def twin_rls_textbook(
    coeffs: Array[f32],
    matrix: Array[f32],
    scratch: Array[f32],
    weights: Array[f32],
    window: Array[f32],
    taps: size,
    predict: c_int,
    samples: Array[f32],
    out: Array[f32],
    count: size,
) -> None:
    """Recursive least squares that assumes x'P = (P x)'. It can diverge in float32."""
    _run_direct_rls(False, coeffs, matrix, scratch, weights, window, taps, predict, samples, out, count)


def twin_rls_two_sided(
    coeffs: Array[f32],
    matrix: Array[f32],
    scratch: Array[f32],
    weights: Array[f32],
    window: Array[f32],
    taps: size,
    predict: c_int,
    samples: Array[f32],
    out: Array[f32],
    count: size,
) -> None:
    """Recursive least squares that computes both P x and x'P. It can diverge in float32."""
    _run_direct_rls(True, coeffs, matrix, scratch, weights, window, taps, predict, samples, out, count)


def twin_rls_safe(
    coeffs: Array[f32],
    matrix: Array[f32],
    gain: Array[f32],
    weights: Array[f32],
    window: Array[f32],
    taps: size,
    predict: c_int,
    samples: Array[f32],
    out: Array[f32],
    count: size,
) -> None:
    """Recursive least squares with P = U D U', which stays symmetric and positive definite.

    The update is G. J. Bierman's (Factorization Methods for Discrete Sequential Estimation, 1977).
    D is bounded, so P stops growing in the directions that the reference does not excite.
    `matrix` is packed by column: column j has j elements of U, then one of D. `gain` is scratch for `taps` values.
    """
    forgetting, inverse_forgetting, max_diagonal = coeffs[0], coeffs[1], coeffs[2]
    for n in range(count):
        x = window[n:]
        prediction = 0.0
        for k in range(taps):
            prediction += x[k] * weights[k]
        error = samples[n] - prediction
        variance, column = forgetting, matrix
        for j in range(taps):
            f = x[j]
            for i in range(j):
                f += column[i] * x[i]
            g, old_variance = column[j] * f, variance
            variance += g * f
            diagonal, update_factor = column[j] * (old_variance / variance) * inverse_forgetting, f / old_variance
            column[j] = diagonal if diagonal < max_diagonal else max_diagonal
            for i in range(j):
                old_element = column[i]
                column[i] = old_element - update_factor * gain[i]
                gain[i] += old_element * g
            gain[j] = g
            column = column[j + 1 :]
        correction = error / variance
        for k in range(taps):
            weights[k] += correction * gain[k]
        out[n] = prediction if predict else error


class Rls(AdaptiveFilter):
    coefficient_names = "lambda, 1 / lambda, upper bound of D, initial diagonal of P"

    def __init__(self, spec: RlsSpec, context: StageContext) -> None:
        super().__init__(spec, context, taps := spec.length)
        self.spec, self.form, self.kernel_name = spec, spec.form, f"rls_{spec.form.replace('-', '_')}"
        constants = (spec.forgetting, 1 / spec.forgetting, spec.max_covariance, spec.initial_covariance)
        self.coefficients = np.array(constants, dtype=np.float32)
        if spec.form == "safe":
            self.matrix, self.scratch = np.zeros(taps * (taps + 1) // 2, np.float32), np.zeros(taps, np.float32)
            self.extra_arrays = {"matrix": "TAPS * (TAPS + 1) / 2", "scratch": "TAPS"}
        else:
            self.matrix, self.scratch = np.zeros(taps**2, np.float32), np.zeros(2 * taps, np.float32)
            self.extra_arrays = {"matrix": "TAPS * TAPS", "scratch": "2 * TAPS"}
        self._kernel = {"safe": twin_rls_safe, "textbook": twin_rls_textbook}.get(spec.form, twin_rls_two_sided)
        self.start()

    def start(self) -> None:
        """Initialize P to `initial_covariance` times the identity matrix."""
        for j in range(self.tap_count):
            index = j * (j + 3) // 2 if self.form == "safe" else j * (self.tap_count + 1)
            self.matrix[index] = self.coefficients[3]

    def adapt(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        self._kernel(
            self.coefficients,
            self.matrix,
            self.scratch,
            self.weights,
            self.window,
            self.tap_count,
            self.outputs_prediction,
            samples,
            out,
            count,
        )

    def count_terms(self) -> dict[str, int]:
        return super().count_terms() | {"tap_pair_sample": self.tap_count**2 * self.context.block_samples}
