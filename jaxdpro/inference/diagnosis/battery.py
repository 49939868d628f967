"""Run all the statistics of a diagnosis: on the host for one fit, and traced for a batch."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdpro import _limits
from jaxdpro._errors import InputError
from jaxdpro._options import FamilyName, Options, choices
from jaxdpro.core.bootstrap import Execution
from jaxdpro.core.kernels.base import FeatureKernel, Kernel, OnColumns
from jaxdpro.core.moments import FittedEquations
from jaxdpro.core.statistic import PartialSums, Statistics, run_usual_test, summed
from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.variance import events_in, some_rows
from jaxdpro.inference.asking import read_kernel
from jaxdpro.inference.diagnosis.higher_order import (
    FEWEST_EVENTS,
    RIPPLE_COLUMNS,
    TRIPLE_COLUMNS,
    by_influence,
    effective_rows,
    higher_order,
    index_shares,
)
from jaxdpro.inference.diagnosis.searches import WIDEST, searches
from jaxdpro.inference.diagnosis.second_equation import with_second_equation
from jaxdpro.inference.diagnosis.shapes import equation_totals, with_shapes
from jaxdpro.inference.diagnosis.subgroups import SUBGROUP_COLUMNS
from jaxdpro.inference.diagnosis.terms import (
    DOMINANT,
    FAMILY_NAMES,
    SQUARES,
    Battery,
    Term,
    dominant_terms,
    joint_battery,
    leading_squares,
    make_battery,
    weighted_twins,
    with_higher_order,
)
from jaxdpro.inference.diagnosis.weighted import (
    Weighted,
    draw_factors,
    weighted,
)
from jaxdpro.inference.hypothesis import Tested, unless_constant
from jaxdpro.inference.variances import at_efficient_estimate, estimated_variances
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import AnyArray, namespace_of, only_columns


@dataclasses.dataclass(frozen=True)
class Outline:
    """What decides a diagnosis's terms before any data are seen.

    Attributes:
        names: of the conditioning variables.
        equations: the names of those that are tested.
        jointly: whether the joint projection has terms of its own.
        sloped: the variables whose slopes the equations share.
        linear: whether the model's indexes are linear in its columns.
        alike: whether the equations have the same units.
        whole: whether they are a distribution's.
        families: the names of those that run.
        second: the name of any second equation that is tested apart from the form.
    """

    names: tuple[str, ...]
    equations: tuple[str, ...]
    jointly: bool
    sloped: tuple[int, ...]
    linear: bool
    alike: bool
    whole: bool
    calibrate: bool
    families: tuple[str, ...]
    second: str

    @property
    def is_led(self) -> bool:
        """Whether the usual terms look at the first equation, and the others have their own."""
        return self.whole or bool(self.second)

    @property
    def weighs(self) -> bool:
        """Whether it estimates the residuals' variance, for the weighted statistics or a search."""
        return not {"weighted", "subgroups", "directions"}.isdisjoint(self.families)

    def draws_bytes(self, n_boot: int) -> float:
        d = len(self.names)
        count = (d + 3) ** 2 / 2 * (1 + self.weighs) + min(d, TRIPLE_COLUMNS) ** 3 / 6
        return 8.0 * count * n_boot * (3 * len(self.equations) + 6)

    @property
    def features(self) -> float:
        """About how many there are."""
        d = len(self.names) + len(self.equations)
        higher = min(d, TRIPLE_COLUMNS) ** 3 / 6 + 8 * min(d, RIPPLE_COLUMNS) ** 2
        return 40 * d + d * d / 2 + higher + 14 * min(d, SUBGROUP_COLUMNS) ** 2 * self.weighs


def outline_of(
    model: BoundModel, options: Options, names: list[str], columns: list[str], equations: list[str]
) -> Outline:
    """The outline of a diagnosis that conditions on `names`, of a model that has `columns`."""
    if len(names) > _limits.DIAGNOSIS_COLUMNS:
        raise InputError(
            f"diagnose takes up to {_limits.DIAGNOSIS_COLUMNS} columns, and this has "
            f"{len(names):,}. Choose some with `condition_on`."
        )
    whole = model.transforms is not None
    jointly = len(equations) > 1 and options.projection != "equation"
    jointly &= not (whole or model.second_equation)
    # The other built-in families already give each equation slopes of its own.
    share_slopes = jointly and (model.ordered or not model.linear_indexes)
    return Outline(
        tuple(names),
        tuple(equations),
        jointly,
        tuple(j for j, name in enumerate(names) if share_slopes and name in columns),
        model.linear_indexes,
        bool(model.levels),
        whole,
        options.calibrate,
        tuple(filter(options.runs, choices(FamilyName))),
        model.second_equation,
    )


