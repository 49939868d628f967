"""Test a model that statsmodels has fitted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import FitError, InputError, listed
from jaxdpro.data.design import make_design
from jaxdpro.data.treatment import control_among
from jaxdpro.fitting import adapters, statsmodels_counts, statsmodels_data
from jaxdpro.fitting.penalties import PenaltyRule, Shrinkage
from jaxdpro.fitting.result import Fit
from jaxdpro.fitting.statsmodels_formula import with_their_formula
from jaxdpro.models.base import Model
from jaxdpro.models.contract import has_levels
from jaxdpro.models.glm import INVERSE_LINKS, LinearIndex, Variance
from jaxdpro.models.ordered import OrderedLogit, OrderedProbit
from jaxdpro.models.quantile import Quantile

_BINOMIAL = Variance(1, -1)
_VARIANCE_AND_LINK = {
    "Logit": (_BINOMIAL, "logit"),
    "Probit": (_BINOMIAL, "probit"),
    "MNLogit": (None, "softmax"),
    "OLS": (adapters.GAUSSIAN, "identity"),
    "WLS": (adapters.GAUSSIAN, "identity"),
    "Poisson": (adapters.POISSON, "log"),
}
_SUPPORTED = (*_VARIANCE_AND_LINK, "GLM", "OrderedModel", "QuantReg", *statsmodels_counts.KINDS)


def _of_glm(source: Any) -> tuple[Variance, str]:
    family, name = source.family, type(source.family.link).__name__
    if (link := name.lower().replace("_", "")) not in INVERSE_LINKS:
        raise InputError(f"The GLM link {name} is not supported. Write it as a Regression.")
    if np.any(getattr(source, "n_trials", 1) != 1):
        raise InputError("A binomial GLM on counts of successes is not supported.")
    variances = {
        "Gaussian": adapters.GAUSSIAN,
        "Binomial": _BINOMIAL,
        "Poisson": adapters.POISSON,
        "Gamma": adapters.GAMMA,
        "InverseGaussian": Variance(3),
        "Tweedie": Variance(getattr(family, "var_power", 1)),
        "NegativeBinomial": Variance(1, getattr(family, "alpha", 0)),
    }
    for parent in type(family).__mro__:
        if parent.__name__ in variances:
            return variances[parent.__name__], link
    raise InputError(
        f"The GLM family {type(family).__name__} is not supported. Write it as a Model."
    )


def _ordered(source: Any, params: np.ndarray) -> tuple[Model, np.ndarray]:
    families = {"logistic": OrderedLogit, "norm": OrderedProbit}
    distribution = getattr(source.distr, "name", type(source.distr).__name__)
    if distribution not in families:
        raise InputError(
            f"An OrderedModel with the distribution {distribution!r} is not supported."
        )
    cuts = source.transform_threshold_params(params)[1:-1]
    return families[distribution](), np.concatenate([params[: source.exog.shape[1]], cuts])


def _model(
    results: Any, places: list[int], index: LinearIndex
) -> tuple[Model, np.ndarray, LinearIndex | None]:
    """`places` has the source's number for each coefficient, the intercept first."""
    source, params = results.model, np.asarray(results.params, float)
    kind, theta = type(source).__name__, params[places]
    if kind == "OrderedModel":
        return *_ordered(source, params), None
    if kind == "QuantReg":
        if index.intercept:
            return Quantile(results.q), theta, None
        return Quantile(results.q, index, theta, index=index), theta, index
    variance, link = _of_glm(source) if kind == "GLM" else _VARIANCE_AND_LINK[kind]
    if variance == _BINOMIAL and np.isin(source.endog, (0, 1)).all():
        variance = None  # shares between 0 and 1 would make it a model for a mean
    index = dataclasses.replace(index, link=link)
    if hasattr(results, "results_constrained"):
        matrix, values = np.asarray(results.constraints.coefs), results.constraints.constants
        coefficients, theta = adapters.within(matrix[:, places], np.ravel(values), theta)
        index = dataclasses.replace(index, coefficients=coefficients)
    model, own = adapters.index_model(variance, index, theta)
    return model, theta, own


