"""`misfit`, and what it returns."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count, check_one_sided, warn
from jaxdpro._options import Families, Options
from jaxdpro.core.moments import standard_scores
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.variance import events_in
from jaxdpro.inference.asking import (
    Variables,
    conditioned,
    conditioner,
    conditioning_variables,
    link_of,
)
from jaxdpro.inference.diagnosis.directions import Direction
from jaxdpro.inference.diagnosis.higher_order import by_influence, higher_order
from jaxdpro.inference.diagnosis.searches import WIDEST
from jaxdpro.inference.diagnosis.terms import Term
from jaxdpro.inference.hypothesis import Tested
from jaxdpro.inference.misfit.learner import (
    PRODUCT_COLUMNS,
    Learner,
    blocks_for,
    net_of_effects,
    searched_blocks,
)
from jaxdpro.inference.misfit.measure import (
    QUARTERS,
    TRAINING,
    Profile,
    Split,
    measure,
    profile,
    split_at_random,
)
from jaxdpro.inference.targets import FITTED, Target, rounded, subject_of, targets_of
from jaxdpro.report.guide import FROM_BELOW, LOCATION_ALONE
from jaxdpro.report.render import Document, Table
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.machine import Advance, progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Misfit(Summary):
    """How far a model's predictions are from the truth, estimated from below.

    A treatment's levels are averaged. Of other models with several equations, whose units differ,
    `estimate` and `lower` are the first's.

    Attributes:
        estimate: the root mean square of E[residual | x], in the residual's units. It is 0 if no
            pattern was found.
        lower: a lower confidence bound, which is never below 0.
        table: `estimate` and `lower` for each equation.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> jd.misfit(fit).table.round(2)
                    estimate  lower
        equation
        smoker = 1      0.07   0.05
    """

    estimate: float
    lower: float
    table: pd.DataFrame
    _subject: str
    _along: str | None
    _equation: str
    _profiles: list[Profile]
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _notes: tuple[str, ...]

    def plot(self) -> "Figure":
        """Where it is: mean residuals along the variables that show it most, and the fitted value.

        The variables are picked from the data, so some pattern shows even for a true model.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> jd.misfit(fit).plot().savefig("misfit.pdf")
        """
        from jaxdpro.report import figures

        probability = FITTED if "treated" in self._facts else None
        return figures.mean_residuals(self._profiles, self._equation, probability)

    def _verdict(self) -> str:
        confidence = f"{100 * (1 - self._options['alpha']):g}% confidence"
        if not self.estimate:
            return "No misfit was found: no pattern in the residuals carries over to other rows."
        about = f"{self._subject} off by about {rounded(self.estimate)}"
        if not self.lower:
            return f"{about}, but with {confidence} a misfit of 0 is not ruled out."
        where = f" It shows most clearly along {self._along}." if self._along else ""
        return f"{about}, and by at least {rounded(self.lower)} with {confidence}.{where}"

    def _document(self) -> Document:
        tables = (
            [Table("Each equation's misfit", self.table.reset_index())]
            if len(self.table) > 1
            else []
        )
        return Document(
            "Size of the misfit",
            f"{self._verdict()} {FROM_BELOW}",
            {"estimate": self.estimate, "lower bound": self.lower, **self._facts},
            tables,
            self._options,
            self._notes,
        )

    def _values(self) -> dict[str, Any]:
        return {
            "estimate": self.estimate,
            "lower": self.lower,
            "verdict": self._document().verdict,
            "along": self._along,
            "table": self.table.reset_index(),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def _along(target: Target, term: Term, variables: Variables, link: np.ndarray) -> Variables:
    """A term's direction, or else its columns. The one past the last stands for the link."""
    if term.columns == (len(variables.names),):
        return Variables(link[:, :1] if target.fitted is None else target.fitted[:, None], [FITTED])
    values = variables.values[:, term.columns]
    names = [variables.names[j] for j in term.columns]
    if isinstance(term.pattern, Direction):
        return Variables(term.pattern.of(values)[:, None], [term.pattern.text(names)])
    return Variables(values, names)


class _Learnt(NamedTuple):
    """What was learnt of one equation.

    Attributes:
        values: each of the `TRAINING` parts' function, on every row.
        split: with no weight on a row that lacks the equation.
        views: the variables along which it shows most clearly, by this `gain`; and the fitted
            value.
    """

    target: Target
    values: np.ndarray
    split: Split
    gain: float
    views: list[Variables]
    notes: list[str]

    def profiles(self) -> list[Profile]:
        rows = self.split.weights > 0
        residuals = self.target.residuals[rows]
        return [
            profile(residuals, view.values, view.names, self.split.on(rows)) for view in self.views
        ]


