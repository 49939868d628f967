"""The result of many tests."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import check_fraction
from jaxdpro._options import LEVEL_SLACK
from jaxdpro.batch.program import Records
from jaxdpro.batch.settings import TESTS
from jaxdpro.fitting.checks.doubts import IN_BRIEF, Doubt
from jaxdpro.report.render import Document, Table
from jaxdpro.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Summary):
    """The tests of `spec_test_batch` or `simulate`, one entry for each data set.

    Example:
        >>> jd.simulate(jd.Logit(), sample, reps=8, n_boot=199).failed.tolist() == [False] * 8
        True
    """

    _records: Records
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _reasons: Mapping[int, str]

    @property
    def pvalues(self) -> np.ndarray:
        """NaN where the test failed."""
        return np.array(self._records.pvalues)

    @property
    def statistics(self) -> np.ndarray:
        """NaN where the test failed."""
        return np.array(self._records.statistics)

    @property
    def failed(self) -> np.ndarray:
        """True where the fit failed or there was nothing to test."""
        return np.asarray(self._records.statuses) > 0

    @property
    def oblique(self) -> np.ndarray:
        """True where a test projected along the estimator's own instruments."""
        if (chosen := self._options.get("oblique")) is not None:
            return np.full(len(self.failed), chosen)
        return (np.asarray(self._records.doubts) & Doubt.NEEDS_OBLIQUE.value) > 0

    @property
    def reasons(self) -> list[str | None]:
        """Why each test failed; None where it did not."""
        return [self._reasons.get(status) for status in self._records.statuses.tolist()]

    def rejection_rate(self, alpha: float = 0.05) -> float:
        """The share of p-values at or below `alpha`, among the tests that did not fail.

        Args:
            alpha: the level.

        Returns:
            The size for a true model, or the power for a wrong one. NaN if every test failed.

        Example:
            >>> jd.simulate(jd.Logit(), sample, reps=8, n_boot=199).rejection_rate(0.001)
            0.0
        """
        rejected = self.pvalues[~self.failed] <= check_fraction("alpha", alpha) + LEVEL_SLACK
        return float(rejected.mean()) if len(rejected) else np.nan

    def standard_error(self, alpha: float = 0.05) -> float:
        """The Monte Carlo standard error of `rejection_rate(alpha)`.

        Args:
            alpha: the level.

        Returns:
            sqrt(rate · (1 - rate) / tests).

        Example:
            >>> jd.simulate(jd.Logit(), sample, reps=8, n_boot=199).standard_error(0.001)
            0.0
        """
        rate = self.rejection_rate(alpha)
        return float(np.sqrt(rate * (1 - rate) / max((~self.failed).sum(), 1)))

    def plot(self, others: Mapping[str, "BatchResult"] | None = None) -> "Figure":
        """Rejection rate against nominal level: size for a true model, power for a wrong one.

        Args:
            others: further results, by name, whose curves are added.

        Returns:
            A Matplotlib figure.

        Example:
            >>> jd.simulate(jd.Logit(), sample, reps=8, n_boot=199).plot().axes[0].get_xlabel()
            'Nominal level'
        """
        from jaxdpro.report.figures import rejection_curves

        results = {str(self._facts["model"]): self, **(others or {})}
        return rejection_curves({name: r.pvalues[~r.failed] for name, r in results.items()})

    @property
    def _notes(self) -> list[str]:
        statuses = self._records.statuses
        total = len(self.failed)
        notes = [
            f"{count:,} of {total:,} tests failed and are left out of the rejection rates. {reason}"
            for status, reason in self._reasons.items()
            if (count := (statuses == status).sum())
        ]
        return notes + [
            f"{count:,} of {total:,} p-values may be unreliable: {reason}."
            for doubt, reason in IN_BRIEF.items()
            if (count := np.count_nonzero(self._records.doubts[~self.failed] & doubt.value))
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
        counts = {"data sets": len(self.failed), "failed": int(self.failed.sum())}
        if self.oblique.any():
            counts["oblique"] = int(self.oblique.sum())
        return Document(
            f"Batch of {TESTS[self._options['test']]}",
            facts={**self._facts, **counts},
            tables=[Table("Rejection rates, with Monte Carlo standard errors", self._rates())],
            options=self._options,
            notes=self._notes,
        )

    def _values(self) -> dict[str, Any]:
        return {
            "pvalues": self.pvalues,
            "statistics": self.statistics,
            "failed": self.failed,
            "oblique": self.oblique,
            "rejection_rates": self._rates(),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }
