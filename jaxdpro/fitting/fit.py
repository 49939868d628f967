"""`fit`, and the `Fit` that every question is asked of."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import optax
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError, check_fraction, warn
from jaxdpro.core.moments import is_signal
from jaxdpro.data.counts import counted_design
from jaxdpro.fitting.fitted import Fitted, fit_design
from jaxdpro.fitting.panels import as_panel, with_any_random_intercept
from jaxdpro.fitting.penalties import PenaltyChoice
from jaxdpro.fitting.prediction import average_effects, predictions_for
from jaxdpro.fitting.setup import Choices, refuse_stray_groups, set_up_for
from jaxdpro.fitting.starts import Starts
from jaxdpro.fitting.table import coefficient_table, curve_coefficients, errors_of, table_notes
from jaxdpro.models.base import Model, has_hazards, has_levels, require_model, sees_groups
from jaxdpro.models.families.mixed import without_random_intercept
from jaxdpro.report.render import Document, Table
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.arrays import group_sums
from jaxdpro.runtime.tracing import with_values


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Summary):
    """A fitted model. `fit` makes one, and so do `from_statsmodels` and the other adapters.

    It is fixed when it is made: later changes to the data, or to anything that the model's
    functions read, do not reach it.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> fit.table[["estimate", "std_error"]].round(3)
                   estimate  std_error
        parameter
        Intercept     2.486      0.312
        mage         -0.033      0.009
        medu         -0.249      0.026
        >>> scored = births.assign(score=fit.fitted)
    """

    _fitted: Fitted

    def _by_row(self, values: Any) -> np.ndarray:
        """A copy for the user's rows in use. One that stands for several has their mean."""
        design = self._fitted.design
        values = np.array(values[: design.n])
        if design.rows_used == design.n:
            return values
        rows = (~design.rows.is_repeat).cumsum() - 1
        copies = design.sampling(design.n).copies
        shares = copies / np.bincount(rows, copies)[rows]
        means = group_sums(shares[:, None] * values.reshape(design.n, -1), rows, design.rows_used)
        return np.reshape(means, (design.rows_used, *values.shape[1:]))

    @property
    def theta(self) -> PyTree:
        """A copy of the parameters, in the structure of the model's `init`."""
        return self._fitted.theta

    @property
    def fitted(self) -> np.ndarray | None:
        """Probabilities, means or quantiles for the rows in use. None for `Moments`."""
        fitted = self._fitted.estimate.fitted
        return None if fitted is None else self._by_row(fitted)

    @property
    def residuals(self) -> np.ndarray:
        """e, (n, T), without any sampling weights. A binary treatment has one equation."""
        return self._by_row(self._fitted.estimate.equations.residuals)

    @property
    def scores(self) -> np.ndarray:
        """G = ∂e/∂θ, (n, T, p), with the parameters in the order of `table`.

        Where it depends on the outcome, as with an endogenous regressor, `core.cvm_test` also needs
        `instruments`. `spec_test` allows for that by itself.
        """
        scores = self._by_row(self._fitted.estimate.equations.scores)
        scores = np.delete(scores, self._fitted.model.first_step, 2)
        reported = self._fitted.estimation.reported
        if reported is not None:
            scores = scores @ np.linalg.pinv(reported.coefficients.matrix)
        if not self.levels:
            return scores
        return scores * np.asarray(is_signal(scores.swapaxes(0, 1))).swapaxes(0, 1)

    @property
    def loglik(self) -> float | None:
        """The log-likelihood, weighted and without any penalty. None if the model has none.

        That of `Linear` is weighted least squares', which no scale of the weights changes.
        """
        return self._fitted.loglik

    @property
    def converged(self) -> bool:
        """Whether θ is usable. A fit that does not converge raises `FitError` instead."""
        return int(self._fitted.estimate.status) == 0

    @property
    def n(self) -> int:
        """The number of rows in use, once any `counts` or `trials` are written out."""
        return self._fitted.design.observations

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value, a weight of zero, or an exact effect."""
        return len(self._fitted.design.rows.index) - self._fitted.design.rows_used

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

        It allows for a first step's error, and with `serial` it is Hansen and Hodrick's. With
        `strata` it is a survey's linearised variance. Absorbed factors that are not nested in the
        clusters bring a further n / (n - L), where L counts their levels, less one each.

        Where some coefficient rests on so few clusters or rows that this is too small, it is Bell
        and McCaffrey's (CR2, or HC2) instead.

        It is NaN for a parameter that is fixed, is a threshold, that the data do not determine, or
        that rests on one cluster; after a lasso; and for a given θ that is not the optimum.
        """
        return errors_of(self._fitted).covariance

    @property
    def table(self) -> pd.DataFrame:
        """The coefficients by name, with standard errors from `covariance`, and their tests.

        The p-values are normal, or Student's where there is a column `df`. Clusters bring that, and
        so does Bell and McCaffrey's correction. Under weak instruments there is no z or p-value.
        `Cox` adds each `hazard_ratio`, and the `lower` and `upper` ends of its 95% interval.
        """
        return coefficient_table(self._fitted)

    def predict(self, data: Any) -> np.ndarray:
        """Predict for new rows, through the fitted formula's own knots, centres and levels.

        A summary in the formula, such as `age.mean()`, keeps the value that it had in the fit.

        Args:
            data: a frame with the model's variables, or an array with them in order.

        Returns:
            An array like `fitted`, with NaN for a row that has a missing value, or whose absorbed
            effects the fit does not determine.

        Raises:
            InputError: for a level that the fit never saw, or a model that makes no predictions.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> mothers = pd.DataFrame({"mage": [20, 35], "medu": [10, 16]})
            >>> fit.predict(mothers).round(2).tolist()
            [0.34, 0.07]
        """
        return predictions_for(self._fitted, data)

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
            is. An effect that the data do not determine is NaN, with a warning. So is the error of
            one that rests on one cluster. Under weak instruments there is no interval.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + I(mage**2) + C(fbaby)", births)
            >>> fit.marginal_effects()[["estimate", "std_error"]].round(3)
            P(smoker = 1)  estimate  std_error
            variable
            mage             -0.014      0.001
            fbaby[T.1]       -0.082      0.013
        """
        return average_effects(self._fitted, check_fraction("alpha", alpha))

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, copies: object) -> Self:
        return self

    def _document(self) -> Document:
        fitted = self._fitted
        loglik = {} if self.loglik is None else {"log-likelihood": f"{self.loglik:.3f}"}
        kind = "sandwich" if fitted.design.cluster_count is None else "clustered sandwich"
        kind = kind if fitted.design.dependence.stratum_count is None else "survey"
        kind = "HAC" if fitted.design.dependence.lag else kind
        kind = "Conley" if fitted.design.dependence.reach else kind
        kind = "multiway" if len(fitted.design.dependence.parts) > 1 else kind
        curves = curve_coefficients(fitted)
        title = f"Coefficients, with {kind} standard errors"
        title += ", apart from the splines' curves" if curves else ""
        table = Table(title, self.table.drop(curves).reset_index())
        return Document(
            f"{fitted.title} of {fitted.design.outcome}",
            facts=fitted.facts() | loglik,
            tables=[table] if fitted.names else [],
            notes=(*fitted.all_notes, *table_notes(fitted)),
        )

    def _values(self) -> dict[str, Any]:
        design = self._fitted.design
        facts = self._fitted.facts()
        further = self._fitted.estimation_facts() | self._fitted.identification()
        further |= self._fitted.quality()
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
            **{re.sub("('s)?[- /]+", "_", k.lower()): v for k, v in further.items()},
            "loglik": self.loglik,
            "converged": self.converged,
            "coefficients": self.table.reset_index(),
            "notes": (*self.notes, *table_notes(self._fitted)),
        }


def inside(fit: object) -> Fitted:
    """What a user's `Fit` holds."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a Fit, not {type(fit).__name__}. Make one with fit, from_statsmodels, "
            "from_sklearn, from_predictions or from_moments."
        )
    return fit._fitted


