"""Run all the statistics of a diagnosis: on the host for one fit, and traced for a batch."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdpro import _limits
from jaxdpro._errors import InputError
from jaxdpro._options import Options
from jaxdpro.core.kernels import KERNELS
from jaxdpro.core.kernels.base import FeatureKernel, Features, Kernel, OnColumns
from jaxdpro.core.moments import CLIP, FittedEquations
from jaxdpro.core.projection import linear_form_of
from jaxdpro.core.statistic import Execution, PartialSums, Statistics, run_usual_test, summed
from jaxdpro.inference.diagnosis.higher_order import (
    RIPPLE_COLUMNS,
    TRIPLE_COLUMNS,
    events_in,
    higher_order,
)
from jaxdpro.inference.diagnosis.terms import (
    ALONG,
    SHAPES,
    Battery,
    Term,
    joint_battery,
    make_battery,
    with_higher_order,
)
from jaxdpro.inference.hypothesis import read_kernel
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.distributions.components import MASS_SIZE, NAMES
from jaxdpro.runtime.arrays import AnyArray, namespace_of, pieces, ratio

_CHUNK = 512


def draw_factors(
    hypothesis: FittedEquations,
    probabilities: AnyArray,
    features: Sequence[Features],
    rows: AnyArray,
) -> AnyArray:
    """The factor that keeps each low-rank statistic's draws honest where it rests on few events.

    It is the model's variance over the residuals', and at least 1. A few rows that happen to have
    no event have small residuals, all of one sign. Multipliers take their size for the variance,
    and would find their sum far too large.
    """
    xp = namespace_of(rows)
    n = len(rows)
    combinations = hypothesis.combinations
    residuals = hypothesis.of_model.residuals[:n]
    chances = probabilities[:n, 1:]
    if combinations is not None:
        residuals = residuals @ combinations.T
        chances = probabilities[:n] @ combinations.T
    both = xp.stack([chances * (1 - chances), residuals**2]) @ hypothesis.equation_weights
    both = both * hypothesis.sampling.row_weights[:n] ** 2
    shares = ratio(both, both.sum(1, keepdims=True)).T
    parts = pieces(rows, _CHUNK)
    totals = [sum((of(rows[part]) ** 2).sum(1) @ shares[part] for part in parts) for of in features]
    return xp.maximum(ratio(*xp.vstack(totals).T), 1)


# If the estimate takes up all but this share of an equation's total, as σ does of the spread's, the
# rest is another equation's echo and would take its blame.
_OWN_SHARE = 0.2
# With fewer zeros than this, seen or expected, their residuals are too alike for the multipliers.
_FEWEST_AT_MASS = 15
THE_INDEX = "the index"


def equation_totals(hypothesis: FittedEquations) -> tuple[AnyArray, AnyArray]:
    """Each equation's sum of projected residuals, and the share of its variance that is left."""
    form = linear_form_of(hypothesis)
    rest = form.contributions(np.ones((form.residuals.shape[1], 1)))[..., 0]
    return rest.sum(1), ratio((rest**2).sum(1), (form.residuals**2).sum(1))


def _mass_is_testable(hypothesis: FittedEquations) -> Any:
    """Whether enough rows are at a distribution's mass, and off it, for the multipliers.

    Its residual is MASS_SIZE · (1 - p) on a row that is at the mass, and -MASS_SIZE · p elsewhere.
    """
    xp = namespace_of(hypothesis)
    used = hypothesis.sampling.present > 0
    residuals = xp.where(used, hypothesis.of_model.residuals[:, -1] / MASS_SIZE, 0)
    seen = (residuals > 0).sum()
    counts = xp.stack([seen, seen - residuals.sum()])
    return xp.minimum(counts.max(), used.sum() - counts.min()) >= _FEWEST_AT_MASS


def with_shapes(
    battery: Battery,
    hypothesis: FittedEquations,
    equations: list[str],
    names: list[str],
    columns: int,
    left: AnyArray,
) -> Battery:
    """The battery on the location alone, with terms for the other equations.

    `names` are the covariates', and the rest of the `columns` are indexes. `left` is the share of
    each equation's variance that the estimate leaves.
    """
    xp = namespace_of(hypothesis)
    count = len(battery.term_of)
    only = np.eye(len(equations))
    terms = list(battery.terms)
    picks = list(range(count))
    masks: list[AnyArray] = [only.sum(0)] * len(battery.kernels)
    masks += [only[0]] * (count - len(battery.kernels))
    term_of = list(battery.term_of)
    family_of = list(battery.family_of)

    def add(term: Term, family: int, mask: AnyArray, *statistics: int) -> None:
        if xp is np and not mask.any():  # a traced program keeps the term, which sums nothing
            return
        terms.append(term)
        picks.extend(statistics)
        masks.extend([mask] * len(statistics))
        term_of.extend([len(terms) - 1] * len(statistics))
        family_of.extend([family] * len(statistics))

    def one_and_slopes(rows: AnyArray) -> AnyArray:
        return xp.vstack([np.ones(len(rows)), rows.T.clip(-CLIP, CLIP)])[:, None]

    for t, part in list(enumerate(equations))[1:]:
        own = only[t] * (t < len(NAMES) or _mass_is_testable(hypothesis))
        add(Term(part, (), part=part), SHAPES, own * (left[t] > _OWN_SHARE), count)
        for j in range(columns) if part not in NAMES[2:] else ():
            name = f"{part} along {names[j] if j < len(names) else THE_INDEX}"
            cosines = len(battery.kernels) + columns + j
            add(Term(name, (j,), part=part), ALONG, own, count + 1 + j, cosines)
    return Battery(
        terms,
        battery.kernels,
        [*battery.features, one_and_slopes],
        np.array(term_of),
        np.array(family_of),
        PartialSums(
            np.array(picks),
            xp.stack(masks, axis=1),
            np.array([not terms[t].columns for t in term_of]),
        ),
    )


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
    """

    names: tuple[str, ...]
    equations: tuple[str, ...]
    jointly: bool
    sloped: tuple[int, ...]
    linear: bool
    alike: bool
    whole: bool
    calibrate: bool

    def draws_bytes(self, n_boot: int) -> float:
        d = len(self.names)
        count = (d + 3) ** 2 / 2 + min(d, TRIPLE_COLUMNS) ** 3 / 6
        return 8.0 * count * n_boot * (3 * len(self.equations) + 6)

    @property
    def features(self) -> float:
        """About how many there are."""
        d = len(self.names) + len(self.equations)
        return (
            40 * d + d * d / 2 + min(d, TRIPLE_COLUMNS) ** 3 / 6 + 8 * min(d, RIPPLE_COLUMNS) ** 2
        )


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
    jointly = len(equations) > 1 and options.projection != "equation" and not whole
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
    )


def kernel_names(options: Options) -> list[str]:
    """A diagnosis's kernels: the chosen one, and then the Gaussian one."""
    return list(dict.fromkeys(["own" if callable(options.kernel) else options.kernel, "gaussian"]))


