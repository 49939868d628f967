"""What a diagnosis's figure shows: cumulative residuals along a term, and a marginal distribution.

The second is a quantile plot or a rootogram. Each of its points is a total of the residuals
1(in a set) - P(the set | x). All bands come from multiplier draws.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxdpro._options import LEVEL, Options
from jaxdpro.core.kernels.base import FeatureKernel
from jaxdpro.core.moments import FittedEquations, ModelEquations
from jaxdpro.core.projection import process_of, project_off_scores, projected_residuals
from jaxdpro.core.statistic import run_usual_test
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.diagnosis.higher_order import strongest_ripple, thresholds
from jaxdpro.inference.diagnosis.second_equation import over_time
from jaxdpro.inference.diagnosis.subgroups import Subgroup
from jaxdpro.inference.diagnosis.terms import LINK, Term
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.survival import PROPORTIONALITY
from jaxdpro.runtime.arrays import TINY, ratio
from jaxdpro.runtime.compiling import float64_scope, tuned_jit

if TYPE_CHECKING:
    from jaxdpro.report.figures import ResidualPath

_CUTS = 100
# The plot ends at this quantile, so that the last step has a width and one outlier does not.
_LAST_QUANTILE = 0.999


class Lead(NamedTuple):
    """A term that can be plotted, its adjusted p-value, and its strongest equation."""

    term: Term
    pvalue: float
    equation: int


def _across(subgroup: Subgroup, pair: np.ndarray) -> tuple[int, np.ndarray]:
    """Which of a subgroup's variables has more values, and the rows that meet the other's cut."""
    along = int(np.argmax([len(np.unique(column[some_rows(len(pair))])) for column in pair.T]))
    other = 1 - along
    return along, (pair[:, other] > subgroup.cuts[other]) == subgroup.above[other]


@dataclasses.dataclass(frozen=True)
class Paths:
    """What is needed to draw the paths when they are asked for. `leads` has the strongest first."""

    hypothesis: FittedEquations
    equations: list[str]
    options: Options
    values: np.ndarray
    leads: list[Lead]

    @float64_scope()
    def along(self, lead: Lead) -> "ResidualPath":
        """The process Σ wᵢ (1(vᵢ ≤ u) - F(u)) / √n, for the term's values v.

        For proportional hazards, w are a covariate's Schoenfeld residuals, and v is the time.
        A subgroup's path runs through it along one variable, and on past its edge.
        """
        from jaxdpro.report.figures import ResidualPath

        term, pvalue, equation = lead
        hypothesis = dataclasses.replace(self.hypothesis, joint=self.hypothesis.joint or term.joint)
        v = self.values[:, term.columns]
        title = self.equations[equation]
        if term.part == PROPORTIONALITY:
            hypothesis, times = over_time(hypothesis, v[:, 0])
            v = times[:, None]
            equation = 0
            title = term.name
        w = np.asarray(projected_residuals(hypothesis)[equation])[: len(v)]
        is_product = len(term.columns) > 1 and not (term.ripple or term.pattern)
        label = f"{term.name} (centred)" if is_product else term.name
        among = np.ones(len(v), bool)
        edge = None
        sign = 1
        if isinstance(term.pattern, Subgroup):
            along, among = _across(term.pattern, v)
            edge = term.pattern.cuts[along]
            sign = -1 if term.pattern.above[along] else 1
            v = sign * v[:, along]
            name = term.pattern.names_in(term.name.partition("subgroup ")[2])[along]
            label = f"{term.name}\nalong {name}, from the {'top' if sign < 0 else 'bottom'}"
        elif term.pattern:
            v = term.pattern.of(v)
        elif term.ripple:
            v = strongest_ripple(v, w)
        else:
            v = (v - v.mean(0)).prod(1) if is_product else v[:, 0]
        cuts, shares = np.unique(thresholds(v[among], _CUTS), axis=1)
        shares *= among.mean()
        bins = np.where(among, np.searchsorted(cuts, v), len(cuts))
        by_bin = np.bincount(bins, w, len(cuts) + 1)
        observed = (np.cumsum(by_bin)[:-1] - shares * by_bin.sum()) / np.sqrt(len(v))
        band = self._band(hypothesis, equation, bins, shares)
        end = np.quantile(v[among], _LAST_QUANTILE, method="higher")
        positions = np.append(cuts, end if end > cuts[-1] else v[among].max())
        label = "fitted index (link)" if term.name == LINK else label
        label = label.removeprefix(f"{term.part} along ")
        label = "time" if term.part == PROPORTIONALITY else label
        observed, band = (np.append(array, array[-1]) for array in (observed, band))
        return ResidualPath(label, title, pvalue, sign * positions, observed, band, edge)

    def _band(
        self, hypothesis: FittedEquations, equation: int, bins: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        def features(rows: np.ndarray) -> np.ndarray:
            return ((rows[:, 0] <= np.arange(len(shares))[:, None]) - shares[:, None])[:, None]

        robust = hypothesis.of_model._replace(variance_ratios=None)
        hypothesis = dataclasses.replace(
            hypothesis, of_model=robust, conditioning=bins[:, None] * 1.0
        )
        weights = np.eye(len(hypothesis.equation_weights))[equation]
        equalize = hypothesis.equalize and hypothesis.joint  # as in the observed path
        only = dataclasses.replace(hypothesis, equation_weights=weights, equalize=equalize)
        exact = dataclasses.replace(self.options, method="exact")
        found = run_usual_test(
            only, [FeatureKernel(features)], on_local_devices(exact), exact.n_boot, exact.calibrate
        )
        squares = len(bins) * found.draws
        variances = squares.mean(1, keepdims=True).clip(TINY)
        return np.sqrt(variances[:, 0] * np.quantile((squares / variances).max(0), 1 - LEVEL))


_LEVELS = np.arange(1, 40) / 40
_MOST_BARS = 25
# Counts are pooled until a bar has this many rows, seen or expected; fewer are far from normal.
_FEWEST_ROWS = 10
# Past this, a mean square is small because a mass covers the point, and not by chance.
_MOST_INFLATION = 3
# A count that is less likely than this may have no finite score.
_NO_CHANCE = 1e-12


class Marginal(NamedTuple):
    """Shares of the rows, with the half-width of a simultaneous 95% band.

    Attributes:
        positions: levels of the transform; or for counts, the first count of each bar.
    """

    positions: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    band: np.ndarray


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _loss_gradients(model: BoundModel, theta: PyTree, sample: Sample) -> Array:
    problem = Problem(model, theta, sample)
    return jax.jacfwd(lambda at: problem.by_row(model.loss, at))(ravel_pytree(theta)[0])


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _chances_below(model: BoundModel, theta: PyTree, sample: Sample, counts: Array) -> Array:
    """P(Y < count | x) for each row and count."""

    def of_row(x: Array) -> Array:
        assert model.transforms is not None
        return jax.vmap(model.transforms, (None, 0, None))(theta, counts, x).lower

    return jax.lax.map(of_row, jnp.asarray(sample.x), batch_size=64)


class _Points(NamedTuple):
    """For each row and point of the plot, whether the row is in the point's set, and its chance.

    Attributes:
        variances: under the model, the weighted sum of squares that the scores leave of each
            point's residuals. None if the outcomes cannot be listed.
    """

    positions: np.ndarray
    seen: np.ndarray
    chances: np.ndarray
    variances: np.ndarray | None = None


def _marginal_band(fitted: Fitted, options: Options, points: _Points) -> np.ndarray:
    """The half-widths of a simultaneous band, from draws of residuals less their scores' part.

    Its shape is the model's, since each point's own variance is too noisy to divide by.
    """
    weights = np.asarray(fitted.sample.weights)
    sampling = fitted.sampling
    chances = points.chances
    residuals = points.seen - chances
    gradients = np.asarray(_loss_gradients(fitted.model, fitted.estimate.theta, fitted.sample))
    gradients = gradients / np.abs(gradients).max(0).clip(TINY)
    weighted = weights[:, None] * gradients
    slopes = np.linalg.lstsq(weighted.T @ gradients, weighted.T @ residuals)[0]
    left = residuals - gradients @ slopes
    rest = weights * left.T
    rest = rest - weights * (rest.sum(1) / weights.sum())[:, None]
    given = FittedEquations.given(
        ModelEquations(rest.T, np.zeros((*rest.T.shape, 0))), np.ones(len(rest))
    )
    total = FeatureKernel(lambda rows: np.ones((1, 1, len(rows))))
    execution = on_local_devices(dataclasses.replace(options, method="exact"))
    bootstrap = execution([total], np.zeros((fitted.design.n, 1)), sampling.present)
    terms = (process_of(given, project_off_scores(given), t) for _, t in sampling.dependence.terms)
    draws = [bootstrap(process, options.n_boot).drawn.values[:, 0] for process in terms]
    squares = sampling.dependence.combined(draws)
    # As in the test, the draws of a rare set must not shrink because few rows fell in it.
    if points.variances is None:
        ratios = ratio(weights @ (chances * (1 - chances)), weights @ residuals**2)
        ratios = ratios.clip(max=_MOST_INFLATION)
    else:
        ratios = ratio(points.variances, weights @ left**2)
    squares = squares * ratios.clip(1)[:, None]
    widths = np.sqrt(weights**2 @ (chances * (1 - chances))).clip(TINY)
    critical = np.quantile((squares / widths[:, None]).max(0), 1 - LEVEL)
    return np.sqrt(critical * widths) / weights.sum()


def _of_transforms(fitted: Fitted) -> _Points:
    lower, upper = np.asarray(fitted.estimate.steps).T[..., None]
    below = np.clip((_LEVELS - lower) / np.maximum(upper - lower, TINY), 0, 1)
    return _Points(_LEVELS, below, np.broadcast_to(_LEVELS, below.shape))


def _in_bars(below: np.ndarray) -> np.ndarray:
    return np.diff(1.0 * below, append=1)


def _variances_off_scores(
    fitted: Fitted, counts: np.ndarray, below: np.ndarray, kept: list[int]
) -> np.ndarray:
    """The `kept` bars' `_Points.variances`, where one of the `counts` stands for each bar.

    If the counts are mostly 0, the scores leave only what the few above 1 add. The sample then says
    little of that variance.
    """
    sample = fitted.sample
    chances = _in_bars(below[:, kept])
    products: Any = 0
    for bar, chance in enumerate(_in_bars(below).T):
        with_count = sample._replace(y=np.full_like(sample.y, counts[bar]))
        gradients = _loss_gradients(fitted.model, fitted.estimate.theta, with_count)
        both = np.hstack([_in_bars(bar < np.array(kept)) - chances, gradients])
        both = np.where(chance[:, None] > _NO_CHANCE, both, 0)
        products = products + sample.weights * chance * both.T @ both
    of_bars, of_scores = np.split(np.asarray(products), [len(kept)])
    scaled = ratio(of_scores, np.diag(of_scores, len(kept))[:, None])
    slopes = np.linalg.lstsq(scaled[:, len(kept) :], scaled[:, : len(kept)])[0]
    return np.diag(of_bars[:, : len(kept)] - of_bars[:, len(kept) :] @ slopes)


def _of_counts(fitted: Fitted) -> _Points:
    y = np.asarray(fitted.sample.y)
    n = fitted.design.n
    width = max(np.ceil(np.quantile(y[:n], 0.98) / (_MOST_BARS - 1)), 1)
    firsts = np.append(0, 1 + width * np.arange(_MOST_BARS - 1))  # zero has a bar of its own
    expected = np.asarray(
        _chances_below(fitted.model, fitted.estimate.theta, fitted.sample, firsts)
    )
    seen = y[:, None] < firsts
    rows = np.array([seen[:n].sum(0), expected[:n].sum(0)])
    kept = [0]
    for bar in range(1, len(firsts)):
        if min((rows[:, bar] - rows[:, kept[-1]]).max(), (n - rows[:, bar]).max()) >= _FEWEST_ROWS:
            kept.append(bar)
    middles = np.append(0, firsts[1:] + width // 2)
    variances = _variances_off_scores(fitted, middles, expected, kept)
    return _Points(firsts[kept], _in_bars(seen[:, kept]), _in_bars(expected[:, kept]), variances)


@float64_scope()
def marginal_distribution(fitted: Fitted, options: Options) -> Marginal:
    counts = fitted.model.outcome == "count"
    points = (_of_counts if counts else _of_transforms)(fitted)
    shares = np.asarray(fitted.sample.weights) / fitted.sample.weights.sum()
    band = _marginal_band(fitted, options, points)
    return Marginal(points.positions, shares @ points.seen, shares @ points.chances, band)
