"""Test a model that scikit-learn has fitted."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import FitError, InputError, listed
from jaxdpro.adapters.base import (
    GAMMA,
    GAUSSIAN,
    POISSON,
    UNKNOWN_PENALTY,
    LinearIndex,
    Source,
    Variance,
    adopt,
    columns_on,
    index_model,
    known_option,
    through,
)
from jaxdpro.data.design import make_design
from jaxdpro.data.outcomes import control_among
from jaxdpro.data.rows import as_table, rows_of
from jaxdpro.data.times import dates_in
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.penalties import PenaltyRule, Shrinkage
from jaxdpro.fitting.setup import Coefficients
from jaxdpro.models.base import Model

_LOGISTIC = ("LogisticRegression", "LogisticRegressionCV")
_LEAST_SQUARES = (
    *("LinearRegression", "Ridge", "RidgeCV", "Lasso", "LassoCV", "ElasticNet", "ElasticNetCV"),
    *("Lars", "LarsCV", "LassoLars", "LassoLarsCV", "LassoLarsIC", "BayesianRidge"),
)
_NORMS = (None, "none", "l1", "l2", "elasticnet", "deprecated")
_LOG_LINK = {"PoissonRegressor": POISSON, "GammaRegressor": GAMMA}
_SUPPORTED = (*_LOGISTIC, *_LEAST_SQUARES, *_LOG_LINK)


def _setting(estimator: Any, name: str, default: float = 0.0) -> float:
    """An estimator's setting, as cross-validation chose it or else as it was given.

    A setting that scikit-learn has retired reads "deprecated", and takes the default.
    """
    value = getattr(estimator, f"{name}_", getattr(estimator, name, default))
    if isinstance(value, str):
        known_option(name, value, ("deprecated",))
        return default
    return float(np.ravel(value)[0] or 0)


def _logistic_strength(estimator: Any) -> float:
    """1 / C. scikit-learn 1.10 calls that `alpha`, but a C that is given still overrules it."""
    has_c = isinstance(getattr(estimator, "C", None), Real)
    if hasattr(estimator, "alpha_") or (hasattr(estimator, "alpha") and not has_c):
        return _setting(estimator, "alpha")
    return 1 / _setting(estimator, "C")


def _elastic_net(strength: float, share_of_lasso: float) -> Shrinkage:
    return Shrinkage(strength * share_of_lasso, strength * (1 - share_of_lasso))


def _shrinkage(estimator: Any, kind: str, total_weight: float) -> Shrinkage | None:
    """The estimator's penalty on the scale of the mean loss; None if it is no such thing."""
    if kind in _LOGISTIC:
        norm = known_option("penalty", getattr(estimator, "penalty", "deprecated"), _NORMS)
        if norm in (None, "none") or not (strength := _logistic_strength(estimator)):
            return Shrinkage()
        if not getattr(estimator, "refit", True):  # the mean of the folds' coefficients
            return None
        share = float(norm == "l1") if norm in ("l1", "l2") else _setting(estimator, "l1_ratio")
        return _elastic_net(strength / total_weight, share)
    has_zeros = (estimator.coef_ == 0).any()
    strength = _setting(estimator, "alpha")
    if has_zeros and (getattr(estimator, "positive", False) or kind.startswith("Lars")):
        return None
    if kind == "BayesianRidge":
        return Shrinkage(l2=estimator.lambda_ / strength / total_weight)
    if kind.startswith("Ridge"):
        return Shrinkage(l2=strength / total_weight)
    if kind.startswith(("Lasso", "ElasticNet")):
        return _elastic_net(strength, _setting(estimator, "l1_ratio", 1.0))
    if kind in _LOG_LINK:
        return _elastic_net(strength, _setting(estimator, "l1_ratio"))
    return None if kind == "LarsCV" else Shrinkage()


def _penalty(
    estimator: Any, shrinkage: Shrinkage | None, intercepts: int, size: int
) -> PenaltyRule:
    """θ starts with so many intercepts, which liblinear alone shrinks."""
    if shrinkage is None or shrinkage == Shrinkage():
        return UNKNOWN_PENALTY if shrinkage is None else PenaltyRule()
    shrunk = np.ones(size)
    shrunk[:intercepts] = 0
    if getattr(estimator, "solver_", getattr(estimator, "solver", "")) == "liblinear":
        scaling = _setting(estimator, "intercept_scaling", 1.0)
        shrunk[:intercepts] = scaling ** (-1 if shrinkage.l1 else -2)
    return PenaltyRule(shrinkage, shrunk)