def fit(
    model: Model,
    formula: str | None = None,
    data: Any = None,
    *,
    y: Any = None,
    x: Any = None,
    theta: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    penalty: PenaltyChoice = None,
    weights: Any = None,
    clusters: Any = None,
    order: Sequence[Any] | None = None,
    groups: Any = None,
    first_step: Fit | None = None,
    starts: Starts = 1,
    fixed: Any = None,
    serial: int | None = None,
    strata: Any = None,
    counts: Any = None,
    trials: Any = None,
    time: Any = None,
    location: Any = None,
    reach: float | None = None,
    latlon: bool = False,
) -> Fit:
    """Estimate a model, from a formula and a data frame or from arrays.

    Args:
        model: a built-in family such as `Logit()`; `Propensity`, `Regression`, `Moments` or
            `Quantile` around your own function; or your own subclass of `Model`.
        formula: such as "treated ~ age + C(region)". It is evaluated as code. "y ~ x | firm +
            year" absorbs fixed effects in `Linear`, `Poisson` or `Logit`. For `Linear`,
            "y ~ x | d ~ z", "y ~ x | firm | d ~ z" and "y ~ x + [d ~ z]" instrument d by z.
            For `Cox` it is "time + event ~ x + strata(centre)". "y ~ x + (1 | school)" has a random
            intercept, and "y ~ s(age) + x" a penalised spline.
        data: a pandas or polars frame. Rows with a missing value are dropped, with a warning.
        y: the treatment or outcome; for `Moments`, any pytree of columns.
        x: the covariates, without an intercept: a matrix, or a pytree such as {"price": ...,
            "income": ...}, whose leaves may have further axes. Your functions get one row of it.
            With `data`, `y` and `x` may name columns.
        theta: parameters to use as they are, without estimating.
        optimizer: an optax transformation; L-BFGS by default. It runs on rescaled parameters, so
            a learning rate need not suit the data's units. One with weight decay, a constraint or
            frozen parameters is refused: use `penalty`, or write that into your function.
        penalty: `ridge(...)`, `lasso(...)`, or a function of θ, added to the mean loss.
        weights: sampling weights, as a column name or an array.
        clusters: cluster labels, as a column name or an array; or several, as ["firm", "year"],
            for rows that are related if they share any. With absorbed effects and no `time` or
            `location`, they are by default the first factor's levels.
        order: the treatment's levels from the base, or lowest, upwards.
        groups: those of a `GroupMoments` or a `RandomIntercept`, as a column name or an array. They
            are also its clusters, unless `clusters` gives larger ones. Left out, a `GroupMoments`
            sees the sample as one series.
        first_step: an earlier fit on the same rows. The model's `init` is a dict, and its functions
            find that fit's estimate in `theta["first_step"]`. A built-in family has that fit's
            `fitted` or `residuals` as a variable instead. Its error is carried into the standard
            errors and the tests, which are wrong if a generated regressor is plain data.
        starts: how many starting points to try, of which `init` is the first; or a list of further
            ones. The best optimum is kept.
        fixed: truth values in the structure of `init`, or a list of names, for the parameters that
            stay at their starting values.
        serial: the longest lag at which residuals are correlated, such as 3 where four periods
            overlap. Without a `time`, the rows must be one series, in order.
        time: each row's period for `serial`, as numbers or dates; by default any dates in the
            index. The rows may then be in any order, have gaps, or share a period, as a panel's do.
        location: the rows' coordinates, such as ["east", "north"], if nearby rows are related.
        reach: the greatest distance at which they are, in the coordinates' units.
        latlon: whether the coordinates are latitude and longitude, in that order and in degrees.
            `reach` is then in kilometres.
        strata: a survey's strata, as a column name or an array. Its sampling units are `clusters`,
            which may be numbered anew in each stratum, or else the rows. For a subpopulation, give
            the other rows the weight 0, so that every unit stays in the design.
        counts: how many equal rows each stands for, as a column name or an array. The results are
            those of the rows written out.
        trials: for grouped binomial data, each row's number of trials. The outcome is then its
            number of successes.

    Returns:
        The fitted model.

    Raises:
        InputError: if the data, the function or an argument cannot be used.
        FitError: if θ cannot be estimated.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> fit.table[["estimate", "std_error"]].round(3)
                   estimate  std_error
        parameter
        Intercept     2.486      0.312
        mage         -0.033      0.009
        medu         -0.249      0.026
    """
    discrete = has_levels(without_random_intercept(require_model(model)))
    with_values((data, y, x, weights, clusters, groups, strata, counts, trials, time, location))
    refuse_stray_groups(model, groups)
    design = counted_design(
        formula,
        data,
        y,
        x,
        discrete=discrete,
        weights=weights,
        clusters=clusters,
        order=order,
        groups=groups,
        serial=serial,
        time=time,
        location=location,
        reach=reach,
        latlon=latlon,
        strata=strata,
        in_parts=True,
        counts=counts,
        trials=trials,
        is_placed=sees_groups(model) or has_hazards(model),
        has_baselines=has_hazards(model),
    )
    design, model = with_any_random_intercept(as_panel(design, model), model)
    first = None if first_step is None else inside(first_step)
    choices = Choices(optimizer, penalty, starts, fixed, first and first.theta, theta)
    fitted = fit_design(*set_up_for(design, model, choices), design, first)
    warn(fitted.notes)
    return Fit(fitted)