def kernel_names(options: Options) -> list[str]:
    """A diagnosis's kernels, as far as their families run: the chosen one, and the Gaussian one."""
    chosen = "own" if callable(options.kernel) else options.kernel
    by_family = {"kernel": chosen, "gaussian": "gaussian"}
    return list(dict.fromkeys(name for family, name in by_family.items() if options.runs(family)))


def kernels_of(options: Options, points: np.ndarray) -> dict[str, Kernel]:
    return {
        name: read_kernel("gaussian" if name == "gaussian" else options.kernel, points)
        for name in kernel_names(options)
    }


class Covariates(NamedTuple):
    """What a diagnosis's features are made from, row by row.

    Attributes:
        standardized: the conditioning variables and then the indexes, standardised.
        regressors: the model's own columns.
        variances: the estimator's variance function, if it is that of a mean.
        offset: the model's, if it has one.
        values: the conditioning variables in their own units, if a search is to name its find.
    """

    standardized: AnyArray
    regressors: AnyArray
    variances: AnyArray | None
    offset: AnyArray | None
    values: np.ndarray | None = None

    @classmethod
    def of(cls, part: Tested, link: AnyArray, data: Data, found: Optimum) -> "Covariates":
        """Those of a conditioning set, which has the `link` only if it decides that."""
        xp = namespace_of(part, link)
        rows = len(part.values)
        link = only_columns(xp.full(link.shape[1], part.holds_x), link[:rows])
        standardized = xp.nan_to_num(part.points(xp.hstack([part.values, link]), True), copy=False)
        return cls(standardized, data.regressors[:rows], found.variances, data.offset)


class BatteryResults(NamedTuple):
    """The arrays have an entry for each statistic."""

    terms: list[Term]
    statistics: Statistics
    term_of: np.ndarray
    families: np.ndarray
    left_out: tuple[str, ...]
    totals: AnyArray | None  # of a distribution's equations, each one's sum of projected residuals

    @property
    def columns(self) -> AnyArray:
        """Each statistic, and then its draws."""
        found = self.statistics
        return namespace_of(found).column_stack([found.observed, found.draws])

    @property
    def general(self) -> np.ndarray:
        return np.array([term.is_general for term in self.terms])[self.term_of]


Runner = Callable[[FittedEquations, Sequence[Kernel], PartialSums | None], Statistics]


def _side_by_side(parts: Sequence[Statistics]) -> Statistics:
    """Several runs' statistics, which have the same equations and multipliers, as one run's."""
    xp = namespace_of([part.draws for part in parts])
    observed, draws, informative = zip(*(part[:3] for part in parts), strict=True)
    return Statistics(
        xp.hstack(observed), xp.vstack(draws), xp.hstack(informative), parts[0].computation
    )


def _picked(found: Statistics, at: Any) -> Statistics:
    return Statistics(found.parts[:, at], found.draws[at], found.informative[at], found.computation)


def _raised(found: Statistics, factors: AnyArray) -> Statistics:
    """The statistics, with the last ones' draws multiplied by the factors."""
    xp = namespace_of(found.draws, factors)
    factors = xp.pad(factors, (len(found.draws) - len(factors), 0), constant_values=1)
    return found._replace(draws=found.draws * factors[:, None])


def _extended(
    seen: BatteryResults, terms: list[Term], found: Statistics, term_of: Any, families: Any
) -> BatteryResults:
    """The results with further statistics. `term_of` counts among the old terms, then these."""
    return seen._replace(
        terms=[*seen.terms, *terms],
        statistics=_side_by_side([seen.statistics, found]),
        term_of=np.append(seen.term_of, term_of),
        families=np.append(seen.families, families),
    )


def _only(seen: BatteryResults, kept: np.ndarray) -> BatteryResults:
    """Some of the statistics, and the terms that they speak for."""
    if kept.all():
        return seen
    if not kept.any():
        raise InputError("None of the chosen `families` applies to this model. Choose others.")
    at = np.flatnonzero(kept)
    terms, term_of = np.unique(seen.term_of[at], return_inverse=True)
    return seen._replace(
        terms=[seen.terms[t] for t in terms],
        statistics=_picked(seen.statistics, at),
        term_of=term_of,
        families=seen.families[at],
    )