def kernels_of(options: Options, points: np.ndarray) -> dict[str, Kernel]:
    kernels = (read_kernel(options.kernel, points), KERNELS["gaussian"])
    return dict(zip(kernel_names(options), kernels, strict=False))


class Covariates(NamedTuple):
    """What a diagnosis's features are made from, row by row.

    Attributes:
        standardized: the conditioning variables and then the indexes, standardised.
        regressors: the model's own columns.
        probabilities: of a treatment's levels.
    """

    standardized: AnyArray
    regressors: AnyArray
    probabilities: AnyArray | None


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


def run_battery(
    outline: Outline,
    hypothesis: FittedEquations,
    covariates: Covariates,
    sources: Mapping[str, frozenset[str]],
    kernels: Mapping[str, Kernel],
    execution: Execution,
    n_boot: int,
) -> BatteryResults:
    """Run the `kernels` and the low-rank statistics, all on the same multipliers.

    The last columns of the points that the hypothesis is conditioned on must be the standardised
    covariates.
    """
    standardized, regressors, chances = covariates
    xp = namespace_of(covariates.standardized)
    names = list(outline.names)
    sloped = list(outline.sloped)
    present = hypothesis.sampling.present[: len(standardized)]
    battery = make_battery(
        standardized, present, names, regressors if outline.linear else None, sloped, list(kernels)
    )
    residuals = hypothesis.of_model.residuals[: len(standardized), : None if outline.alike else 1]
    higher = higher_order(
        standardized, names, sources, events_in(residuals * present[:, None]), present
    )
    battery = with_higher_order(battery, higher, names)
    totals = None
    if outline.whole:
        totals, left = equation_totals(hypothesis)
        battery = with_shapes(
            battery, hypothesis, list(outline.equations), names, standardized.shape[1], left
        )

    def run(tested: FittedEquations, battery: Battery) -> Statistics:
        last_columns = slice(-standardized.shape[1], None)
        low_rank = [OnColumns(FeatureKernel(of), last_columns) for of in battery.features]
        return run_usual_test(
            tested,
            [*(kernels[name] for name in battery.kernels), *low_rank],
            execution,
            n_boot,
            outline.calibrate,
            battery.sums,
        )

    found = run(hypothesis, battery)
    if outline.calibrate and chances is not None:
        factors = draw_factors(hypothesis, chances, battery.features, standardized)
        after = len(found.draws) - len(kernels) - len(factors)
        factors = xp.pad(factors, (len(kernels), after), constant_values=1)
        found = found._replace(draws=found.draws * factors[:, None])
    terms = battery.terms
    term_of = battery.term_of
    families = battery.family_of
    leading = [] if hypothesis.joint else list(kernels)[:1]
    if outline.jointly and (further := joint_battery(names, leading, sloped)).terms:
        joint = run(dataclasses.replace(hypothesis, joint=True), further)
        parts, draws, informative = zip(found[:3], joint[:3], strict=True)
        found = Statistics(
            xp.hstack(parts), xp.vstack(draws), xp.hstack(informative), found.computation
        )
        term_of = np.append(term_of, len(terms) + further.term_of)
        terms = terms + further.terms
        families = np.append(families, further.family_of)
    return BatteryResults(terms, found, term_of, families, higher.left_out, totals)


def merged(results: Sequence[BatteryResults], kernels: int) -> BatteryResults:
    """A system's results, from those of its conditioning sets, which have so many kernels first.

    The kernels' statistics are summed over the sets, as the test's is. The rest stay apart.
    """
    if len(results) == 1:
        return results[0]
    xp = namespace_of([result.statistics.draws for result in results])

    def some(result: BatteryResults, at: slice) -> Statistics:
        parts, draws, informative, computation = result.statistics
        return Statistics(parts[:, at], draws[at], informative[at], computation)

    first = summed([some(result, slice(kernels)) for result in results])
    rests = [some(result, slice(kernels, None)) for result in results]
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