def _against_the_base(every: np.ndarray, intercept: bool) -> tuple[Coefficients, np.ndarray]:
    """A multinomial penalty is on all levels' slopes, so those are the parameters."""
    rows, levels = every.shape
    differences = np.kron(np.eye(rows), np.column_stack([-np.ones(levels - 1), np.eye(levels - 1)]))
    theta = np.vstack([every[:1] - every[0, 0] * intercept, every[1:]]).ravel()
    first = int(intercept)
    return Coefficients(np.zeros((rows, levels - 1)), differences[:, first:]), theta[first:]


def _model(
    estimator: Any, kind: str, total_weight: float
) -> tuple[Model, np.ndarray, LinearIndex | None, PenaltyRule]:
    intercept = bool(estimator.fit_intercept)
    slopes = np.atleast_2d(estimator.coef_)
    every = np.column_stack([np.broadcast_to(estimator.intercept_, len(slopes)), slopes]).T
    every = every[int(not intercept) :].astype(float)
    shrinkage = _shrinkage(estimator, kind, total_weight)
    variance: Variance | None = _LOG_LINK.get(kind, GAUSSIAN)
    link = "log" if kind in _LOG_LINK else "identity"
    theta = every[:, 0]
    coefficients = None
    if kind in _LOGISTIC and len(slopes) > 1:
        theta = every[:, 1:] - every[:, :1]
        if shrinkage not in (None, Shrinkage()):
            coefficients, theta = _against_the_base(every, intercept)
    if kind in _LOGISTIC:
        variance = None
        link = "softmax" if len(slopes) > 1 else "logit"
    mean = LinearIndex(intercept, False, coefficients, link)
    model, index = index_model(variance, mean, theta)
    model.linear_indexes |= intercept and coefficients is not None
    intercepts = intercept * max(len(slopes) - 1, 1)
    return model, theta, index, _penalty(estimator, shrinkage, intercepts, theta.size)


def _notes(estimator: Any, kind: str, x: Any, y: Any) -> Iterator[str]:
    steps = getattr(estimator, "n_iter_", None)
    most = getattr(estimator, "max_iter", None)
    if steps is not None and most and np.max(steps) >= most and kind not in _LOGISTIC:
        yield f"The {kind} stopped at max_iter, so it may not have converged."
    labelled = all(isinstance(given, pd.Series | pd.DataFrame) for given in (x, y))
    if labelled and not x.index.equals(y.index) and x.index.isin(y.index).all():
        yield "x and y have their labels in different orders, and scikit-learn ignores labels."


def _refuse_unusable(estimator: Any, kind: str) -> None:
    if kind not in _SUPPORTED:
        raise InputError(
            f"{kind} is not supported: the test needs a smooth parametric model. Pass one of "
            f"{listed(_SUPPORTED, 20)}, alone or as the last step of a Pipeline."
        )
    if not hasattr(estimator, "coef_"):
        raise InputError(f"The {kind} has not been fitted. Call its fit method first.")
    if getattr(estimator, "class_weight", None) is not None:
        raise InputError(
            "class_weight is not supported: with it the fitted values are not the probabilities "
            "of the treatment. Fit without it."
        )
    if kind == "LogisticRegression" and np.max(estimator.n_iter_) >= estimator.max_iter:
        raise FitError(f"The {kind} did not converge. Scale x, or raise max_iter.")


def _feature_names(estimator: Any, steps: Any) -> Any:
    """The names of the estimator's columns, if they come from names of the user's."""
    if steps is None or len(steps) == 1 or not hasattr(steps, "feature_names_in_"):
        return getattr(estimator, "feature_names_in_", None)
    try:
        return steps[:-1].get_feature_names_out()
    except (AttributeError, ValueError):  # a step does not give them
        return None


