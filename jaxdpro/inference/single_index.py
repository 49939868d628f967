"""Does one index, with any link, explain the outcome? Section 5.3 of the paper."""

import dataclasses
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxdpro import _limits
from jaxdpro._errors import FitError, InputError, warn
from jaxdpro._options import (
    KernelChoice,
    Levels,
    LevelWeights,
    Multipliers,
    Options,
    Precision,
    ProjectionChoice,
)
from jaxdpro.core.dependence import Independent
from jaxdpro.core.kernels.base import shared_kernels
from jaxdpro.core.moments import ModelEquations, standard_scores
from jaxdpro.core.projection import Projection, SingleIndexProjection, project_off_scores
from jaxdpro.core.statistic import Statistics, run_test
from jaxdpro.data.design import Design, make_design
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.fitting.checks.columns import aliased_columns, column_notes
from jaxdpro.fitting.checks.doubts import rare_level_notes
from jaxdpro.fitting.solver import Objective, Sample, Solution, WeightedRows, padded_sample, solve
from jaxdpro.inference.asking import Variables, read_kernel, refuse_propensity_kernel
from jaxdpro.inference.selection import select
from jaxdpro.inference.specification import Context, SpecResult, computation_of, first_statistic
from jaxdpro.models.pytrees import as_parameters
from jaxdpro.runtime.arrays import TINY, pad_repeat
from jaxdpro.runtime.compiling import float64_scope, tuned_jit

# The search stops a hundredth of a standard error from the optimum: each step costs n².
_AIM = 1e-4
_WIDTHS = np.geomspace(0.15, 1.5, 11)  # times sd(index) · n^(-1/5)


class Smooth(NamedTuple):
    smoother: Float[Array, "n n"]  # W, the leave-one-out Nadaraya–Watson matrix
    density: Float[Array, " n"]  # f
    residuals: Float[Array, "n equations"]  # y - μ
    scores: Float[Array, "n equations d"]  # μ′ · (x - E[x | index])


def smooth(sample: Sample, theta: Float[Array, " d"], width: Array) -> Smooth:
    """Leave-one-out Gaussian kernel estimates along the index.

    x has unit covariance, so the index has unit variance.
    """
    index = jnp.asarray(sample.x) @ theta / jnp.linalg.norm(theta)
    present = sample.weights > 0
    gaps = (index[:, None] - index) / width
    others = present & ~jnp.eye(len(index), dtype=bool)
    # Heights are relative to the nearest neighbour's, so an isolated row has no 0/0.
    nearest = jax.lax.stop_gradient(jnp.where(others, gaps**2, jnp.inf).min(1))
    heights = jnp.exp(jnp.where(others, nearest[:, None] - gaps**2, -jnp.inf) / 2)
    totals = heights.sum(1)
    smoother = heights / totals[:, None]
    density = totals * jnp.exp(-nearest / 2) / ((present.sum() - 1) * width * jnp.sqrt(2 * jnp.pi))
    link = smoother @ sample.y
    tilted = smoother * gaps / width
    slope = tilted.sum(1, keepdims=True) * link - tilted @ sample.y
    scores = slope[:, :, None] * (sample.x - smoother @ sample.x)[:, None]
    return Smooth(smoother, density, sample.y - link, scores)


def _loss(sample: Sample, theta: Array, width: Array) -> Array:
    squares = (smooth(sample, theta, width).residuals ** 2).sum(1)
    return squares @ sample.weights / sample.weights.sum()


def _least_squares(sample: Sample, start: Array, width: Array) -> tuple[Solution, Array]:
    """Ichimura's semiparametric least squares, at a fixed bandwidth."""
    problem = WeightedRows(start, sample)

    def root(theta: Array, tuning: None) -> Array:
        scores = smooth(sample, theta, width).scores * jnp.sqrt(problem.shares)[:, None, None]
        across = jnp.eye(len(theta)) - jnp.outer(theta, theta) / (theta @ theta)
        return scores.reshape(-1, len(theta)) @ across / jnp.linalg.norm(theta)

    objective = Objective(
        lambda theta, number: None,
        lambda theta, tuning, shares: _loss(sample, theta, width) / 2,
        root,
        lambda theta, tuning: _loss(sample, theta, width) + TINY,
    )
    solution = solve(problem, objective, start, nonlinear=True, aim=_AIM)
    return solution, _loss(sample, solution.theta, width)


smooth_at = tuned_jit(smooth)
_loss_at = tuned_jit(_loss)
_least_squares_from = tuned_jit(_least_squares)


def cross_validated_width(sample: Sample, theta: np.ndarray) -> float:
    widths = _WIDTHS * sample.weights.sum() ** -0.2
    return float(min(widths, key=lambda width: float(_loss_at(sample, theta, width))))


