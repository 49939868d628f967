"""`equivalence_test`, and what it returns."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, check_fraction, check_one_sided, listed, warn
from jaxdpro._options import Options
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.asking import conditioned, conditioner, conditioning_variables
from jaxdpro.inference.equivalence.errors import errors_of, variables_of
from jaxdpro.inference.equivalence.means import Means, Measurement, growth_for_a_verdict
from jaxdpro.inference.equivalence.subgroups import Crossing, SubgroupClass
from jaxdpro.inference.margins import Verdict, check_margin, on_the_margin, verdict_on
from jaxdpro.inference.targets import rounded, subject_of
from jaxdpro.report.guide import ONLY_THESE_SUBGROUPS
from jaxdpro.report.render import Document, Table, show_pvalue
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import float64_scope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_ROWS = 5
_LEAST_GROWTH = 1.2
_SHOWN = 6
# Of two subgroups that have more than this share of their rows in common, one is shown.
_ALIKE = 0.4
# Those that are shown are picked from so many of the worst.
_CANDIDATES = 2000


def _outwards(lower: float, upper: float) -> tuple[str, str]:
    """Two bounds as text, each to two digits and rounded so that it still holds."""

    def to_two_digits(bound: float, direction: Any) -> str:
        unit = 10.0 ** (math.floor(math.log10(bound or 1)) - 1)
        return rounded(direction(round(bound / unit, 9)) * unit)

    return to_two_digits(lower, math.floor), to_two_digits(upper, math.ceil)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Equivalence(Summary):
    """Bounds on a model's largest mean error in any of the subgroups that were looked at.

    Attributes:
        upper: in the residual's units. It holds with probability 1 - alpha.
        lower: likewise. It is 0 if no subgroup's error is clear of chance.
        pvalue: of the null that the largest error is the margin or more. A small one shows that the
            model is good enough. Without a margin it is None, as the next two are.
        verdict: "within" the margin, "beyond" it, or "undecided" for too little data.
        rows_needed: if it is undecided, about how many rows would give a verdict.
        worst: the subgroup whose error is clearest, or if none is clear the one where it may be
            largest.
        table: that `subgroup` and a few others, with their `share` of the rows, their `mean`
            residual, its `std_error`, and the `lower` and `upper` bounds on its size.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> result = jd.equivalence_test(fit, margin=0.01)
        >>> result.verdict, result.worst
        ('beyond', '0.242 < fitted value <= 0.353')
    """

    upper: float
    lower: float
    pvalue: float | None
    verdict: Verdict | None
    rows_needed: int | None
    worst: str
    table: pd.DataFrame
    _subject: str
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _notes: tuple[str, ...]

    def plot(self) -> "Figure":
        """The sizes of the worst few subgroups' errors, between their bounds, and any margin.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> jd.equivalence_test(fit, margin=0.05).plot().savefig("subgroups.pdf")
        """
        from jaxdpro.report import figures

        return figures.subgroup_errors(self.table, self._options.get("margin"))

    def _document(self) -> Document:
        facts: dict[str, Any] = {"at most": self.upper, "at least": self.lower}
        if self.pvalue is not None:
            facts["p-value of equivalence"] = show_pvalue(self.pvalue)
        return Document(
            "Largest error in a subgroup",
            f"{in_words(self)} {ONLY_THESE_SUBGROUPS}",
            {**facts, **self._facts},
            [Table("The worst subgroups, with bounds on the size of their errors", self.table)],
            self._options,
            self._notes,
        )

    def _values(self) -> dict[str, Any]:
        names = ("upper", "lower", "pvalue", "verdict", "rows_needed", "worst", "table")
        return {name: getattr(self, name) for name in names} | {
            "summary": in_words(self),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def in_words(result: Equivalence, *, with_place: bool = True) -> str:
    """The bounds, and then any verdict."""
    options = result._options
    lower, upper = _outwards(result.lower, result.upper)
    least = f"at least {lower} and " if result.lower else ""
    sentences = [
        f"{result._subject} off by {least}at most {upper} in the worst subgroup that has "
        f"{100 * options['share']:g}% of the rows or more "
        f"({100 * (1 - options['alpha']):g}% confidence)."
    ]
    if result.lower and with_place:
        sentences.append(f"The error is clearest where {result.worst}.")
    sentences.append(on_the_margin("the error", result.verdict, options.get("margin")))
    if result.rows_needed is not None:
        more = ", in as many more clusters" if "clusters" in result._facts else ""
        sentences.append(f"That would take about {result.rows_needed:,} rows{more}.")
    return " ".join(filter(None, sentences))


def _places(subgroups: SubgroupClass, equations: list[str]) -> Iterator[tuple[str, Crossing, int]]:
    for equation in equations:
        for crossing in subgroups.crossings:
            yield from ((equation, crossing, at) for at in range(len(crossing.ranges)))


def _table(
    places: list[tuple[str, Crossing, int]], found: Means, lower: np.ndarray, upper: np.ndarray
) -> pd.DataFrame:
    """The worst subgroups that are unlike each other, and those that decide the two bounds.

    Some corner is nearly always a little worse than a band by chance, so it must gain a standard
    error to come first.
    """
    is_corner = np.array([len(crossing.axes) > 1 for _, crossing, _ in places])
    order = np.lexsort((-upper, np.where(lower > 0, is_corner * found.errors - lower, np.inf)))
    shown: dict[int, np.ndarray] = {}
    for place in order[:_CANDIDATES].tolist():
        _, crossing, at = places[place]
        rows = crossing.holds(at, some_rows(len(crossing.axes[0].codes)))
        if all((rows & other).sum() <= _ALIKE * (rows | other).sum() for other in shown.values()):
            shown[place] = rows
        if len(shown) == _SHOWN:
            break
    deciding = [lower.argmax(), upper.argmax()] if lower.any() else [upper.argmax()]
    picked = list(dict.fromkeys([*shown, *map(int, deciding)]))
    return pd.DataFrame(
        {
            "equation": [places[place][0] for place in picked],
            "subgroup": [places[place][1].label(places[place][2]) for place in picked],
            "share": found.shares[picked],
            "mean": found.means[picked],
            "std_error": found.errors[picked],
            "lower": lower[picked],
            "upper": upper[picked],
        }
    )


def _looked_at(subgroups: SubgroupClass, count: int) -> str:
    """In words, which subgroups these are."""
    banded, paired = (
        dict.fromkeys(
            a.name for own in subgroups.crossings[1:] for a in own.axes if len(own.axes) == k
        )
        for k in (1, 2)
    )
    kinds = ["all rows"]
    if banded:
        kinds.append(f"tails and bands of {listed(banded, len(banded))}")
    if paired:
        kinds.append(f"rows in a tail of any two of {listed(paired, len(paired))}")
    return f"{count:,} in all: {'; '.join(kinds)}"


def _check_share(share: Any, rows: int) -> float:
    share = check_fraction("share", share)
    if share * rows < _FEWEST_ROWS:
        raise InputError(
            f"share={share:g} of {rows:,} rows is fewer than {_FEWEST_ROWS} rows, too few for a "
            "mean and its standard error. Raise `share`."
        )
    return share


@float64_scope()
def equivalence_test(
    fit: Fit,
    margin: float | None = None,
    *,
    share: float = 0.1,
    alpha: float = 0.05,
    condition_on: Any = None,
    n_boot: int = 999,
    seed: int = 0,
) -> Equivalence:
    """Is the model good enough? Bound its largest mean error in a subgroup, from both sides.

        Δ = max over the subgroups S of |E[e | S]|
        upper = max_S (|mean_S| + t · se_S),    lower = max_S (|mean_S| - c · se_S)

    The subgroups are the tails and bands of each covariate and of the fitted value, and the rows in
    a tail of two covariates. Only the truly worst one's upper bound must hold, so t is the usual
    one-sided quantile. c is that of the largest t statistic in the bootstrap's draws. Both are
    widened for few clusters and for skewed residuals. Nothing is claimed of any other subgroup.

    Args:
        fit: the fitted model, or `from_predictions`.
        margin: the largest error that does not matter, in the residual's units. For a propensity
            score, 0.02 is two percentage points. Choose it before you look.
        share: the least part of the rows that a subgroup holds, by any sampling weights.
        alpha: each bound holds with probability 1 - alpha, or more.
        condition_on: as for `spec_test`. The subgroups are then made of these variables alone.
        n_boot, seed: as for `spec_test`.

    Returns:
        The bounds and the worst subgroups. With a margin, also a p-value and a verdict.

    References:
        A test of equivalence by intersection and union: Berger and Hsu (1996),
        <https://doi.org/10.1214/ss/1032280304>.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> result = jd.equivalence_test(fit)
        >>> print(f"off by at least {result.lower:.2f}, and by at most {result.upper:.2f}")
        off by at least 0.02, and by at most 0.13
    """
    margin = check_margin(margin)
    alpha = check_one_sided(alpha)
    options = Options(n_boot=n_boot, seed=seed, multipliers="normal", oblique=False)
    if (n_boot + 1) * alpha < 1:
        raise InputError(f"alpha={alpha:g} needs more than {n_boot:,} draws. Raise n_boot.")
    fitted, variables = conditioning_variables(inside(fit).written_out(), condition_on)
    system = conditioned(fitted, options, conditioner(condition_on), variables)
    targets, kind, equations, on_errors = errors_of(fitted, system)
    if margin is not None and margin >= 1 and kind in ("probability", "quantile"):
        raise InputError(
            f"The errors are in probabilities, so margin={margin:g} allows any. Write two "
            "percentage points as 0.02."
        )
    tested = system.sets[0]
    design = fitted.design
    weights = np.asarray(tested.hypothesis.row_weights)[: design.n]
    share = _check_share(share, int(np.count_nonzero(weights)))
    columns, paired = variables_of(fitted, tested, targets, are_own=condition_on is None)
    subgroups = SubgroupClass(columns, paired, weights, share)
    found, noise = Measurement(subgroups, weights, design.dependence, options, alpha).of(equations)
    least = found.at_least(noise.level_for_all(alpha))
    most = found.at_most(alpha)
    lower = float(least.max())
    upper = float(most.max())

    pvalue = rows_needed = None
    verdict: Verdict | None = None
    if margin is not None:
        pvalue = float(found.pvalues(margin).max())
        verdict = verdict_on(lower, upper, margin)
    if margin is not None and verdict == "undecided":
        # The bounds are wider than the normal ones that this rests on, so more is always needed.
        factor = max(growth_for_a_verdict(found, noise, margin, alpha), _LEAST_GROWTH)
        rows_needed = int(float(f"{factor * design.n:.2g}")) if factor < math.inf else None

    table = _table(list(_places(subgroups, [t.name for t in targets])), found, least, most)
    count = len(found.means) // len(targets)
    unseen = int((~found.is_seen).sum()) // len(targets)
    doubts = list(system.doubts)
    if unseen:
        doubts.append(
            f"Left out {unseen:,} of {count:,} subgroups that each lie almost wholly in one of the "
            f"{design.independent_units[1]}, since their means have no standard error. The bounds "
            "say nothing of them. A larger `share` has fewer."
        )
    warn(doubts)
    notes = [*fitted.all_notes, *on_errors, *doubts]
    if not upper:
        notes.append("The model is saturated: its fit matches every one of these subgroups' means.")
    chosen = {"margin": margin, "share": share, "alpha": alpha, "n_boot": n_boot, "seed": seed}
    return Equivalence(
        upper,
        lower,
        pvalue,
        verdict,
        rows_needed,
        table["subgroup"].iloc[0],
        table if len(targets) > 1 else table.drop(columns="equation"),
        subject_of(fitted, kind, targets[0]),
        {"subgroups": _looked_at(subgroups, count - unseen), **fitted.facts()},
        {name: value for name, value in chosen.items() if value is not None},
        tuple(notes),
    )
