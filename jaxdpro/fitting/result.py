"""The fitted model that every question is asked of."""

import dataclasses
import re
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError, check_fraction
from jaxdpro.core.projection import without_noise
from jaxdpro.fitting import prediction
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.models.parameters import flatten
from jaxdpro.report.document import Document, Table
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import unpickled


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Summary):
    """A fitted model. `fit`, `from_statsmodels`, `from_sklearn` and `from_predictions` make one.

    It is fixed when it is made: later changes to the data, or to anything that the model's
    functions read, do not reach it.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> fit.residuals.shape, fit.scores.shape, fit.covariance.shape
        ((250, 1), (250, 1, 4), (4, 4))
    """

    _fitted: Fitted

    @property
    def theta(self) -> PyTree:
        """A copy of the parameters, in the structure of the model's `init`."""
        theta, reported = self._fitted.estimate.theta, self._fitted.recipe.reported
        return jax.tree.map(
            np.array, theta if reported is None else reported.coefficients.of(theta)
        )

    @property
    def fitted(self) -> np.ndarray | None:
        """Probabilities, means or quantiles for the rows in use. None for `Moments`."""
        fitted = self._fitted.estimate.fitted
        return None if fitted is None else np.array(fitted[: self.n])

    @property
    def residuals(self) -> np.ndarray:
        """e, (n, T), without any sampling weights. A binary treatment has one equation."""
        return np.array(self._fitted.estimate.equations.residuals[: self.n])

    @property
    def scores(self) -> np.ndarray:
        """G = ∂e/∂θ, (n, T, p), with the parameters in the order of `table`.

        Where it depends on the outcome, as with an endogenous regressor, `core.cvm_test` also needs
        `instruments`. `spec_test` allows for that by itself.
        """
        scores = np.array(self._fitted.estimate.equations.scores[: self.n])
        if (reported := self._fitted.recipe.reported) is not None:
            scores = scores @ np.linalg.pinv(reported.coefficients.matrix)
        if not self.levels:
            return scores
        return np.asarray(without_noise(scores.swapaxes(0, 1))).swapaxes(0, 1)

    @property
    def loglik(self) -> float | None:
        """The log-likelihood, weighted and without any penalty. None if the model has none."""
        return self._fitted.loglik

    @property
    def converged(self) -> bool:
        """Whether θ is usable. A fit that does not converge raises `FitError` instead."""
        return int(self._fitted.estimate.status) == 0

    @property
    def n(self) -> int:
        """The number of rows in use."""
        return self._fitted.design.n

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value or a weight of zero."""
        return len(self._fitted.design.rows.index) - self.n

    @property
    def levels(self) -> tuple[Any, ...]:
        """The treatment's levels, in the model's order. Empty for other outcomes."""
        return self._fitted.design.levels

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that the fit raised."""
        return self._fitted.notes

    @property
    def covariance(self) -> pd.DataFrame:
        """θ's sandwich covariance A⁻¹BA⁻¹ (HC0); with G clusters, theirs times G / (G - 1).

        It is NaN for a parameter that the data do not determine, after a lasso, and for a given θ
        that is not the optimum.
        """
        (matrix, determined), labels = self._fitted.sandwich, self._fitted.names
        if (reported := self._fitted.recipe.reported) is not None:
            change, labels = reported.coefficients.matrix, reported.names
            matrix, determined = change @ matrix @ change.T, np.abs(change) @ ~determined == 0
        names = pd.Index(labels, name="parameter")
        return pd.DataFrame(
            np.where(determined & determined[:, None], matrix, np.nan), names, names
        )

    @property
    def table(self) -> pd.DataFrame:
        """The coefficients by name, with standard errors from `covariance` and normal p-values."""
        from scipy.special import ndtr

        covariance = self.covariance
        estimates, errors = flatten(self.theta), np.sqrt(np.diag(covariance))
        z = estimates / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(
            {"estimate": estimates, "std_error": errors, "z": z, "pvalue": 2 * ndtr(-np.abs(z))},
            covariance.index,
        )

    def predict(self, data: Any) -> np.ndarray:
        """Predict for new rows, through the fitted formula's own knots, centres and levels.

        A summary in the formula, such as `age.mean()`, keeps the value that it had in the fit.

        Args:
            data: a frame with the model's variables, or an array with them in order.

        Returns:
            An array like `fitted`, with NaN for a row that has a missing value.

        Raises:
            InputError: for a level that the fit never saw, or a model that makes no predictions.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ scale(mage) + medu", births)
            >>> bool(np.allclose(fit.predict(births.head(3)), fit.fitted[:3]))
            True
        """
        return prediction.predictions(self._fitted, data)

    def marginal_effects(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each variable's average effect on the prediction m, through all of its terms.

        For a number v it is the mean of ∂m/∂v over the fit's rows, with their sampling weights.
        For a factor, or a True/False column, it is the mean of m(level) - m(base). A column of 0
        and 1 is a number unless the formula has C() around it. Errors are by the delta method.

        Args:
            alpha: the intervals cover with probability 1 - alpha.

        Returns:
            `estimate`, `std_error`, `lower` and `upper`, for each variable and each thing that the
            model predicts. For a binary treatment, the columns' name says whose probability that
            is. An effect that the data do not determine is NaN, with a warning.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + I(mage**2) + C(fbaby)", births)
            >>> list(fit.marginal_effects().index)
            ['mage', 'fbaby[T.1]']
        """
        return prediction.marginal_effects(self._fitted, check_fraction("alpha", alpha))

    def __reduce__(self) -> tuple[Any, ...]:
        """Through cloudpickle, which can store a lambda or a notebook's class."""
        import cloudpickle

        self._fitted.sandwich  # noqa: B018 - so that the table needs no function where it is loaded
        return _loaded, (cloudpickle.dumps(self._fitted),)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, copies: object) -> Self:
        return self

    def _document(self) -> Document:
        design = self._fitted.design
        loglik = {} if self.loglik is None else {"log-likelihood": f"{self.loglik:.3f}"}
        if design.predictions is not None:
            facts = self._fitted.facts() | loglik
            return Document(
                f"Predictions of {design.outcome}", "", facts, notes=self._fitted.all_notes
            )
        kind = "sandwich" if design.clusters is None else "clustered sandwich"
        return Document(
            f"Fit of {design.outcome}",
            facts=self._fitted.facts() | loglik,
            tables=[Table(f"Coefficients, with {kind} standard errors", self.table.reset_index())],
            notes=self.notes,
        )

    def _values(self) -> dict[str, Any]:
        design, facts = self._fitted.design, self._fitted.facts()
        return {
            "model": facts["model"],
            "formula": design.formula,
            "n": self.n,
            "n_dropped": self.n_dropped,
            "levels": self.levels,
            "treated": facts.get("treated"),
            "weighted": design.weights is not None,
            "clusters": design.cluster_count,
            "penalty": facts.get("penalty"),
            **{re.sub("[- ]", "_", k.lower()): v for k, v in self._fitted.identification().items()},
            "loglik": self.loglik,
            "converged": self.converged,
            "coefficients": self.table.reset_index(),
            "notes": self.notes,
        }


def _loaded(pickled: bytes) -> Fit:
    return Fit(unpickled(pickled))


def inside(fit: object) -> Fitted:
    """What a user's `Fit` holds."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a Fit, not {type(fit).__name__}. Make one with fit, from_statsmodels, "
            "from_sklearn or from_predictions."
        )
    return fit._fitted
