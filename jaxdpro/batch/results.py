"""The result of many tests."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, check_fraction, warn
from jaxdpro._options import LEVEL_SLACK
from jaxdpro.batch.estimates import ParameterLayout, summary_of
from jaxdpro.batch.records import Records
from jaxdpro.batch.settings import TESTS
from jaxdpro.fitting.checks.doubts import IN_BRIEF, Doubt
from jaxdpro.report.render import Document, Table
from jaxdpro.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_LEVELS = (0.01, 0.05, 0.1)


def rate_and_error(pvalues: np.ndarray, alpha: float) -> tuple[float, float]:
    """The share at or below `alpha` of the p-values that are not NaN, and its standard error."""
    rejected = pvalues[~np.isnan(pvalues)] <= alpha + LEVEL_SLACK
    rate = float(rejected.mean()) if len(rejected) else np.nan
    return rate, float(np.sqrt(rate * (1 - rate) / max(len(rejected), 1)))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Summary):
    """The tests of `spec_test_batch`, `simulate` or a checkpoint, one entry for each data set.

    Example:
        >>> study = jd.simulate(jd.Logit(), sample, reps=64, n_boot=199)
        >>> study.pvalues[:4].round(3).tolist()
        [0.49, 0.035, 0.785, 0.095]
        >>> int(study.failed.sum())
        0
    """

    _records: Records
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _reasons: Mapping[int, str]
    _parameters: ParameterLayout | None = None  # an earlier release's result has none

    def _table(self, values: Any) -> np.ndarray:
        return np.zeros((len(self.failed), 0)) if values is None else np.array(values)

    @property
    def pvalues(self) -> np.ndarray:
        """NaN where the test failed."""
        return np.array(self._records.pvalues)

    @property
    def statistics(self) -> np.ndarray:
        """NaN where the test failed."""
        return np.array(self._records.statistics)

    @property
    def thetas(self) -> np.ndarray:
        """The estimates, (data sets, p), in the order of `Fit.table`. NaN where the fit failed."""
        return self._table(self._records.thetas)

    @property
    def std_errors(self) -> np.ndarray:
        """The estimates' standard errors, (data sets, p), as `Fit.table` has them."""
        return self._table(self._records.std_errors)

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each standard error. They are infinite where z is normal."""
        stored = np.nan if self._records.df is None else self._records.df
        freedom = np.where(np.isnan(stored), np.inf, stored)
        return np.where(np.isnan(self.std_errors), np.nan, freedom)

    @property
    def rivals(self) -> pd.DataFrame:
        """The rivals' p-values, with a column for each. NaN where the fit failed."""
        return pd.DataFrame(self._table(self._records.rivals), columns=self._facts.get("rivals"))

    @property
    def failed(self) -> np.ndarray:
        """True where the fit failed or there was nothing to test."""
        return np.asarray(self._records.statuses) != 0

    @property
    def oblique(self) -> np.ndarray:
        """True where a test projected along the estimator's own instruments."""
        chosen = self._options.get("oblique")
        if chosen is not None:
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
            >>> study = jd.simulate(jd.Logit(), sample, reps=64, n_boot=199)
            >>> [round(study.rejection_rate(alpha), 2) for alpha in (0.05, 0.1)]
            [0.02, 0.06]
        """
        return rate_and_error(self.pvalues, check_fraction("alpha", alpha))[0]

    def standard_error(self, alpha: float = 0.05) -> float:
        """The Monte Carlo standard error of `rejection_rate(alpha)`.

        Args:
            alpha: the level.

        Returns:
            sqrt(rate · (1 - rate) / tests).

        Example:
            >>> study = jd.simulate(jd.Logit(), sample, reps=64, n_boot=199)
            >>> print(f"{study.rejection_rate():.3f} ({study.standard_error():.3f})")
            0.016 (0.016)
        """
        return rate_and_error(self.pvalues, check_fraction("alpha", alpha))[1]

    def summary(self, truth: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates' bias, spread and coverage, over the fits that did not fail.

        Args:
            truth: the true θ, in the structure of `Fit.theta` or as one vector; or a dict of some
                parameters' values, by their names in the table.
            alpha: the intervals are the estimate ± t · its standard error, at level 1 - alpha.

        Returns:
            A row for each parameter, with the estimates' `mean`, their standard deviation `spread`,
            and their mean `std_error`. With `truth` it adds `bias`, `rmse` and `coverage`, and the
            Monte Carlo standard errors `bias_error` and `coverage_error`.

        Example:
            >>> study = jd.simulate(jd.Logit(), sample, reps=64, n_boot=199)
            >>> study.summary(truth=[0, 1, 0, 0])[["bias", "spread", "coverage"]].round(2)
                       bias  spread  coverage
            parameter
            Intercept -0.02    0.15      0.94
            x1         0.03    0.16      0.97
            x2         0.00    0.15      0.94
            x3         0.01    0.14      0.98
        """
        table, notes = summary_with_notes(self, truth, check_fraction("alpha", alpha))
        warn(notes)
        return table

    def plot(self, others: Mapping[str, "BatchResult"] | None = None) -> "Figure":
        """Rejection rate against nominal level: size for a true model, power for a wrong one.

        Any rivals have curves of their own.

        Args:
            others: further results, by name, whose curves are added.

        Returns:
            A Matplotlib figure.

        Example:
            >>> study = jd.simulate(jd.Logit(), sample, reps=64, n_boot=199)
            >>> study.plot().savefig("size.pdf")
        """
        from jaxdpro.report.figures import rejection_curves

        results = {str(self._facts["model"]): self, **(others or {})}
        curves = {name: result.pvalues[~result.failed] for name, result in results.items()}
        rivals = {f"rival: {name}": own.dropna().to_numpy() for name, own in self.rivals.items()}
        return rejection_curves(curves | rivals)

    @property
    def _notes(self) -> list[str]:
        statuses = self._records.statuses
        total = len(self.failed)
        notes = [
            f"{count:,} of {total:,} tests failed and are left out of the rejection rates. {reason}"
            for status, reason in self._reasons.items()
            if (count := (statuses == status).sum())
        ]
        is_fitted = ~np.isnan(self.thetas).any(1)
        notes += [
            f"The rival {name!r} gave NaN for {count:,} of {total:,} data sets, which are left out "
            "of its rejection rates."
            for name, count in self.rivals[is_fitted].isna().sum().items()
            if count
        ]
        return notes + [
            f"{count:,} of {total:,} p-values may be unreliable: {reason}."
            for doubt, reason in IN_BRIEF.items()
            if (count := np.count_nonzero(self._records.doubts[~self.failed] & doubt.value))
        ]

    def _rates(self) -> pd.DataFrame:
        return pd.DataFrame({"alpha": alpha, **rates_at(self, alpha)} for alpha in _LEVELS)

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
            "parameters": self._parameters.names if self._parameters else [],
            "thetas": self.thetas,
            "std_errors": self.std_errors,
            "df": self.df,
            "rivals": self.rivals.to_dict("list"),
            "rejection_rates": self._rates(),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def pvalues_by_prefix(result: BatchResult) -> dict[str, np.ndarray]:
    """Each test's p-values, by what its columns' names start with. Our own test's is empty."""
    rivals = {f"{name}_": pvalues.to_numpy() for name, pvalues in result.rivals.items()}
    return {"": result.pvalues, **rivals}


def rates_at(result: BatchResult, alpha: float) -> dict[str, float]:
    """Each test's `rejection_rate` and its `std_error`."""
    found: dict[str, float] = {}
    for prefix, pvalues in pvalues_by_prefix(result).items():
        rate, error = rate_and_error(pvalues, alpha)
        found |= {f"{prefix}rejection_rate": rate, f"{prefix}std_error": error}
    return found


def summary_with_notes(
    result: BatchResult, truth: Any, alpha: float
) -> tuple[pd.DataFrame, list[str]]:
    if result._parameters is None:
        raise InputError("The release that made this result kept no estimates. Run it again.")
    return summary_of(result.thetas, result.std_errors, result.df, result._parameters, truth, alpha)