def _starts(y: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """Least squares first; then principal Hessian directions, which find a U-shaped link."""
    y = y - y.mean(0)
    slopes = x.T @ y / len(x)
    starts = [np.linalg.svd(slopes)[0][:, 0]]
    for rest in (y - x @ slopes).T[:3]:
        vectors = np.linalg.eigh(x.T @ (rest[:, None] * x))[1]
        starts += [vectors[:, 0], vectors[:, -1]]
    others = np.random.default_rng(0).normal(size=(12, x.shape[1]))
    return starts + list(others / np.linalg.norm(others, axis=1, keepdims=True))


def estimate_index(sample: Sample) -> tuple[np.ndarray, bool]:
    """A unit vector θ, and whether the search converged."""
    n = int(sample.weights.sum())
    width = np.float64(0.7 * n**-0.2)
    starts = _starts(sample.y[:n], np.asarray(sample.x[:n]))
    best = int(np.argmin([_loss_at(sample, start, width) for start in starts]))
    runs = [_least_squares_from(sample, starts[which], width) for which in sorted({0, best})]
    theta = np.asarray(min(runs, key=lambda run: float(run[1]))[0].theta)
    width = np.float64(min(max(cross_validated_width(sample, theta), width / 2), 1.2 * width))
    solution = jax.device_get(_least_squares_from(sample, theta / np.linalg.norm(theta), width)[0])
    return solution.theta / np.linalg.norm(solution.theta), bool(solution.converged)


_FEWEST_VALUES = 16  # a covariate with fewer distinct values counts as discrete
_FEWEST_ROWS = 50


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SingleIndexResult(SpecResult):
    """A `SpecResult` with the index that was tested.

    Attributes:
        theta: the index's coefficients, of unit length and with the first that is not 0 positive.
        bandwidth: in standard deviations of the index.

    Example:
        >>> result = jd.single_index_test("bweight ~ mage + medu + nprenatal", births.head(250))
        >>> result.theta.round(1).to_dict()
        {'mage': 0.6, 'medu': -0.7, 'nprenatal': 0.3}
    """

    theta: pd.Series
    bandwidth: float

    def _values(self) -> dict[str, Any]:
        return {**super()._values(), "theta": self.theta.to_dict(), "bandwidth": self.bandwidth}


def _refuse_unsuitable(design: Design, used: np.ndarray) -> None:
    if design.encoder.offset:
        raise InputError("An index is known only up to scale, so it can have no offset(...).")
    if design.encoder.curves:
        raise InputError("single_index_test has no penalty, so it takes no s(). Use cr(x, df=4).")
    if design.n > _limits.SINGLE_INDEX_ROWS:
        raise InputError(
            f"single_index_test smooths over all pairs of rows, which for {design.n:,} rows would "
            f"take about {100 * design.n**2 / 1e9:,.0f} GB of memory; the limit is "
            f"{_limits.SINGLE_INDEX_ROWS:,} rows. Use a random subsample, or link_test "
            "and spec_test."
        )
    if design.n < max(_FEWEST_ROWS, 5 * len(design.columns)):
        raise InputError(
            f"single_index_test needs {_FEWEST_ROWS} rows, and 5 for each covariate, to estimate "
            f"the link. These data have {design.n}."
        )
    if all(len(np.unique(column)) < _FEWEST_VALUES for column in design.x.T[used]):
        raise InputError(
            "The index has only discrete covariates. It then has no density, and some link fits "
            "any data, so the hypothesis cannot be tested. It needs a continuous covariate."
        )


def _given_direction(theta: Any, columns: list[str]) -> np.ndarray:
    if isinstance(theta, pd.Series) and set(theta.index) == set(columns):
        theta = theta[columns]
    direction = as_parameters(theta, "theta")
    if np.shape(direction) != (len(columns),) or not np.any(direction):
        raise InputError(
            f"`theta` must be {len(columns)} coefficients, not all zero, with no intercept."
        )
    return np.asarray(direction)


def automatic_bandwidth(cross_validated: float, n: int) -> float:
    """c · n^(-0.3), which undersmooths. A link that bends sharply gets a smaller c."""
    return float(np.clip(cross_validated, 0.6 * n**-0.3, 1.2 * n**-0.3))


@float64_scope()
def single_index_test(
    formula: str | None = None,
    data: Any = None,
    *,
    y: Any = None,
    x: Any = None,
    theta: Any = None,
    bandwidth: float | None = None,
    debias: bool = True,
    discrete: bool | None = None,
    order: Sequence[Any] | None = None,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: Levels = "all",
    level_weights: LevelWeights = "equal",
    multipliers: Multipliers = "rademacher",
    precision: Precision = "float64",
    projection: ProjectionChoice = None,
    kernel: KernelChoice = "projection",
    oblique: bool | None = None,
) -> SingleIndexResult:
    """Test E[y | x] = μ(xᵀθ) for some θ and some smooth link μ.

        CvM = Σ_t a(t) · wᵀKw / n²,    w = M (I - Wᵀ) (f ∘ (y - Wy))

    W is the leave-one-out smoother along the index, and f the index's density. The validity of its
    bootstrap rests on simulation; there is no proof.

    Args:
        formula, data, y, x, order: as for `fit`.
        n_boot, seed, standardize, calibrate, levels, level_weights, multipliers, precision,
            projection, kernel: as for `spec_test`.
        oblique: makes no difference. The index is fitted by least squares, whose own instruments
            are the paper's.
        theta: the index's coefficients. Left out, they are estimated by semiparametric least
            squares.
        bandwidth: in standard deviations of the index; automatic if left out.
        debias: remove the smoothing bias from the statistic too. False gives the paper's statistic
            and process, whose size is sensitive to the bandwidth.
        discrete: whether y is a treatment, each of whose levels has its own link, or a number
            whose mean is tested. By default labels, and numbers with up to ten values, are levels.

    Returns:
        The test, with the index and the bandwidth.

    References:
        Section 5.3 of Sant'Anna and Song (2020), <https://arxiv.org/abs/2003.13803>.

        The estimator: Ichimura (1993), <https://doi.org/10.1016/0304-4076(93)90114-K>.

    Example:
        >>> result = jd.single_index_test("bweight ~ mage + medu + nprenatal", births.head(250))
        >>> round(result.pvalue, 2)
        0.02
    """
    options = Options.among({**locals(), "method": "exact"})
    refuse_propensity_kernel(kernel, "single_index_test")
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth < np.inf):
        raise InputError(f"bandwidth must be a positive number, not {bandwidth!r}.")
    design = make_design(formula, data, y, x, discrete=discrete, order=order)
    given = None if theta is None else _given_direction(theta, design.columns)
    _refuse_unsuitable(design, np.ones(len(design.columns), bool) if given is None else given != 0)
    aliased = aliased_columns(design.x, np.ones(design.n))
    if (~aliased).sum() < 2:
        raise InputError("There is nothing to test: with one covariate, every model has one index.")

    centred = design.x - design.x.mean(0)
    white, triangle = np.linalg.qr(centred[:, ~aliased] / np.sqrt(design.n))
    white *= np.sqrt(design.n)
    count = len(design.levels)
    outcomes = np.eye(count)[design.y][:, int(count == 2) :] if count else design.y[:, None]
    sample = padded_sample(outcomes, white, np.ones(design.n))
    if given is None:
        direction, converged = estimate_index(sample)
        if not converged:
            raise FitError(
                "The search for the index did not converge. Pass an estimate as `theta`."
            )
        given = np.zeros(len(aliased))
        given[~aliased] = np.linalg.solve(triangle, direction)
    direction = white.T @ centred @ given
    width = bandwidth or automatic_bandwidth(cross_validated_width(sample, direction), design.n)

    smoothed = jax.device_get(smooth_at(sample, direction, np.float64(width)))
    across = np.linalg.svd(direction[:, None])[0][:, 1:]  # θ has no scale, so d - 1 scores
    equations = ModelEquations(
        smoothed.residuals * smoothed.density[:, None],
        smoothed.scores @ across * smoothed.density[:, None, None],
    )
    selection, names = select(options, ["mean"], design.outcome, design.levels, design.has_order)
    rows = len(sample.x)
    hypothesis = selection.hypothesis(equations, design.sampling(rows), pad_repeat(design.y, rows))
    points = standard_scores(Variables(design.x, design.columns).varying().values, standardize)
    hypothesis = dataclasses.replace(hypothesis, conditioning=points)
    kernels = [read_kernel(kernel, points)]
    off_scores = project_off_scores(hypothesis)

    def run(projection: Projection, draws: int) -> Statistics:
        execution = on_local_devices(options)
        return run_test(
            hypothesis, projection, kernels, Independent(rows), execution, draws, calibrate
        )

    with shared_kernels():
        statistics = run(
            SingleIndexProjection(off_scores, smoothed.smoother, bool(debias)), options.n_boot
        )
        if not debias:
            statistics = statistics._replace(parts=run(off_scores, 1).parts)
    unit = given / np.linalg.norm(given) * np.sign(given[np.flatnonzero(given)[0]])
    facts = {
        "outcome": design.outcome,
        **design.treatment_facts(),
        "rows": design.n,
        "index": " ".join(f"{c:+.3g} {name}" for c, name in zip(unit, design.columns, strict=True)),
    }
    notes = (
        *design.notes,
        *column_notes(design, aliased, zeroed=theta is None),
        *rare_level_notes(design),
    )
    warn(notes)
    shown = {**options.in_force("kernel"), "bandwidth": round(width, 4), "debias": debias}
    del shown["method"]
    method = computation_of(statistics)
    context = Context("Single-index test", "The single-index model", facts, shown, method, notes)
    fields = first_statistic(statistics, names)
    return SingleIndexResult(*fields, context, pd.Series(unit, design.columns, name="theta"), width)