def _with_weighted(
    seen: BatteryResults,
    outline: Outline,
    efficient: Weighted,
    twins: Battery,
    covariates: Covariates,
    run: Runner,
) -> BatteryResults:
    """Add the weighted statistics and the searches. Of a distribution they see the location."""
    hypothesis = efficient.hypothesis
    points = covariates.standardized
    xp = namespace_of(points, hypothesis)
    count = len(outline.equations)
    looked_at = np.eye(count)[0] if outline.is_led else np.ones(count)
    residuals = efficient.residuals(len(points), looked_at)
    searched = list(searches(outline.families, outline.names, points, covariates.values, residuals))
    has_twins = "weighted" in outline.families
    kernels = [kernel for search in searched for kernel in search.kernels]
    total = len(kernels) + has_twins * len(twins.term_of)
    if not total:
        return seen
    sums = PartialSums(np.arange(total), np.outer(looked_at, np.ones(total)), np.zeros(total, bool))
    found = run(hypothesis, [*kernels, *map(FeatureKernel, twins.features * has_twins)], sums)
    if has_twins:
        if outline.calibrate and not outline.whole:
            factors = draw_factors(hypothesis, efficient.variances, twins.features, points)
            found = _raised(found, factors)
        of_twins = _picked(found, slice(len(kernels), None))
        at = some_rows(len(points))
        rows = [effective_rows(of, points[at], hypothesis.present[at]) for of in twins.features]
        is_ample = xp.concatenate([of_features.max(1) for of_features in rows]) >= FEWEST_EVENTS
        of_twins = of_twins._replace(informative=of_twins.informative & is_ample)
        seen = _extended(seen, [], of_twins, twins.term_of, twins.family_of)
        of_index = (points[at], len(outline.names), hypothesis.present[at])
        squares = leading_squares(twins, by_influence(*of_index), of_twins.informative)
        dominant = dominant_terms(twins, index_shares(*of_index))
        for family, (places, counts) in {SQUARES: (squares, True), DOMINANT: dominant}.items():
            again = _picked(of_twins, places)
            again = again._replace(informative=again.informative & counts)
            term_of = twins.term_of[places if xp is np else slice(len(places))]
            seen = _extended(seen, [], again, term_of, [family] * len(places))
    squared_rows = hypothesis.present.sum() ** 2  # which turns a statistic into a χ²
    first = 0
    for search in searched:
        parts, draws, informative, _ = _picked(found, slice(first, first + len(search.kernels)))
        first += len(search.kernels)
        factor = search.factor if outline.calibrate else 1.0
        largest = Statistics(
            squared_rows * xp.take(parts, parts.sum(0).argmax()[None], 1),
            squared_rows * factor * draws.max(0, keepdims=True),
            xp.any(informative, keepdims=True),
        )
        new = [] if search.term in seen.terms else [search.term]
        seen = _extended(seen, new, largest, [*seen.terms, *new].index(search.term), search.family)
    return seen