def _learn(
    fitted: Fitted,
    tested: Tested,
    targets: list[Target],
    split: Split,
    families: list[str],
    advance: Advance,
) -> Iterator[_Learnt]:
    """Learn the `targets` of one conditioning set, from its own variables on its own rows."""
    rows = tested.in_use
    variables = Variables(np.asarray(tested.values)[rows], list(tested.names))
    link = link_of(fitted, tested.hypothesis)[rows, : None if tested.holds_x else 0]
    standardized = standard_scores(np.hstack([variables.values, link]))
    d = len(variables.names)
    events = events_in(targets[0].residuals[rows, None])
    higher = higher_order(standardized, variables.names, fitted.design.encoder.sources, events)
    order = by_influence(standardized, d)
    own = split.on(rows)
    if len(np.unique(own.quarter)) < len(QUARTERS):
        raise InputError(f"{targets[0].name!r} has too few rows or clusters to be split in four.")
    weighted = split._replace(
        weights=split.weights * tested.hypothesis.present[: len(split.weights)]
    )
    notes = list(higher.too_wide)
    if d > PRODUCT_COLUMNS:
        notes.append(f"Curves and products were tried among {PRODUCT_COLUMNS} of the columns.")
    for target in targets:
        seen = target.on(rows)
        blocks, leverages = blocks_for(seen, standardized, d, higher, order)
        blocks += searched_blocks(families, seen, standardized, variables, own)
        blocks = [net_of_effects(block, fitted.design, rows) for block in blocks]
        learner = Learner(seen, blocks, leverages, *own[:2], own.parts(), advance)
        values = np.zeros((len(TRAINING), len(split.weights)))
        values[:, rows] = learner.values([learner.learn(parts) for parts in TRAINING])
        absorption = fitted.design.absorption
        if absorption is not None:
            values = absorption.factors(len(values.T)).demeaned(split.weights, values.T).T
        clearest, gain = learner.clearest()
        shown = dict.fromkeys([clearest, Term("", (d,))] if link.shape[1] else [clearest])
        views = [_along(seen, term, variables, link) for term in shown]
        yield _Learnt(target, values, weighted, gain, views, notes)


def misfit(
    fit: Fit,
    *,
    seed: int = 0,
    alpha: float = 0.05,
    condition_on: Any = None,
    families: Families = None,
) -> Misfit:
    """Estimate from below how far the model is off, in the outcome's own units.

        misfit = √E[δ(x)²] ≥ E[e·f] / √E[f²] for any f,    where δ(x) = E[e | x]

    f is learnt from the residuals of some rows, or whole clusters, out of curves, products,
    ripples, a subgroup and a direction, and the ratio is measured on the others. What f cannot
    learn is not counted, so a small estimate is no proof of a small misfit. A whole distribution is
    judged by its mean.

    Args:
        fit: the fitted model, or `from_predictions`.
        seed: fixes how the rows are split.
        alpha: the lower bound holds with probability 1 - alpha, or more.
        condition_on: as for `spec_test`.
        families: as for `diagnose`. Only "subgroups" and "directions" can be left out here.

    Returns:
        The estimate, its lower bound, and a plot of where it lies.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> size = jd.misfit(fit)
        >>> print(f"off by about {size.estimate:.2f}, and by at least {size.lower:.2f}")
        off by about 0.07, and by at least 0.05
    """
    check_count("seed", seed, 0, _limits.SEED)
    alpha = check_one_sided(alpha)
    fitted, variables = conditioning_variables(inside(fit).written_out(), condition_on)
    design = fitted.design
    options = Options(oblique=False, families=families)
    chosen = {"families": list(options.families)} if options.families else {}
    searched = [name for name in WIDEST if name in (options.families or WIDEST)]
    system = conditioned(fitted, options, conditioner(condition_on), variables)
    warn(system.doubts)
    split = split_at_random(design, seed)
    targets, kind = targets_of(fitted, system.whole.of_model)
    found: dict[int, _Learnt] = {}
    with progress("Misfit") as advance:
        for tested in system.sets:
            places = range(len(targets)) if system.is_one_set else tested.places
            own = [targets[t] for t in places]
            learning = _learn(
                fitted, tested, own, split, searched, lambda share: advance(share / len(targets))
            )
            found.update(zip(places, learning, strict=True))
    learnt = [found[t] for t in sorted(found)]
    table = pd.DataFrame(
        [measure([one.target], one.values[None], one.split, alpha) for one in learnt],
        pd.Index([one.target.name for one in learnt], name="equation"),
        ["estimate", "lower"],
    )
    estimate, lower = table.iloc[0].tolist()
    lead = learnt[0]
    if kind == "probability" and len(learnt) > 1:
        estimate, lower = measure(targets, np.stack([one.values for one in learnt]), split, alpha)
        lead = max(learnt, key=lambda one: one.gain)
    notes = [*fitted.all_notes, *system.notes]
    notes += dict.fromkeys(note for one in learnt for note in one.notes)
    if fitted.model.transforms:
        notes.append(LOCATION_ALONE)
    return Misfit(
        estimate,
        lower,
        table,
        subject_of(fitted, kind, learnt[0].target),
        ":".join(lead.views[0].names) if lower and lead.gain > 0 else None,
        lead.target.name,
        lead.profiles(),
        {**fitted.facts(), **system.facts},
        {"seed": seed, "alpha": alpha, **chosen},
        tuple(notes),
    )
