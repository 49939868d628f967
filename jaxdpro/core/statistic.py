"""From the bootstrap's tally to statistics, calibrated draws and p-values.

The helpers take NumPy or JAX arrays, so one test on the host and a traced batch share them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_choice, check_count
from jaxdpro.core.bootstrap import RESERVED, Marks, Tally, traced_tally
from jaxdpro.core.forms import Forms, matrix_form
from jaxdpro.core.multipliers import KINDS
from jaxdpro.core.projection import make_projection

_PROBE_COLUMNS = 256


class CvMResult(NamedTuple):
    """The p-value is NaN if the input is not finite or the scores leave nothing to test."""

    statistic: Float[Array, ""]
    pvalue: Float[Array, ""]
    draws: Float[Array, " n_boot"]


class Outcome(NamedTuple):
    """Several statistics from one set of draws."""

    parts: Any  # (equations, statistics); they add up to the statistics
    draws: Any  # (statistics, n_boot)
    informative: Any  # (statistics,); false where statistic and draws are rounding noise

    @property
    def statistics(self) -> Any:
        return self.parts.sum(0)

    @property
    def pvalues(self) -> Any:
        """(1 + #{draws ≥ statistic}) / (B + 1). A draw equal up to rounding counts."""
        xp = self.draws.__array_namespace__()
        statistics = self.statistics[:, None]
        reached = (self.draws >= statistics - 1e-10 * xp.abs(statistics)).sum(1)
        pvalues = (1 + reached.astype(self.draws.dtype)) / (1 + self.draws.shape[1])
        return xp.where(self.informative, pvalues, xp.nan)


def _ratio(top: Any, bottom: Any) -> Any:
    xp = top.__array_namespace__()
    return top / xp.where(bottom > 0, bottom, xp.inf)


def _cluster_likeness(run: Callable[[Marks, int], Tally], marks: Marks, weights: Any) -> Any:
    """How alike the rows of a cluster are to each form: 0 if unrelated, 1 if equal.

    A form is about proportional to (1 - likeness) · row norm + likeness · cluster norm. Two runs
    on the bare weights, with signs by row and by cluster, solve for it without using the outcome.
    """
    xp = weights.__array_namespace__()
    probe = marks._replace(residuals=xp.broadcast_to(weights, marks.residuals.shape))
    rows, clusters = (
        Tally(*(part[..., RESERVED:].mean(-1).reshape(len(part), -1) for part in tally))
        for tally in (
            run(probe._replace(units=xp.arange(len(weights))), _PROBE_COLUMNS),
            run(probe, _PROBE_COLUMNS),
        )
    )
    growth = _ratio(clusters.values, rows.values)
    room = clusters.cluster_norms - clusters.row_norms
    room = room - growth * (rows.cluster_norms - rows.row_norms)
    return xp.clip(_ratio(growth * rows.row_norms - clusters.row_norms, room), 0, 1)[..., None]


def bootstrap_outcome(
    run: Callable[[Marks, int], Tally],
    marks: Marks,
    row_weights: Any,
    equation_weights: Any,
    *,
    n_boot: int,
    calibrate: bool,
    equalize: bool = False,
    noise: float = 1e-11,
) -> Outcome:
    """CvM = Σ_t a(t) · wᵀKw / n² and its draws, where `run(marks, columns)` applies the forms.

    `calibrate` rescales each projected draw to the length of w. `equalize` divides each equation
    by its mean square. A form that the projection shrinks below `noise` is not informative.
    """
    tally = run(marks, RESERVED + n_boot)
    xp = tally.values.__array_namespace__()
    n = (row_weights > 0).sum().astype(tally.values.dtype)
    if equalize:
        equation_weights = _ratio(n * equation_weights, tally.row_norms[:, 0])
    values = tally.values * (equation_weights / n**2)[:, None, None]
    before = xp.abs(values[..., 1:RESERVED]).mean(-1).sum(0)
    after = xp.abs(values[..., RESERVED:]).mean(-1).sum(0)
    if calibrate:
        norms = tally.row_norms[:, None]
        if marks.clusters is not None:
            likeness = _cluster_likeness(run, marks, row_weights)
            norms = (1 - likeness) * norms + likeness * tally.cluster_norms[:, None]
        values = values * _ratio(norms[..., :1], norms)
    draws = values[..., RESERVED:].sum(0)
    # Under a kernel that is a multiple of the identity, rescaled draws all equal the statistic.
    varies = xp.abs(draws - values[..., :1].sum(0)).max(1) > noise * after
    informative = (after > noise * before) & varies & xp.isfinite(values).all((0, 2))
    return Outcome(values[..., 0], draws, informative)


def noise_floor(dtype: Any) -> float:
    """The share of a form that rounding can leave behind, given the kernel's dtype."""
    return 1e-11 if dtype == jnp.float64 else 1e-6


@functools.partial(jax.jit, static_argnames=("n_boot", "multipliers", "calibrate"))
def cvm_test(
    key: PRNGKeyArray,
    residuals: Float[ArrayLike, "n equations"],
    scores: Float[ArrayLike, "n equations p"],
    kernel: Float[ArrayLike, "n n"],
    n_boot: int = 999,
    *,
    instruments: Float[ArrayLike, "n equations p"] | None = None,
    level_weights: Float[ArrayLike, " equations"] | None = None,
    multipliers: str = "rademacher",
    calibrate: bool = True,
) -> CvMResult:
    """The double-projection Cramér–von Mises test of Sant'Anna and Song.

    With w = M e and M = I - G (HᵀG)⁺ Hᵀ, the statistic is Σ_t a(t) · wᵀKw / n², and a draw is the
    same with M (V ∘ e).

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
    """
    check_count("n_boot", n_boot, 1, _limits.DRAWS)
    check_choice("multipliers", multipliers, KINDS)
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
    projection = make_projection(g.swapaxes(0, 1), None if h is None else h.swapaxes(0, 1))
    forms = Forms((matrix_form(matrix),))
    outcome = bootstrap_outcome(
        lambda marks, columns: traced_tally(key, multipliers, marks, forms, columns),
        Marks(e.T, projection, jnp.arange(len(e))),
        jnp.ones(len(e), dtype),
        a,
        n_boot=n_boot,
        calibrate=calibrate,
        noise=noise_floor(dtype),
    )
    return CvMResult(outcome.statistics[0], outcome.pvalues[0], outcome.draws[0])
