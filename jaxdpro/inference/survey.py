"""All the statistics of a diagnosis: on the host for one fit, and traced for a batch."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxdpro import _limits
from jaxdpro._errors import InputError
from jaxdpro._options import Options
from jaxdpro.core.equations import Hypothesis
from jaxdpro.core.statistic import Statistics
from jaxdpro.inference.higher_order import (
    RIPPLE_COLUMNS,
    TRIPLE_COLUMNS,
    events_in,
    higher_order,
)
from jaxdpro.inference.rare_events import draw_factors
from jaxdpro.inference.shapes import with_shapes
from jaxdpro.inference.terms import Battery, Term, joint_battery, make_battery, with_higher_order
from jaxdpro.models.bound import BoundModel
from jaxdpro.runtime.arrays import AnyArray, namespace_of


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
    """`names` are the conditioning variables', and `columns` the model's own."""
    if len(names) > _limits.DIAGNOSIS_COLUMNS:
        raise InputError(
            f"diagnose takes up to {_limits.DIAGNOSIS_COLUMNS} columns, and this has "
            f"{len(names):,}. Choose some with `condition_on`."
        )
    jointly = len(equations) > 1 and options.projection != "equation" and not model.distribution
    # The other built-in families already give each equation slopes of its own.
    share_slopes = jointly and (model.ordered or not model.linear_indexes)
    return Outline(
        tuple(names),
        tuple(equations),
        jointly,
        tuple(j for j, name in enumerate(names) if share_slopes and name in columns),
        model.linear_indexes,
        bool(model.levels),
        bool(model.distribution),
        options.calibrate,
    )


class Covariates(NamedTuple):
    """Row by row.

    Attributes:
        units: the conditioning variables and then the indexes, standardised.
        regressors: the model's own columns.
        probabilities: of a treatment's levels.
    """

    units: AnyArray
    regressors: AnyArray
    probabilities: AnyArray | None


class Survey(NamedTuple):
    """The arrays have an entry for each statistic."""

    terms: list[Term]
    statistics: Statistics
    term_of: np.ndarray
    families: np.ndarray
    left_out: tuple[str, ...]

    @property
    def columns(self) -> AnyArray:
        """Each statistic, and then its draws."""
        found = self.statistics
        return namespace_of(found).column_stack([found.observed, found.draws])

    @property
    def general(self) -> np.ndarray:
        return np.array([term.is_general for term in self.terms])[self.term_of]


def survey(
    outline: Outline,
    hypothesis: Hypothesis,
    covariates: Covariates,
    sources: Mapping[str, frozenset[str]],
    run: Callable[[Hypothesis, Battery], Statistics],
) -> Survey:
    """`run` must give every battery the same multipliers."""
    (units, regressors, chances), xp = covariates, namespace_of(covariates.units)
    names, sloped = list(outline.names), list(outline.sloped)
    present = hypothesis.sampling.present[: len(units)]
    battery = make_battery(units, present, names, regressors if outline.linear else None, sloped)
    residuals = hypothesis.equations.residuals[: len(units), : None if outline.alike else 1]
    higher = higher_order(units, names, sources, events_in(residuals * present[:, None]), present)
    battery = with_higher_order(battery, higher, names)
    if outline.whole:
        battery = with_shapes(battery, hypothesis, list(outline.equations), names, units.shape[1])
    found = run(hypothesis, battery)
    if outline.calibrate and chances is not None:
        factors = draw_factors(hypothesis, chances, battery.features, units)
        kernels = len(battery.kernels)
        factors = xp.pad(
            factors, (kernels, len(found.draws) - kernels - len(factors)), constant_values=1
        )
        found = found._replace(draws=found.draws * factors[:, None])
    terms, term_of, families = battery.terms, battery.term_of, battery.family_of
    if outline.jointly and (further := joint_battery(names, not hypothesis.joint, sloped)).terms:
        joint = run(dataclasses.replace(hypothesis, joint=True), further)
        parts, draws, informative = zip(found, joint, strict=True)
        found = Statistics(xp.hstack(parts), xp.vstack(draws), xp.hstack(informative))
        term_of = np.append(term_of, len(terms) + further.term_of)
        terms, families = terms + further.terms, np.append(families, further.family_of)
    return Survey(terms, found, term_of, families, higher.left_out)