def _penalty(results: Any, kind: str, places: list[int]) -> PenaltyRule:
    """A discrete model remembers its lasso. The elastic net of the others leaves no trace."""
    if "Regularized" in type(results).__name__ or getattr(results, "regularized", False):
        return adapters.UNKNOWN_PENALTY
    alpha = np.asarray((getattr(results, "mle_settings", None) or {}).get("alpha", 0), float)
    if not alpha.any():
        return PenaltyRule()
    if kind in statsmodels_counts.KINDS:
        return adapters.UNKNOWN_PENALTY
    shape = np.shape(results.params)
    each = alpha.reshape(shape, order="F") if alpha.size > 1 else np.full(shape, alpha.item())
    return PenaltyRule(Shrinkage(l1=each.max()), each[places].ravel() / each.max(), per_row=True)


def from_statsmodels(results: Any, *, clusters: Any = None) -> Fit:
    """A `Fit` at the estimates of a statsmodels result, with no refit.

    It takes Logit, Probit, MNLogit, OrderedModel, GLM, OLS, WLS, Poisson and QuantReg; and
    NegativeBinomial, NegativeBinomialP and ZeroInflatedPoisson, whose whole distribution is then
    tested. Offsets, constraints and row labels carry over, and WLS and variance weights become
    sampling weights. After a formula, later arguments may name the frame's columns.

    Args:
        results: what the model's `fit` method returned.
        clusters: cluster labels; by default the groups of its `cov_type`.

    Returns:
        The fit, once it is seen to give the source's own fitted values.

    Example:
        >>> import statsmodels.formula.api as smf
        >>> jd.from_statsmodels(smf.ols("bweight ~ mage + medu + nprenatal", births).fit()).n
        250
    """
    source = getattr(results, "model", None)
    kind = type(results if source is None else source).__name__
    if source is None or kind not in _SUPPORTED or not hasattr(results, "params"):
        raise InputError(
            f"{kind} is not supported. Pass the fitted results of {listed(_SUPPORTED, 20)}."
        )
    if source.exog is None:
        raise InputError(f"The statsmodels {kind} holds no covariates, as after remove_data().")
    solved = getattr(results, "results_constrained", results)  # its wrapper was never fitted
    retvals = getattr(solved, "mle_retvals", None) or {}
    if not retvals.get("converged", getattr(solved, "converged", True)):
        raise FitError(
            f"The statsmodels {kind} did not converge. Fit it again with a higher maxiter."
        )

    x = pd.DataFrame(source.exog, columns=statsmodels_data.column_names(source))
    ones = np.flatnonzero((source.exog == 1).all(0))[:1]
    others = np.delete(np.arange(x.shape[1]), ones)
    x, places, rows = x.iloc[:, others], [*ones, *others], statsmodels_data.rows_of(source)
    if (offset := statsmodels_data.offset_of(source, rows)) is not None:
        x.insert(x.shape[1], offset.name, offset.values, allow_duplicates=True)
    layout = LinearIndex(bool(len(ones)), offset is not None)
    if kind in statsmodels_counts.KINDS:
        (model, theta), index = statsmodels_counts.count_model(results, places, layout, x), None
    else:
        model, theta, index = _model(results, places, layout)

    y, labels = statsmodels_data.outcome_of(source)
    given = adapters.clusters_on(rows, clusters)
    design = make_design(
        None,
        None,
        y,
        x,
        discrete=has_levels(model),
        weights=statsmodels_data.weights_of(source),
        clusters=statsmodels_data.clusters_of(solved) if clusters is None else given,
    )
    if labels is not None:
        present = [label for label in labels if label in design.levels]
        control = control_among(present, design.outcome, ordered=kind == "OrderedModel")
        design = dataclasses.replace(design, control=control)
    encoder = dataclasses.replace(
        design.encoder,
        offset=offset is not None,
        offset_parts=offset and offset.parts,
        constant=int(ones[0]) if len(ones) else None,
    )
    design = with_their_formula(dataclasses.replace(design, encoder=encoder), source.data, rows)
    lost = len(rows.index) - len(rows.kept)
    note = f"statsmodels dropped {lost:,} of {len(rows.index):,} rows with missing values."
    fitted, penalty = (
        source.predict(np.asarray(results.params, float)),
        _penalty(results, kind, places),
    )
    notes = [note] if lost else []
    found = adapters.Source(
        f"statsmodels {kind}", model, theta, index, fitted, rows, penalty, notes
    )
    return adapters.adopt(found, design)
