"""A fit's coefficients as its user sees them, with their errors and what is said of those."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import listed
from jaxdpro._options import LEVEL
from jaxdpro.fitting.covariance import critical_values
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.models.families.mixed import has_random_intercept
from jaxdpro.models.pytrees import flatten


class Errors(NamedTuple):
    """The sandwich of the coefficients that are shown.

    Attributes:
        matrix: NaN for one that the data do not determine.
        freedom: NaN for one whose error cannot be estimated, whatever the matrix has.
    """

    matrix: pd.DataFrame
    freedom: pd.Series

    @property
    def covariance(self) -> pd.DataFrame:
        has_error = self.freedom.notna().to_numpy()
        return self.matrix.where(has_error & has_error[:, None])


def errors_of(fitted: Fitted) -> Errors:
    """A combination of parameters has the fewest degrees of freedom among them."""
    found = fitted.sandwich
    own = fitted.own
    matrix = np.asarray(found.matrix)[np.ix_(own, own)]
    determined = found.determined[own]
    freedom = np.broadcast_to(found.freedom, len(own))[own]
    labels = list(itertools.compress(fitted.names, own))
    reported = fitted.estimation.reported
    if reported is not None:
        change = reported.coefficients.matrix
        labels = reported.names
        matrix = change @ matrix @ change.T
        determined = np.abs(change) @ ~determined == 0
        freedom = np.where(change != 0, freedom, np.inf).min(1, initial=np.inf)
    names = pd.Index(labels, name="parameter")
    matrix = np.where(determined & determined[:, None], matrix, np.nan)
    freedom = np.where(determined, freedom, np.inf)
    return Errors(pd.DataFrame(matrix, names, names), pd.Series(freedom, names))


def curve_coefficients(fitted: Fitted) -> list[str]:
    """Those that a spline's penalty shrinks, of which no single one means anything."""
    smoothness = fitted.estimation.penalty.smoothness
    return list(itertools.compress(fitted.names, smoothness.strengths if smoothness else ()))


def coefficient_table(fitted: Fitted) -> pd.DataFrame:
    from scipy.special import ndtr, stdtr

    found = errors_of(fitted)
    estimates = flatten(fitted.theta)
    errors = np.sqrt(np.diag(found.covariance))
    freedom = found.freedom.where(~np.isnan(errors)).to_numpy()
    is_tested = (errors > 0) & (not fitted.is_weak)
    if has_random_intercept(fitted.model.family):  # zero is on a spread's boundary
        is_tested &= np.isinf(fitted.model.floors or -np.inf)
    is_tested &= ~found.freedom.index.isin(curve_coefficients(fitted))
    z = estimates / np.where(is_tested, errors, np.nan)
    tails = np.where(np.isinf(freedom), ndtr(-np.abs(z)), stdtr(freedom, -np.abs(z)))
    columns = {"estimate": estimates, "std_error": errors, "z": z, "pvalue": 2 * tails}
    if np.isfinite(freedom).any():
        columns["df"] = freedom
    if fitted.model.has_hazards:
        margins = errors * critical_values(freedom, LEVEL)
        ends = {"hazard_ratio": 0, "lower": -margins, "upper": margins}
        with np.errstate(over="ignore"):
            columns |= {name: np.exp(estimates + margin) for name, margin in ends.items()}
    return pd.DataFrame(columns, found.freedom.index)


def no_error_note(fitted: Fitted, names: list[str]) -> str:
    unit = "neighbourhood" if fitted.design.dependence.reach else "row"
    unit = "stretch of the series" if fitted.design.dependence.lag else unit
    unit = "cluster" if fitted.design.dependence.is_clustered else unit
    return (
        f"There is no standard error for {listed(names)}. The estimate rests on a {unit} that the "
        "model fits almost exactly, as when only one is treated, so no residual shows its noise."
    )


def table_notes(fitted: Fitted) -> Iterator[str]:
    freedom = errors_of(fitted).freedom
    if fitted.sandwich.is_corrected:
        yield (
            "Some estimates rest on few clusters or rows, so the table has Bell and McCaffrey's "
            "correction."
        )
    if freedom.isna().any():
        yield no_error_note(fitted, list(freedom.index[freedom.isna()]))
