"""Does one index, with any link, explain the outcome? Section 5.3 of the paper."""

import dataclasses
import functools
from collections.abc import Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import FitError, InputError, warn
from jaxdpro._options import Levels, LevelWeights, Multipliers, Options, Precision, ProjectionChoice
from jaxdpro.core import kernels
from jaxdpro.core.equations import Equations, Hypothesis
from jaxdpro.core.pipeline import run_test
from jaxdpro.core.process import Process, loadings_of, make_process
from jaxdpro.data.design import Design, make_design
from jaxdpro.fitting import notes as wording
from jaxdpro.fitting.problem import padded_sample
from jaxdpro.inference import smoothing
from jaxdpro.inference.conditioning import Variables
from jaxdpro.inference.result import Context, SpecResult, first_statistic
from jaxdpro.inference.scheduling import make_schedule
from jaxdpro.inference.selection import select
from jaxdpro.models.parameters import as_parameters
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.padding import pad_repeat

_FEWEST_VALUES = 16  # a covariate with fewer distinct values counts as discrete
_FEWEST_ROWS = 50


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SingleIndexResult(SpecResult):
    """A `SpecResult` with the index that was tested.

    Attributes:
        theta: the index's coefficients, of unit length and with the first that is not 0 positive.
        bandwidth: in standard deviations of the index.

    Example:
        >>> list(jd.single_index_test("bweight ~ mage + medu + nprenatal", births).theta.index)
        ['mage', 'medu', 'nprenatal']
    """

    theta: pd.Series
    bandwidth: float

    def _values(self) -> dict[str, Any]:
        return {**super()._values(), "theta": self.theta.to_dict(), "bandwidth": self.bandwidth}


def _refuse_unsuitable(design: Design, used: np.ndarray) -> None:
    if design.encoder.offset:
        raise InputError("An index is known only up to scale, so it can have no offset(...).")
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


def _with_link_effect(smoother: np.ndarray, debias: bool, hypothesis: Hypothesis) -> Process:
    """Widen M to M(I - Wᵀ), or to M - Wᵀ, to allow for the estimated link."""
    process = make_process(hypothesis)
    basis, residuals = np.asarray(process.directions), np.asarray(process.residuals)
    shape = (len(basis), *smoother.shape)
    right = basis - smoother @ basis if debias else basis
    loadings = (
        loadings_of(right, residuals, hypothesis.joint),
        loadings_of(np.broadcast_to(np.eye(len(smoother)), shape), residuals, joint=False),
    )
    return process._replace(
        directions=np.concatenate([basis, np.broadcast_to(smoother.T, shape)], axis=2),
        loadings=np.concatenate(loadings, axis=2),
    )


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
) -> SingleIndexResult:
    """Test E[y | x] = μ(xᵀθ) for some θ and some smooth link μ.

        CvM = Σ_t a(t) · wᵀKw / n²,    w = M (I - Wᵀ) (f ∘ (y - Wy))

    W is the leave-one-out smoother along the index, and f the index's density. The validity of its
    bootstrap rests on simulation; there is no proof.

    Args:
        formula, data, y, x, order: as for `fit`.
        n_boot, seed, standardize, calibrate, levels, level_weights, multipliers, precision,
            projection: as for `spec_test`.
        theta: the index's coefficients. Left out, they are estimated by semiparametric least
            squares.
        bandwidth: in standard deviations of the index; automatic if left out.
        debias: remove the smoothing bias from the statistic too. False gives the paper's statistic
            and process, whose size is sensitive to the bandwidth.
        discrete: whether y is a treatment, each of whose levels has its own link, or a number
            whose mean is tested. By default labels, and numbers with up to ten values, are levels.

    Returns:
        The test, with the index and the bandwidth.

    Example:
        >>> result = jd.single_index_test("bweight ~ mage + medu + nprenatal", births)
        >>> round(float(np.linalg.norm(result.theta)), 6)
        1.0
    """
    options = Options.among({**locals(), "method": "exact"})
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth < np.inf):
        raise InputError(f"bandwidth must be a positive number, not {bandwidth!r}.")
    design = make_design(formula, data, y, x, discrete=discrete, order=order)
    given = None if theta is None else _given_direction(theta, design.columns)
    _refuse_unsuitable(design, np.ones(len(design.columns), bool) if given is None else given != 0)
    aliased = wording.aliased_columns(design.x)
    if (~aliased).sum() < 2:
        raise InputError("There is nothing to test: with one covariate, every model has one index.")

    centred = design.x - design.x.mean(0)
    white, triangle = np.linalg.qr(centred[:, ~aliased] / np.sqrt(design.n))
    white *= np.sqrt(design.n)
    count = len(design.levels)
    outcomes = np.eye(count)[design.y][:, int(count == 2) :] if count else design.y[:, None]
    sample = padded_sample(outcomes, white, np.ones(design.n))
    if given is None:
        direction, converged = smoothing.estimate_index(sample)
        if not converged:
            raise FitError(
                "The search for the index did not converge. Pass an estimate as `theta`."
            )
        given = np.zeros(len(aliased))
        given[~aliased] = np.linalg.solve(triangle, direction)
    direction = white.T @ centred @ given
    width = bandwidth or automatic_bandwidth(
        smoothing.cross_validated_width(sample, direction), design.n
    )

    smooth = jax.device_get(smoothing.smooth_at(sample, direction, np.float64(width)))
    across = np.linalg.svd(direction[:, None])[0][:, 1:]  # θ has no scale, so d - 1 scores
    equations = Equations(
        smooth.residuals * smooth.density[:, None],
        smooth.scores @ across * smooth.density[:, None, None],
    )
    selection, names = select(options, ["mean"], design.outcome, design.levels, design.has_order)
    rows = len(sample.x)
    hypothesis = selection.hypothesis(equations, design.sampling(rows), pad_repeat(design.y, rows))
    points = Variables(design.x, design.columns).varying().points(standardize)
    schedule, method = make_schedule(options, rows, points, [kernels.projection])
    widened = schedule._replace(
        project=functools.partial(_with_link_effect, smooth.smoother, debias)
    )
    statistics = run_test(hypothesis, widened, options.n_boot, calibrate)
    if not debias:
        statistics = statistics._replace(parts=run_test(hypothesis, schedule, 1, calibrate).parts)

    unit = given / np.linalg.norm(given) * np.sign(given[np.flatnonzero(given)[0]])
    facts = {
        "outcome": design.outcome,
        **design.treatment_facts(),
        "rows": design.n,
        "index": " ".join(f"{c:+.3g} {name}" for c, name in zip(unit, design.columns, strict=True)),
    }
    notes = (
        *design.notes,
        *wording.column_notes(design, aliased, zeroed=theta is None),
        *wording.rare_level_notes(design),
    )
    warn(notes)
    shown = {**options.in_force("kernel", "method"), "bandwidth": round(width, 4), "debias": debias}
    context = Context("Single-index test", "The single-index model", facts, shown, method, notes)
    fields = first_statistic(statistics, names)
    return SingleIndexResult(*fields, context, pd.Series(unit, design.columns, name="theta"), width)
