"""The tables and the power curves of a grid of studies."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, unknown
from jaxdpro._options import LEVEL_SLACK
from jaxdpro.batch.results import BatchResult, pvalues_by_prefix, rates_at, summary_with_notes
from jaxdpro.report.render import Document, Table, to_precision
from jaxdpro.report.summary import Summary, values_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Labels = Mapping[str, Any]

# Enough resamples to place a standard error within a twentieth of itself.
_RESAMPLES = 200
_MOST_PANELS = 12
_TAKEN = (
    *("reps", "failed", "rejection_rate", "std_error", "adjusted_power", "adjusted_error"),
    *("parameter", "truth", "mean", "bias", "bias_error", "spread", "rmse", "coverage"),
    "coverage_error",
)


def refuse_taken_names(keys: Collection[str]) -> None:
    for key in (key for key in keys if key in _TAKEN):
        raise InputError(f"The grid's key {key!r} is the name of a column of results. Rename it.")


def in_words(labels: Labels) -> str:
    return ", ".join(f"{key}={label}" for key, label in labels.items() if label != "")


def adjusted_power(
    null: np.ndarray, alternative: np.ndarray, alpha: float, paired: bool
) -> tuple[float, float]:
    """The power at the p-value that rejects `alpha` of the null's, and its standard error.

    P-values are tied, so it is that of the test which rejects a share of those at that value. The
    error is from resampling the replications, and so includes the critical value's. They are
    `paired` if each was drawn from one key under both.
    """
    levels, places = np.unique(np.concatenate([null, alternative]), return_inverse=True)
    is_number = ~np.isnan(levels)
    of_null, of_alternative = np.split(places, [len(null)])

    def power(*counts: np.ndarray | None) -> float:
        shares = []
        for own, times in zip((of_null, of_alternative), counts, strict=True):
            running = np.append(0, np.bincount(own, times, len(levels))[is_number].cumsum())
            if not running[-1]:
                return np.nan
            shares.append(running / running[-1])
        sizes, powers = shares
        # Where a stretch of p-values all have the size alpha, the least of them is taken.
        at = max(int(np.searchsorted(sizes, alpha - LEVEL_SLACK)), 1)
        return float(np.interp(alpha, sizes[at - 1 : at + 1], powers[at - 1 : at + 1]))

    generator = np.random.default_rng(0)

    def times_drawn(size: int) -> np.ndarray:
        return np.bincount(generator.integers(size, size=size), minlength=size)

    def resampled() -> float:
        times = times_drawn(len(null))
        return power(times, times if paired else times_drawn(len(alternative)))

    return power(None, None), float(pd.Series([resampled() for _ in range(_RESAMPLES)]).std())


class Cell(NamedTuple):
    """One study of a grid.

    Attributes:
        truth: the true θ, with NaN where it is not given.
        null: the number of the cell that is like it, except that the model is true.
    """

    labels: Labels
    result: BatchResult
    truth: np.ndarray | None
    null: int | None


def _with_error(value: float, error: float) -> str:
    return "-" if np.isnan(value) else f"{value:.3f} ({error:.3f})"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GridResult(Summary):
    """The studies of `simulate_grid`. `to_latex()` gives its tables for a paper.

    Example:
        >>> def design(kernel):
        ...     return jd.Logit(), sample, {"kernel": kernel}
        >>> grid = {"kernel": ["projection", "arcsine"]}
        >>> study = jd.simulate_grid(design, grid, reps=64, n_boot=199)
        >>> study.table.round(3)
               kernel  reps  failed  rejection_rate  std_error
        0  projection    64       0           0.016      0.016
        1     arcsine    64       0           0.000      0.000
    """

    _cells: tuple[Cell, ...]
    _alpha: float
    _notes: tuple[str, ...]

    @property
    def results(self) -> list[BatchResult]:
        """Each cell's own result, in the order of the table's rows."""
        return [cell.result for cell in self._cells]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each cell: its settings, `reps`, `failed`, `rejection_rate` and `std_error`.

        With `null` it adds `adjusted_power` and `adjusted_error`. A rival has the same columns
        after its name, as in `RESET_rejection_rate`. Each parameter that has a `truth` adds
        `bias[name]` and `coverage[name]`. The errors are Monte Carlo standard errors.
        """
        by_cell = [
            {
                f"{measure}[{name}]": row[measure]
                for name, row in summary.iterrows()
                if np.isfinite(row.get("truth", np.nan))
                for measure in ("bias", "coverage")
            }
            for summary in self._summaries
        ]
        return pd.concat([self._labels, self._rates, pd.DataFrame(by_cell)], axis=1)

    @property
    def estimates(self) -> pd.DataFrame:
        """Each cell's `BatchResult.summary`, with a row for each cell and parameter."""
        counts = [len(summary) for summary in self._summaries]
        labels = self._labels.loc[self._labels.index.repeat(counts)].reset_index(drop=True)
        summaries = pd.concat(self._summaries).reset_index()
        return pd.concat([labels, summaries], axis=1)

    @functools.cached_property
    def _labels(self) -> pd.DataFrame:
        return pd.DataFrame([cell.labels for cell in self._cells], range(len(self._cells)))

    @functools.cached_property
    def _summaries(self) -> list[pd.DataFrame]:
        def of_cell(cell: Cell) -> pd.DataFrame:
            truth = None
            if cell.truth is not None:
                truth = pd.Series(cell.truth, values_of(cell.result)["parameters"]).dropna()
            return summary_with_notes(cell.result, truth, self._alpha)[0]

        return list(map(of_cell, self._cells))

    def _adjusted(self, cell: Cell) -> dict[str, float]:
        if cell.null is None:
            return {}
        null = self._cells[cell.null]
        of_null = pvalues_by_prefix(null.result)
        runs = [
            (len(own.failed), values_of(own)["options"]["seed"])
            for own in (cell.result, null.result)
        ]
        found: dict[str, float] = {}
        for prefix, pvalues in pvalues_by_prefix(cell.result).items():
            power = error = np.nan
            if prefix in of_null and null.labels != cell.labels:
                power, error = adjusted_power(
                    of_null[prefix], pvalues, self._alpha, runs[0] == runs[1]
                )
            found |= {f"{prefix}adjusted_power": power, f"{prefix}adjusted_error": error}
        return found

    @functools.cached_property
    def _rates(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"reps": len(cell.result.failed), "failed": int(cell.result.failed.sum())}
            | rates_at(cell.result, self._alpha)
            | self._adjusted(cell)
            for cell in self._cells
        )

    def _tests(self) -> dict[str, str]:
        """Each test's name, by what its columns' names start with."""
        own = {values_of(result)["options"]["test"] for result in self.results}
        rivals = {f"{name}_": name for result in self.results for name in result.rivals}
        return {"": own.pop() if len(own) == 1 else "jaxdpro", **rivals}

    def _default_axis(self) -> str | None:
        """A number that varies: the one that takes the null to an alternative, or else the last."""
        numbers = self._labels.select_dtypes("number").dropna(axis=1)
        varying = [key for key in numbers if numbers[key].nunique() > 1]
        nulls = self._labels.iloc[
            [place if cell.null is None else cell.null for place, cell in enumerate(self._cells)]
        ]
        departures = [key for key in varying if (nulls[key].to_numpy() != numbers[key]).any()]
        return (departures or varying or [None])[-1]  # type: ignore[list-item]

    def plot(self, along: str | None = None, *, adjusted: bool = False) -> "Figure":
        """Power curves: each test's rejection rate against one of the grid's settings.

        Each combination of the other settings has a panel. If no number varies, or there would be
        more than twelve panels, each cell has a line of one chart instead. The bars are 95% Monte
        Carlo intervals.

        Args:
            along: the setting on the horizontal axis. By default it is the one that `null` names,
                or else the last number that varies.
            adjusted: show the size-adjusted power, which needs `null`.

        Returns:
            A Matplotlib figure.

        Example:
            >>> def design(bend):  # the probit is true where bend is 0
            ...     def sample(key):
            ...         x = jax.random.normal(key, (250, 4))  # the last column is the error
            ...         return x[:, 0] + bend * x[:, 0] ** 2 > x[:, 3], x[:, :3]
            ...
            ...     return jd.Probit(), sample
            >>> study = jd.simulate_grid(design, {"bend": [0, 0.6]}, reps=64, n_boot=199)
            >>> study.plot().savefig("power.pdf")
        """
        from jaxdpro.report.figures import Rates, power_curves, rejection_rates

        if along is not None and along not in self._labels:
            raise unknown("key of the grid", along, self._labels)
        if adjusted and "adjusted_power" not in self._rates:
            raise InputError('Size-adjusted power needs `null`, such as null={"delta": 0}.')
        is_null = np.array([cell.null == place for place, cell in enumerate(self._cells)])

        def of_test(prefix: str) -> Rates:
            if not adjusted:
                return Rates(
                    *self._rates[[f"{prefix}rejection_rate", f"{prefix}std_error"]].T.to_numpy()
                )
            columns = self._rates.reindex(
                columns=[f"{prefix}adjusted_{v}" for v in ("power", "error")]
            )
            return Rates(*np.where(is_null, np.array([[self._alpha], [0]]), columns.T))

        tests = {name: of_test(prefix) for prefix, name in self._tests().items()}
        what = "Size-adjusted power" if adjusted else "Rejection rate"
        what = f"{what} at the {100 * self._alpha:g}% level"
        axis = along or self._default_axis()
        others = [
            key for key in self._labels if key != axis and self._labels[key].nunique(False) > 1
        ]
        panels = [
            in_words({key: cell.labels[key] for key in others if key in cell.labels})
            for cell in self._cells
        ]
        if axis is None or len(set(panels)) > _MOST_PANELS:
            cells = [in_words(cell.labels) for cell in self._cells]
            return rejection_rates(cells, tests, self._alpha, what)
        return power_curves(self._labels[axis], panels, tests, self._alpha, what)

    def _document(self) -> Document:
        level = f"{100 * self._alpha:g}%"
        rates = self._rates
        counts = rates[["reps", "failed"]]
        facts = {"replications in each cell": int(counts["reps"].iloc[0])}
        if counts["reps"].nunique() > 1:
            facts = {}
        counts = counts[["reps"] * (not facts) + ["failed"] * bool(counts["failed"].any())]

        def by_test(value: str, error: str) -> pd.DataFrame:
            columns = {
                name: list(map(_with_error, rates[prefix + value], rates[prefix + error]))
                for prefix, name in self._tests().items()
                if prefix + value in rates
            }
            return pd.DataFrame(columns)

        errors = "with Monte Carlo standard errors"
        rejected = pd.concat([self._labels, counts, by_test("rejection_rate", "std_error")], axis=1)
        tables = [Table(f"Rejection rates at the {level} level, {errors}", rejected)]
        if len((powers := by_test("adjusted_power", "adjusted_error")).columns):
            powers = pd.concat([self._labels, powers], axis=1)[(powers != "-").any(axis=1)]
            tables += [Table(f"Size-adjusted power, {errors}", powers)] * (len(powers) > 0)
        if "truth" in (estimates := self.estimates):
            known = estimates[estimates["truth"].notna()]
            shown = known.iloc[:, : len(self._labels.columns) + 1].assign(
                truth=known["truth"],
                bias=[
                    "-" if np.isnan(bias) else "{} ({})".format(*to_precision([bias, error], error))
                    for bias, error in zip(known["bias"], known["bias_error"], strict=True)
                ],
                spread=known["spread"],
                std_error=known["std_error"],
                coverage=list(map(_with_error, known["coverage"], known["coverage_error"])),
            )
            intervals = f"{100 * (1 - self._alpha):g}% intervals"
            tables.append(Table(f"Estimates and their {intervals}, {errors}", shown))
        first, *others = (values_of(result)["options"] for result in self.results)
        common = {k: v for k, v in first.items() if all(other.get(k) == v for other in others)}
        return Document("Simulation study", "", facts, tables, common, self._notes)

    def _values(self) -> dict[str, Any]:
        return {
            "alpha": self._alpha,
            "table": self.table,
            "estimates": self.estimates,
            "cells": [values_of(result) for result in self.results],
            "notes": self._notes,
        }
