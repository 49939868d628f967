"""The result of many tests."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import check_fraction
from jaxdpro.batch.program import Doubt, Rows
from jaxdpro.fitting.checks import REASONS
from jaxdpro.fitting.estimate import Status
from jaxdpro.report.document import Document, Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOUBTS = {
    Doubt.RARE_LEVEL: "a level has only a handful of rows",
    Doubt.FEW_CLUSTERS: "there are few clusters for the number of parameters",
    Doubt.WEAKLY_IDENTIFIED: "x identifies theta only weakly",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Summary):
    """The tests of `spec_test_batch` or `simulate`, one entry for each data set."""

    _rows: Rows
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]

    @property
    def pvalues(self) -> np.ndarray:
        """NaN where the test failed."""
        return self._rows.pvalues

    @property
    def statistics(self) -> np.ndarray:
        """NaN where the test failed."""
        return self._rows.statistics

    @property
    def failed(self) -> np.ndarray:
        """True where the fit failed or there was nothing to test."""
        return self._rows.statuses > 0

    @property
    def reasons(self) -> list[str | None]:
        """Why each test failed; None where it did not."""
        return [REASONS.get(status) for status in self._rows.statuses.tolist()]

    def rejection_rate(self, alpha: float = 0.05) -> float:
        """The share of p-values at or below `alpha`, among the tests that did not fail."""
        rejected = self.pvalues[~self.failed] <= check_fraction("alpha", alpha) + 1e-12
        return float(rejected.mean()) if len(rejected) else np.nan

    def standard_error(self, alpha: float = 0.05) -> float:
        """The Monte Carlo standard error of `rejection_rate(alpha)`."""
        rate = self.rejection_rate(alpha)
        return float(np.sqrt(rate * (1 - rate) / max((~self.failed).sum(), 1)))

    def plot(self, others: Mapping[str, "BatchResult"] | None = None) -> "Figure":
        """Rejection rate against nominal level: size for a true model, power for a wrong one.

        `others` adds the curves of further results, by name.
        """
        from jaxdpro.report.figures import rejection_curves

        results = {str(self._facts["model"]): self, **(others or {})}
        return rejection_curves({name: r.pvalues[~r.failed] for name, r in results.items()})

    @property
    def _notes(self) -> list[str]:
        statuses, total = self._rows.statuses, len(self.failed)
        notes = [
            f"{count:,} of {total:,} tests failed and are left out of the rejection rates. "
            f"{REASONS[status]}"
            for status in Status
            if status and (count := (statuses == status).sum())
        ]
        return notes + [
            f"{count:,} of {total:,} p-values may be unreliable: {reason}."
            for doubt, reason in _DOUBTS.items()
            if (count := np.count_nonzero(self._rows.doubts[~self.failed] & doubt.value))
        ]

    def _rates(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "alpha": a,
                "rejection_rate": self.rejection_rate(a),
                "std_error": self.standard_error(a),
            }
            for a in (0.01, 0.05, 0.1)
        )

    def _document(self) -> Document:
        return Document(
            "Batch of specification tests",
            facts={**self._facts, "data sets": len(self.failed), "failed": int(self.failed.sum())},
            tables=[Table("Rejection rates, with Monte Carlo standard errors", self._rates())],
            options=self._options,
            notes=self._notes,
        )

    def _values(self) -> dict[str, Any]:
        return {
            "pvalues": self.pvalues,
            "statistics": self.statistics,
            "failed": self.failed,
            "rejection_rates": self._rates(),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }
