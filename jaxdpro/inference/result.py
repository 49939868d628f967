"""The result of a test with one statistic."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, check_fraction
from jaxdpro._options import LEVEL
from jaxdpro._status import REASONS
from jaxdpro.core.statistic import Statistics
from jaxdpro.inference.scheduling import Computation
from jaxdpro.report.document import Document, Table
from jaxdpro.report.guide import NO_PROOF
from jaxdpro.report.render import show_pvalue
from jaxdpro.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# alpha · (B + 1) is meant to be whole where rounding leaves it this far below a whole number.
_WHOLE = 1e-9


def can_reject(n_boot: int) -> bool:
    return 1 / (n_boot + 1) <= LEVEL


def verdict(subject: str, pvalue: float, n_boot: int) -> str:
    """A plain sentence. Not rejecting is never put as proof that the model is right."""
    shown = f"p-value {show_pvalue(pvalue)}"
    if not can_reject(n_boot):
        return (
            f"With {n_boot} draws the test cannot reject at the 5% level ({shown}). Raise n_boot."
        )
    if pvalue <= LEVEL:
        return f"{subject} is rejected at the 5% level ({shown}): the data are at odds with it."
    near = ", though it is at 10%" if pvalue <= 0.1 else ""
    return f"{subject} is not rejected at the 5% level{near} ({shown}). {NO_PROOF}"


@dataclasses.dataclass(frozen=True)
class Context:
    """What was tested, and how."""

    title: str
    subject: str
    facts: Mapping[str, Any]
    options: Mapping[str, Any]
    computation: Computation
    notes: tuple[str, ...]

    def document(self, sentence: str, tables: list[Table], **facts: Any) -> Document:
        shown = {**facts, **self.facts, "computed": str(self.computation)}
        return Document(self.title, sentence, shown, tables, self.options, self.notes)

    def values(self) -> dict[str, Any]:
        return {
            "test": self.title,
            "n": self.facts["rows"],
            "method": self.computation.name,
            "resolution": {k: v for k, v in self.computation._asdict().items() if k != "name"},
            "details": self.facts,
            "options": self.options,
            "notes": self.notes,
        }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SpecResult(Summary):
    """A specification test.

    Attributes:
        statistic: the Cramér–von Mises statistic.
        pvalue: (1 + #{draws ≥ statistic}) / (n_boot + 1).
        draws: the bootstrap draws of the statistic.
        by_equation: each equation's part of the statistic, by name.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> result = jd.spec_test(fit)
        >>> bool(result.by_equation.sum() == result.statistic)
        True
    """

    statistic: float
    pvalue: float
    draws: np.ndarray
    by_equation: pd.Series
    _context: Context

    @property
    def method(self) -> str:
        """The computation that ran: "exact" or "approximate"."""
        return self._context.computation.name

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for the p-value to be at most `alpha`.

        Args:
            alpha: the level.

        Returns:
            The ⌊alpha · (n_boot + 1)⌋-th largest draw, or infinity if there are too few.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
            >>> result = jd.spec_test(fit)
            >>> result.critical_value(0.01) > result.critical_value(0.05)
            True
        """
        rank = int(check_fraction("alpha", alpha) * (len(self.draws) + 1) + _WHOLE)
        return float(np.sort(self.draws)[-rank]) if rank else np.inf

    def plot(self) -> "Figure":
        """The bootstrap distribution, with the statistic marked.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
            >>> result = jd.spec_test(fit)
            >>> result.plot().axes[0].get_ylabel()
            'Density'
        """
        from jaxdpro.report.figures import bootstrap_distribution

        return bootstrap_distribution(
            self.draws, self.statistic, self.critical_value(), self.pvalue
        )

    def _verdict(self) -> str:
        return verdict(self._context.subject, self.pvalue, len(self.draws))

    def _document(self) -> Document:
        parts = self.by_equation.reset_index()
        parts["share"] = [f"{share:.0%}" for share in self.by_equation / (self.statistic or 1)]
        return self._context.document(
            self._verdict(),
            [Table("Each equation's share of the statistic", parts)] * (len(parts) > 1),
            statistic=f"{self.statistic:.6g}",
            **{"p-value": show_pvalue(self.pvalue)},
        )

    def _values(self) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "verdict": self._verdict(),
            "by_equation": self.by_equation.to_dict(),
            "critical_values": {alpha: self.critical_value(alpha) for alpha in (0.1, 0.05, 0.01)},
            **self._context.values(),
        }


def raise_if_empty(statistics: Statistics) -> None:
    if status := int(statistics.status):
        raise InputError(REASONS[status])


def first_statistic(
    statistics: Statistics, equations: list[str]
) -> tuple[float, float, np.ndarray, pd.Series]:
    """The leading fields of a `SpecResult`."""
    raise_if_empty(statistics)
    index = pd.Index(equations, name="equation")
    parts = pd.Series(statistics.parts[:, 0], index, name="statistic")
    draws = np.asarray(statistics.draws[0])
    return float(statistics.observed[0]), float(statistics.pvalues[0]), draws, parts