def run_battery(
    outline: Outline,
    part: Tested,
    covariates: Covariates,
    kernels: Mapping[str, Kernel],
    execution: Execution,
    options: Options,
    sources: Mapping[str, frozenset[str]],
) -> BatteryResults:
    """Run the `kernels` and the low-rank statistics of one set, all on the same multipliers."""
    standardized, regressors, function, offset, _ = covariates
    points = part.kernel_points(options.standardize)
    conditioning = namespace_of(points).hstack([points, standardized])
    hypothesis = dataclasses.replace(part.hypothesis, conditioning=conditioning)
    kernels = {name: OnColumns(kernel, slice(points.shape[1])) for name, kernel in kernels.items()}
    n_boot = options.n_boot
    names = list(outline.names)
    sloped = list(outline.sloped)
    present = hypothesis.sampling.present[: len(standardized)]
    battery = make_battery(
        standardized, present, names, regressors if outline.linear else None, sloped, list(kernels)
    )
    if "kernel" not in outline.families:
        battery.family_of[: len(kernels)] = FAMILY_NAMES.index("gaussian")
    twins = weighted_twins(battery, standardized.shape[1])
    left_out: tuple[str, ...] = ()
    if not {"triples", "ripples"}.isdisjoint(outline.families):
        residuals = hypothesis.of_model.residuals[: len(present), : None if outline.alike else 1]
        events = events_in(residuals * present[:, None])
        higher = higher_order(standardized, names, sources, events, present)
        battery = with_higher_order(battery, higher, names)
        left_out = higher.left_out
    widest = {name: most for name, most in WIDEST.items() if name in outline.families}
    left_out += tuple(
        f"{name.capitalize()} were searched among the {most} columns that move the fit most."
        for name, most in widest.items()
        if len(names) > most
    )
    totals = None
    if outline.whole:
        totals, left = equation_totals(hypothesis)
        battery = with_shapes(
            battery, hypothesis, list(outline.equations), names, standardized.shape[1], left
        )
    if outline.second:
        battery = with_second_equation(battery, outline.second, names, standardized.shape[1])

    def run(
        tested: FittedEquations,
        of_covariates: Sequence[Kernel],
        sums: PartialSums | None = None,
        whole: Sequence[Kernel] = (),
    ) -> Statistics:
        last = [OnColumns(kernel, slice(-standardized.shape[1], None)) for kernel in of_covariates]
        return run_usual_test(tested, [*whole, *last], execution, n_boot, outline.calibrate, sums)

    def run_all(tested: FittedEquations, battery: Battery) -> Statistics:
        whole = [kernels[name] for name in battery.kernels]
        features = list(map(FeatureKernel, battery.features))
        if tested.expected_squares is None or not features:
            return run(tested, features, battery.sums, whole)
        # The features have `draw_factors`, which cost far less than the kernels' probe.
        of_features = run(dataclasses.replace(tested, expected_squares=None), features)
        return _side_by_side([run(tested, [], None, whole), of_features]) if whole else of_features

    found = run_all(hypothesis, battery)
    if outline.whole:
        variances = namespace_of(hypothesis).ones_like(hypothesis.residuals)
    else:
        variances = estimated_variances(hypothesis, function, standardized)
    if outline.calibrate and battery.features and not outline.whole:
        factors = draw_factors(hypothesis, variances, battery.features, standardized)
        if battery.sums is not None:
            padding = (len(battery.kernels), 0)
            factors = namespace_of(factors).pad(factors, padding, constant_values=1)
            factors = factors[battery.sums.kernels]
        found = _raised(found, factors)
    seen = BatteryResults(
        battery.terms, found, battery.term_of, battery.family_of, left_out, totals
    )
    leading = list(kernels)[: not hypothesis.joint and "kernel" in outline.families]
    further = joint_battery(names, leading, sloped)
    if outline.jointly and further.terms:
        joint = run_all(dataclasses.replace(hypothesis, joint=True), further)
        term_of = len(seen.terms) + further.term_of
        seen = _extended(seen, further.terms, joint, term_of, further.family_of)
    is_chosen = np.isin(np.array(FAMILY_NAMES)[seen.families], outline.families)
    if outline.weighs:
        x = standardized[:, : len(names)]
        if outline.calibrate and function is None:  # a variance function would have to move too
            hypothesis = at_efficient_estimate(hypothesis)
        efficient = weighted(hypothesis, variances, function, x, has_offset=offset is not None)
        if outline.second:  # a likelihood's scores are efficient as they are
            efficient = Weighted(hypothesis, variances)
        seen = _with_weighted(seen, outline, efficient, twins, covariates, run)
    added = len(seen.families) - len(is_chosen)
    seen = _only(seen, np.pad(is_chosen, (0, added), constant_values=True))
    return seen._replace(statistics=unless_constant(seen.statistics, points))


def merged(results: Sequence[BatteryResults], kernels: int) -> BatteryResults:
    """A system's results, from those of its conditioning sets, which have so many kernels first.

    The kernels' statistics are summed over the sets, as the test's is. The rest stay apart.
    """
    if len(results) == 1:
        return results[0]
    xp = namespace_of([result.statistics.draws for result in results])

    first = summed([_picked(result.statistics, slice(kernels)) for result in results])
    rests = [_picked(result.statistics, slice(kernels, None)) for result in results]
    ends = np.cumsum([0, *(len(rest.parts) for rest in rests)]).tolist()
    parts = [
        xp.pad(rest.parts, ((ends[s], ends[-1] - ends[s + 1]), (0, 0)))
        for s, rest in enumerate(rests)
    ]
    terms = results[0].terms[:kernels]
    term_of = [np.arange(kernels)]
    for result in results:
        term_of.append(result.term_of[kernels:] - kernels + len(terms))
        terms = terms + result.terms[kernels:]
    return BatteryResults(
        terms,
        Statistics(
            xp.hstack([first.parts, *parts]),
            xp.vstack([first.draws, *(rest.draws for rest in rests)]),
            xp.hstack([first.informative, *(rest.informative for rest in rests)]),
            first.computation,
        ),
        np.concatenate(term_of),
        np.concatenate([results[0].families[:kernels], *(r.families[kernels:] for r in results)]),
        tuple(dict.fromkeys(note for result in results for note in result.left_out)),
        None,
    )
