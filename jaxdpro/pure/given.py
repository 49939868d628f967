"""The statistic and the paper's kernel alone, for residuals and scores that are given as arrays."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdpro._errors import InputError
from jaxdpro._options import Multipliers, Options, ProjectionChoice
from jaxdpro._pickles import pickled
from jaxdpro.core.kernels.base import BuiltKernel, in_panels
from jaxdpro.core.kernels.half_spaces import HalfSpaceKernel
from jaxdpro.core.moments import FittedEquations, ModelEquations
from jaxdpro.core.statistic import run_usual_test
from jaxdpro.execution.exact import in_program
from jaxdpro.runtime.arrays import distinct_rows


class CvMResult(NamedTuple):
    """What `core.spec_test` and `cvm_test` return.

    Attributes:
        statistic: the Cramér–von Mises statistic.
        pvalue: (1 + #{draws ≥ statistic}) / (n_boot + 1). It is NaN if the input is not finite or
            the scores leave nothing to test.
        draws: the bootstrap draws of the statistic.

    Example:
        >>> y, x = sample(jax.random.key(0))
        >>> kernel = jd.core.projection_kernel(x)
        >>> e = y[:, None] - jax.nn.sigmoid(x[:, :1])  # true residuals, so no scores
        >>> result = jd.core.cvm_test(jax.random.key(1), e, jnp.zeros((250, 1, 0)), kernel)
        >>> print(f"{result.statistic:.3f} against {jnp.quantile(result.draws, 0.95):.2f}")
        0.119 against 0.27
    """

    statistic: Float[Array, ""]
    pvalue: Float[Array, ""]
    draws: Float[Array, " n_boot"]

    def __reduce__(self) -> tuple[Any, ...]:
        return pickled(CvMResult, *self)


@functools.partial(jax.jit, static_argnames=("n_boot", "multipliers", "calibrate", "projection"))
def cvm_test(
    key: PRNGKeyArray,
    residuals: Float[ArrayLike, "n equations"],
    scores: Float[ArrayLike, "n equations p"],
    kernel: Float[ArrayLike, "n n"],
    n_boot: int = 999,
    *,
    instruments: Float[ArrayLike, "n equations p"] | None = None,
    level_weights: Float[ArrayLike, " equations"] | None = None,
    multipliers: Multipliers = "rademacher",
    calibrate: bool = True,
    projection: ProjectionChoice = None,
) -> CvMResult:
    """The double-projection Cramér–von Mises test of Sant'Anna and Song.

    With M = I - G (HᵀG)⁺ Hᵀ and w = M e for each equation t,

        CvM = Σ_t a(t) · wᵀKw / n²

    and a draw is the same with w = M (V∘e). It follows its inputs' dtype and device.

    Args:
        key: the source of the multipliers V.
        residuals: e.
        scores: G, the derivatives of the residuals with respect to the parameters.
        kernel: a symmetric K, such as `projection_kernel(x)`.
        n_boot: the number of draws.
        instruments: H, a function of x alone. Needed when G depends on the outcome.
        level_weights: a(t); 1 by default.
        multipliers: "rademacher", "mammen" or "normal".
        calibrate: rescale each draw to the length of w. False is the paper's algorithm.
        projection: "joint" takes one M for all equations, stacked as they are; by default each
            "equation" has its own. For a treatment's levels, `spec_test`'s joint projection has
            the instruments G / P(level).

    Returns:
        The statistic, its p-value and the draws.

    References:
        Sant'Anna and Song (2020), <https://arxiv.org/abs/2003.13803>.

    Example:
        >>> @jax.jit
        ... def test_of_a_line(key, y, x):
        ...     scores = jnp.column_stack([jnp.ones(len(x)), x])
        ...     residuals = y - scores @ jnp.linalg.lstsq(scores, y)[0]
        ...     kernel = jd.core.projection_kernel(x / x.std(0))
        ...     return jd.core.cvm_test(key, residuals[:, None], scores[:, None], kernel).pvalue
        >>> y, x = sample(jax.random.key(0))
        >>> print(f"{test_of_a_line(jax.random.key(1), 1.0 * y, x):.1f}")
        0.4
    """
    Options(n_boot=n_boot, multipliers=multipliers, projection=projection)
    dtype = jnp.result_type(residuals, scores, kernel, float)
    e, g, matrix = (jnp.asarray(array, dtype) for array in (residuals, scores, kernel))
    h = None if instruments is None else jnp.asarray(instruments, dtype)
    if g.ndim != 3 or e.shape != g.shape[:2] or matrix.shape != (len(e), len(e)):
        raise InputError(
            "residuals, scores and kernel must have shapes (n, T), (n, T, p) and (n, n), "
            f"not {e.shape}, {g.shape} and {matrix.shape}."
        )
    a = jnp.ones(e.shape[1], dtype) if level_weights is None else jnp.asarray(level_weights, dtype)
    if a.shape != e.shape[1:] or (h is not None and h.shape != g.shape):
        raise InputError("level_weights must have shape (T,), and instruments that of scores.")
    equations = FittedEquations.given(ModelEquations(e, g, h), a, projection == "joint")
    kernels = [BuiltKernel(in_panels(matrix))]
    found = run_usual_test(equations, kernels, in_program(key, multipliers), n_boot, calibrate)
    return CvMResult(*(jnp.asarray(v[0]) for v in (found.observed, found.pvalues, found.draws)))


def projection_kernel(x: Float[ArrayLike, "n d"]) -> Float[Array, "n n"]:
    """Lemma 1 of Sant'Anna and Song.

        K[i, j] = Σ_r A0[i, j, r] / 2π = Σ_r P(xᵢᵀβ ≤ x_rᵀβ and xⱼᵀβ ≤ x_rᵀβ)

    The direction β is uniform on the sphere with total mass 1, so the lemma's constant in d is left
    out. A plain call runs on distinct rows and all cores; under `jax.jit` or `jax.vmap` it is one
    traced program on all rows.

    Args:
        x: the rows, which are used as given, not standardised.

    Returns:
        K, with the dtype and on the device of `x`.

    References:
        Sant'Anna and Song (2020), <https://arxiv.org/abs/2003.13803>.

    Example:
        >>> x = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        >>> print(np.asarray(jd.core.projection_kernel(x), float).round(3))
        [[2.    1.375 1.375]
         [1.375 2.    1.25 ]
         [1.375 1.25  2.   ]]
    """
    rows = jnp.asarray(x)
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise InputError(f"x must have shape (n, d) or (n,), not {rows.shape}.")
    dtype = rows.dtype if rows.dtype in (jnp.float32, jnp.float64) else jnp.result_type(float)
    # Under `jax.jit` a closed-over array is no tracer, but whatever is put on a device is one.
    if isinstance(jax.device_put(rows), jax.core.Tracer):
        rows = rows.reshape(len(rows), -1).astype(dtype)
        rows = jnp.ldexp(rows, -jnp.frexp(jnp.abs(rows).max())[1])
        return HalfSpaceKernel().traced(rows, jnp.ones(len(rows), dtype))
    values = np.asarray(rows, dtype).reshape(len(rows), -1)
    if not np.isfinite(values).all():
        raise InputError("x has NaN or infinite values.")
    # A common power of two changes no angle and no digit, and keeps squares from overflowing.
    distinct = distinct_rows(np.ldexp(values, -np.frexp(np.abs(values).max())[1]))
    matrix = HalfSpaceKernel().on_host(distinct.rows, distinct.counts, lambda share: None)
    device = next(iter(rows.devices())) if rows.committed else None
    return jax.device_put(matrix[distinct.inverse].take(distinct.inverse, 1), device)
