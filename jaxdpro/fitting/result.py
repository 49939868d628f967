"""The fitted model that every question is asked of."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError
from jaxdpro.core.runtime import float64_scope, pad_zeros
from jaxdpro.data.design import Design
from jaxdpro.fitting.covariance import standard_errors
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Sample, flatten
from jaxdpro.models.base import Model
from jaxdpro.report.document import Document, Summary, Table


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How θ was obtained: enough to obtain it again on other rows."""

    model: Model
    theta: PyTree = None
    optimizer: Any = None
    penalty: Any = None
    source: str | None = None  # the outside estimator that gave `theta`


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Summary):
    """A fitted model. `fit`, `from_statsmodels` and `from_sklearn` make one."""

    _recipe: Recipe
    _model: Model  # bound to the data
    _design: Design
    _sample: Sample
    _penalty: Penalty
    _penalty_name: str | None
    _estimate: Estimate
    _names: list[str]
    _notes: tuple[str, ...]

    @property
    def theta(self) -> PyTree:
        """The parameters, in the structure of the model's `init`."""
        return self._estimate.theta

    @property
    def fitted(self) -> np.ndarray | None:
        """Probabilities, means or quantiles for the rows in use. None for `Moments`."""
        fitted = self._estimate.fitted
        return None if fitted is None else fitted[: self.n].copy()

    @property
    def loglik(self) -> float | None:
        """The log-likelihood, weighted and without any penalty. None if the model has none."""
        design = self._design
        weights = np.ones(self.n) if design.weights is None else design.weights
        return self._model._loglik(self._estimate.losses[: self.n], design.y, weights)

    @property
    def converged(self) -> bool:
        """Whether θ is usable. A fit that does not converge raises `FitError` instead."""
        return int(self._estimate.status) == 0

    @property
    def n(self) -> int:
        """The number of rows in use."""
        return self._design.n

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value or a weight of zero."""
        return len(self._design.rows.index) - self.n

    @property
    def levels(self) -> tuple[Any, ...]:
        """The treatment's levels, in the model's order. Empty for other outcomes."""
        return self._design.levels

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that the fit raised."""
        return self._notes

    @functools.cached_property
    def _standard_errors(self) -> np.ndarray:
        if self._penalty.l1 is not None or not self._estimate.at_optimum:
            return np.full(len(self._names), np.nan)
        clusters = self._design.clusters
        if clusters is not None:
            clusters = pad_zeros(clusters, len(self._sample.x))
        with float64_scope():
            return np.asarray(
                standard_errors(
                    self._model,
                    self.theta,
                    self._sample,
                    self._penalty,
                    self._estimate.equations,
                    clusters,
                )
            )

    @property
    def table(self) -> pd.DataFrame:
        """The coefficients by name, with sandwich standard errors and normal p-values.

        There are no standard errors after a lasso, or for a given θ that is not the optimum.
        """
        from scipy.special import ndtr

        estimates, errors = flatten(self.theta), self._standard_errors
        z = estimates / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(
            {"estimate": estimates, "std_error": errors, "z": z, "pvalue": 2 * ndtr(-np.abs(z))},
            pd.Index(self._names, name="parameter"),
        )

    def _facts(self) -> dict[str, Any]:
        """What every result made from this fit says about it."""
        design = self._design
        facts = {
            "model": self._recipe.source or self._model._name,
            "formula": design.formula,
            "levels of the treatment": list(design.levels) or None,
            "rows": self.n,
            "rows dropped": self.n_dropped or None,
            "weighted": design.weights is not None or None,
            "clusters": design.cluster_count,
            "penalty": self._penalty_name,
            "theta": None if self._recipe.theta is None else "given",
        }
        return {name: value for name, value in facts.items() if value is not None}

    def _document(self) -> Document:
        loglik = {} if self.loglik is None else {"log-likelihood": f"{self.loglik:.3f}"}
        kind = "sandwich" if self._design.clusters is None else "clustered sandwich"
        return Document(
            f"Fit of {self._design.outcome}",
            facts=self._facts() | loglik,
            tables=[Table(f"Coefficients, with {kind} standard errors", self.table.reset_index())],
            notes=self.notes,
        )

    def _values(self) -> dict[str, Any]:
        return {
            "model": self._facts()["model"],
            "formula": self._design.formula,
            "n": self.n,
            "n_dropped": self.n_dropped,
            "levels": self.levels,
            "weighted": self._design.weights is not None,
            "clusters": self._design.cluster_count,
            "penalty": self._penalty_name,
            "loglik": self.loglik,
            "converged": self.converged,
            "coefficients": self.table.reset_index(),
            "notes": self.notes,
        }


def require_fit(value: object) -> None:
    if not isinstance(value, Fit):
        raise InputError(
            f"Expected a Fit, not {type(value).__name__}. Make one with fit, from_statsmodels or "
            "from_sklearn."
        )