def _inputs(x: Any) -> pd.DataFrame:
    if hasattr(x, "toarray") and x.shape[1] > _limits.MODEL_COLUMNS:
        raise InputError("The Pipeline's input is too wide to be made dense.")
    return as_table(x, "x").copy()


def _transformed(steps: Any, named: bool, variables: pd.DataFrame) -> np.ndarray:
    try:
        x = steps.transform(variables if named else variables.to_numpy())
    except (ValueError, TypeError) as error:
        raise InputError(f"The Pipeline cannot transform these rows: {error}") from error
    return as_table(x, "x").to_numpy(float)


def from_sklearn(
    estimator: Any,
    x: Any,
    y: Any,
    *,
    weights: Any = None,
    clusters: Any = None,
    serial: int | None = None,
    time: Any = None,
    location: Any = None,
    reach: float | None = None,
    latlon: bool = False,
) -> Fit:
    """A `Fit` at the coefficients of a fitted scikit-learn estimator, with no refit.

    It takes logistic, least-squares, Poisson and gamma regressions, penalised or not, alone or as
    the last step of a Pipeline, whose output is then conditioned on.

    Args:
        estimator: the fitted estimator or Pipeline.
        x: its training covariates.
        y: its training outcome.
        weights: its `sample_weight`, which an estimator does not remember.
        clusters: cluster labels. Like any later input, a Series is matched to x's index.
        serial, time, location, reach, latlon: as for `fit`.

    Returns:
        The fit, once it is seen to give the estimator's own fitted values.

    Example:
        >>> from sklearn.linear_model import Ridge
        >>> x, y = births[["smoker", "mage"]], births.bweight
        >>> jd.spec_test(jd.from_sklearn(Ridge().fit(x, y), x, y)).pvalue
        0.11
    """
    steps = estimator if type(estimator).__name__ == "Pipeline" else None
    estimator = estimator if steps is None else steps[-1]
    kind = type(estimator).__name__
    _refuse_unusable(estimator, kind)
    logistic = kind in _LOGISTIC
    raw = x
    try:
        if steps is not None and len(steps) > 1:
            x = steps[:-1].transform(x)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            theirs = estimator.predict_proba(x) if logistic else estimator.predict(x)
    except (ValueError, TypeError) as error:
        raise InputError(f"The {kind} cannot predict from this x: {error}") from error

    # scikit-learn matched these by position, whatever their labels.
    rows = rows_of([raw, y])
    notes = list(_notes(estimator, kind, raw, y))
    y, weights = (
        v.reset_index(drop=True) if isinstance(v, pd.Series | pd.DataFrame) else v
        for v in (y, weights)
    )
    x = x.reset_index(drop=True).astype(float) if isinstance(x, pd.DataFrame) else x
    if not hasattr(x, "columns") and (names := _feature_names(estimator, steps)) is not None:
        x = as_table(x, "x").set_axis(names, axis=1)
    order = estimator.classes_.tolist() if logistic else None
    times = columns_on(rows, time, "time")
    related = {
        "clusters": columns_on(rows, clusters, "clusters"),
        "location": columns_on(rows, location, "location"),
        "time": pd.DataFrame(dict(enumerate(times))) if times else None,
    }
    if serial and time is None and (dates := dates_in(rows.labels)) is not None:
        related["time"] = dates.array
    related |= {"serial": serial, "reach": reach, "latlon": latlon}
    design = make_design(
        None, None, y, x, discrete=logistic, weights=weights, order=order, **related
    )
    if logistic:
        design = dataclasses.replace(design, control=control_among(design.levels, design.outcome))
    if steps is not None and len(steps) > 1:
        named = hasattr(raw, "columns")
        transform = functools.partial(_transformed, copy.deepcopy(steps[:-1]), named)
        design = through(design, functools.partial(_inputs, raw), transform, named)
    total = design.n if design.weights is None else design.weights.sum()
    model, theta, index, penalty = _model(estimator, kind, total)
    theirs = theirs[:, 1] if len(design.levels) == 2 else np.squeeze(theirs)
    name = f"scikit-learn {kind}"
    in_float32 = estimator.coef_.dtype == np.float32
    source = Source(name, model, theta, index, theirs, rows, penalty, notes, in_float32)
    return adopt(source, design)
