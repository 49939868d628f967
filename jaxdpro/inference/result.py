"""The result of a test with one statistic."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, check_fraction
from jaxdpro.core.statistic import Outcome
from jaxdpro.fitting.checks import REASONS
from jaxdpro.fitting.estimate import Status
from jaxdpro.inference.engine import Method
from jaxdpro.report.document import Document, Summary, Table
from jaxdpro.report.render import show_pvalue

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL = 0.05


def verdict(subject: str, pvalue: float, n_boot: int) -> str:
    """A plain sentence. Not rejecting is never put as proof that the model is right."""
    shown = f"p-value {show_pvalue(pvalue)}"
    if 1 / (n_boot + 1) > LEVEL:
        return (
            f"With {n_boot} draws the test cannot reject at the 5% level ({shown}). Raise n_boot."
        )
    if pvalue <= LEVEL:
        return f"{subject} is rejected at the 5% level ({shown}): the data are at odds with it."
    near = ", though it is at 10%" if pvalue <= 0.1 else ""
    return (
        f"{subject} is not rejected at the 5% level{near} ({shown}). The test can miss a "
        "departure, so this is no proof of the specification."
    )


@dataclasses.dataclass(frozen=True)
class Context:
    """What was tested, and how."""

    title: str
    subject: str
    facts: Mapping[str, Any]
    options: Mapping[str, Any]
    method: Method
    notes: tuple[str, ...]

    def document(self, sentence: str, table: Table, **facts: Any) -> Document:
        shown = {**facts, **self.facts, "computed": str(self.method)}
        return Document(self.title, sentence, shown, [table], self.options, self.notes)

    def values(self) -> dict[str, Any]:
        return {
            "test": self.title,
            "n": self.facts["rows"],
            "method": self.method.name,
            "resolution": {k: v for k, v in self.method._asdict().items() if k != "name"},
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
    """

    statistic: float
    pvalue: float
    draws: np.ndarray
    by_equation: pd.Series
    _context: Context

    @property
    def method(self) -> str:
        """The computation that ran: "exact" or "approximate"."""
        return self._context.method.name

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for the p-value to be at most `alpha`."""
        rank = int(check_fraction("alpha", alpha) * (len(self.draws) + 1) + 1e-9)
        return float(np.sort(self.draws)[-rank]) if rank else np.inf

    def plot(self) -> "Figure":
        """The bootstrap distribution, with the statistic marked."""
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
            Table("Each equation's share of the statistic", parts),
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


def require_informative(outcome: Outcome) -> None:
    if not np.isfinite(outcome.draws).all():
        raise InputError("The kernel is NaN or infinite on these data. Rescale the columns.")
    if not outcome.informative.any():
        raise InputError(REASONS[Status.NOTHING_TO_TEST])


def first_statistic(outcome: Outcome, equations: list[str]) -> tuple[float, float, Any, pd.Series]:
    """The leading fields of a `SpecResult`."""
    require_informative(outcome)
    parts = pd.Series(outcome.parts[:, 0], pd.Index(equations, name="equation"), name="statistic")
    return float(outcome.statistics[0]), float(outcome.pvalues[0]), outcome.draws[0], parts
