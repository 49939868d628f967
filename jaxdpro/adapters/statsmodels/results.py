"""Test a model that statsmodels has fitted. Of a count model, the whole distribution is tested."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PyTree

from jaxdpro._errors import FitError, InputError, listed
from jaxdpro.adapters.base import (
    GAMMA,
    GAUSSIAN,
    INVERSE_LINKS,
    POISSON,
    UNKNOWN_PENALTY,
    LinearIndex,
    Source,
    Variance,
    adopt,
    columns_on,
    index_model,
    known_option,
    within,
)
from jaxdpro.adapters.statsmodels.data import (
    column_names,
    counts_and_trials_of,
    dependence_in,
    offset_of,
    outcome_of,
    rows_of,
    weights_of,
    with_their_formula,
)
from jaxdpro.adapters.survival import times_in_statsmodels
from jaxdpro.data.counts import counted_design
from jaxdpro.data.outcomes import control_among
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.panels import with_any_random_intercept
from jaxdpro.fitting.penalties import PenaltyRule, Shrinkage
from jaxdpro.models.base import Model, has_levels
from jaxdpro.models.families.distributions import (
    LEAST_ALPHA,
    NegativeBinomial,
    negative_binomial_log_probability,
    zero_inflated_log_probability,
)
from jaxdpro.models.families.means import Linear, Quantile
from jaxdpro.models.families.mixed import RandomIntercept
from jaxdpro.models.families.survival import Cox
from jaxdpro.models.families.treatments import OrderedLogit, OrderedProbit
from jaxdpro.models.pytrees import INTERCEPT


class _Counts(Model):
    outcome = "count"
    _limits = (0.0, np.inf)
    _names: list[str]

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(len(self._names))

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return self._names

    @abc.abstractmethod
    def index(self, theta: Array, x: Array) -> Array: ...


class PowerNegativeBinomial(_Counts):
    """The variance is μ + αμ^power. θ ends with α, unless it is geometric and α is 1."""

    def __init__(self, index: LinearIndex, names: list[str], power: float | None) -> None:
        self._index = index
        self._power = power
        self._names = names if power is None else [*names, "alpha"]

    def floors(self, theta: np.ndarray) -> np.ndarray:
        least = -np.inf if self._power is None else LEAST_ALPHA
        return np.append(np.full(len(theta) - 1, -np.inf), least)

    def index(self, theta: Array, x: Array) -> Array:
        return self._index(theta if self._power is None else theta[:-1], x)

    def predict(self, theta: Array, x: Array) -> Array:
        return jnp.exp(self.index(theta, x))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        index = self.index(theta, x)
        alpha = 1.0 if self._power is None else theta[-1] * jnp.exp((self._power - 2) * index)
        return negative_binomial_log_probability(y, index, jnp.asarray(alpha))


class InflatedByCovariates(_Counts):
    """A zero-inflated Poisson whose θ starts with the coefficients of the inflation.

    Args:
        count: the index of the count, on the first columns of x and any offset.
        columns: for each coefficient of the inflation, its column of x, or None for a constant.
    """

    def __init__(
        self, count: LinearIndex, columns: list[int | None], names: list[str], probit: bool
    ) -> None:
        self._count = count
        self._columns = columns
        self._names = names
        self._log_cdf = log_ndtr if probit else jax.nn.log_sigmoid

    def floors(self, theta: np.ndarray) -> np.ndarray:
        """A lone constant has one, where the chance of an extra zero is about 10⁻⁹."""
        floors = np.full(len(theta), -np.inf)
        if self._columns == [None]:
            is_probit = getattr(self._log_cdf, "__name__", "") == "log_ndtr"  # a pickle has a copy
            floors[0] = -6.0 if is_probit else -21.0
        return floors

    def index(self, theta: Array, x: Array) -> Array:
        inflation = sum(
            theta[j] * (1 if at is None else x[at]) for j, at in enumerate(self._columns)
        )
        return jnp.stack([self._count(theta[len(self._columns) :], x), inflation])

    def predict(self, theta: Array, x: Array) -> Array:
        count, inflation = self.index(theta, x)
        return jnp.exp(count + self._log_cdf(-inflation))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        count, inflation = self.index(theta, x)
        return zero_inflated_log_probability(
            y, count, self._log_cdf(inflation), self._log_cdf(-inflation)
        )


KINDS = ("NegativeBinomial", "NegativeBinomialP", "ZeroInflatedPoisson")
# Its optimizers creep towards a boundary. They are there if no row's variance, or chance of a zero,
# differs from the Poisson's by more than this share.
_AT_BOUNDARY = 1e-3


def _negative_binomial(
    results: Any, places: list[int], index: LinearIndex, names: list[str]
) -> tuple[Model, np.ndarray]:
    source = results.model
    params = np.asarray(results.params, float)
    powers = {"nb1": 1, "nb2": 2, "geometric": None}
    power = getattr(source, "parameterization", None)
    power = power or powers[known_option("loglike_method", source.loglike_method, powers)]
    if power is None:
        return PowerNegativeBinomial(index, names, None), params[places]
    excess = params[-1] * source.predict(params).max() ** (power - 1)
    theta = np.append(params[places], params[-1] if excess > _AT_BOUNDARY else LEAST_ALPHA)
    is_built_in = power == 2 and index.intercept
    return NegativeBinomial() if is_built_in else PowerNegativeBinomial(index, names, power), theta


def _zero_inflated(
    results: Any, places: list[int], index: LinearIndex, names: list[str], x: pd.DataFrame
) -> tuple[Model, np.ndarray, pd.DataFrame]:
    """The model and θ; and x with the inflation's further covariates, before any offset."""
    x = x.copy()
    source = results.model
    params = np.asarray(results.params, float)
    own = source.exog_names[: source.k_inflate]
    columns = list[int | None]()
    for name, values in zip(own, np.reshape(source.exog_infl, (len(x), -1)).T, strict=True):
        end = x.shape[1] - index.offset
        same = [j for j in range(end) if np.array_equal(x.iloc[:, j], values)]
        columns.append(None if (values == 1).all() else [*same, end][0])
        if columns[-1] == end:
            x.insert(end, name.removeprefix("inflate_"), values, allow_duplicates=True)
    link = known_option("inflation", source.inflation, ("logit", "probit"))
    model = InflatedByCovariates(index, columns, [*own, *names], link == "probit")
    theta = np.concatenate([params[: len(own)], params[len(own) :][places]])
    if (1 - source.predict(params, which="prob-main")).max() < _AT_BOUNDARY / len(x) ** 0.5:
        floors = model.floors(theta)
        theta = np.where(np.isfinite(floors), floors, theta)
    return model, theta, x


def count_model(
    results: Any, places: list[int], index: LinearIndex, x: pd.DataFrame
) -> tuple[Model, np.ndarray, pd.DataFrame]:
    names = [INTERCEPT] * index.intercept + list(x.columns[: x.shape[1] - index.offset])
    if hasattr(results.model, "exog_infl"):
        return _zero_inflated(results, places, index, names, x)
    return *_negative_binomial(results, places, index, names), x


_BINOMIAL = Variance(1, -1)
_VARIANCE_AND_LINK = {
    "Logit": (_BINOMIAL, "logit"),
    "Probit": (_BINOMIAL, "probit"),
    "MNLogit": (None, "softmax"),
    "OLS": (GAUSSIAN, "identity"),
    "WLS": (GAUSSIAN, "identity"),
    "Poisson": (POISSON, "log"),
}
_SUPPORTED = (
    *_VARIANCE_AND_LINK,
    "GLM",
    "OrderedModel",
    "QuantReg",
    "PHReg",
    "MixedLM",
    "GEE",
    *KINDS,
)


def _of_glm(source: Any) -> tuple[Variance, str]:
    family = source.family
    name = type(source.family.link).__name__
    link = name.lower().replace("_", "")
    if link not in INVERSE_LINKS:
        raise InputError(f"The GLM link {name} is not supported. Write it as a Regression.")
    variances = {
        "Gaussian": GAUSSIAN,
        "Binomial": _BINOMIAL,
        "Poisson": POISSON,
        "Gamma": GAMMA,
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


def _refuse_other_mixed_models(source: Any) -> None:
    if source.k_vc or source.k_re != 1 or not (source.exog_re == 1).all():
        raise InputError(
            "This MixedLM has random slopes or variance components, and only a random intercept "
            "is built in. Write a group's likelihood as a GroupMoments."
        )
    if not (source.exog == 1).all(0).any():
        raise InputError("A MixedLM needs a fixed intercept. Fit it again with one.")


def _model(
    results: Any, places: list[int], index: LinearIndex
) -> tuple[Model, np.ndarray, LinearIndex | None]:
    """Our model for the results, its θ, and any index that is not a built-in family's.

    `places` has the source's number for each coefficient, the intercept first.
    """
    source = results.model
    params = np.asarray(results.params, float)
    kind = type(source).__name__
    theta = params[places]
    if kind == "OrderedModel":
        return *_ordered(source, params), None
    if kind == "PHReg":
        return Cox(ties=source.ties), theta, None
    if kind == "MixedLM":
        spreads = np.sqrt([np.asarray(results.cov_re).item(), results.scale])
        return RandomIntercept(Linear()), np.append(theta, spreads), None
    if kind == "QuantReg":
        if index.intercept:
            return Quantile(results.q), theta, None
        return Quantile(results.q, index, theta, index=index), theta, index
    variance, link = _of_glm(source) if kind in ("GLM", "GEE") else _VARIANCE_AND_LINK[kind]
    is_grouped = counts_and_trials_of(source)[1] is not None
    if variance == _BINOMIAL and (is_grouped or np.isin(source.endog, (0, 1)).all()):
        variance = None  # shares between 0 and 1 would make it a model for a mean
    index = dataclasses.replace(index, link=link)
    if hasattr(results, "results_constrained"):
        matrix = np.asarray(results.constraints.coefs)
        values = results.constraints.constants
        coefficients, theta = within(matrix[:, places], np.ravel(values), theta)
        index = dataclasses.replace(index, coefficients=coefficients)
    model, own = index_model(variance, index, theta)
    return model, theta, own


def _penalty(results: Any, kind: str, places: list[int]) -> PenaltyRule:
    """A discrete model remembers its lasso. The elastic net of the others leaves no trace."""
    if "Regularized" in type(results).__name__ or getattr(results, "regularized", False):
        return UNKNOWN_PENALTY
    alpha = np.asarray((getattr(results, "mle_settings", None) or {}).get("alpha", 0), float)
    if not alpha.any():
        return PenaltyRule()
    if kind in KINDS:
        return UNKNOWN_PENALTY
    shape = np.shape(results.params)
    each = alpha.reshape(shape, order="F") if alpha.size > 1 else np.full(shape, alpha.item())
    return PenaltyRule(Shrinkage(l1=each.max()), each[places].ravel() / each.max(), per_row=True)


def _with_its_errors(found: Source, results: Any, places: list[int], are_valid: bool) -> Source:
    """A GEE's working correlation changes the estimator. The test of its mean allows for any."""
    if getattr(results.model, "constraint", None) is not None:
        raise InputError("A GEE with a constraint is not supported. Fit it without one.")
    matrix = np.asarray(results.cov_robust)[np.ix_(places, places)]
    if are_valid:
        return found._replace(covariance=matrix)
    note = "A GEE's standard errors are for its own groups, so with `clusters` none are shown."
    return found._replace(covariance=np.nan * matrix, notes=[*found.notes, note])


def from_statsmodels(results: Any, *, clusters: Any = None) -> Fit:
    """A `Fit` at the estimates of a statsmodels result, with no refit.

    It takes Logit, Probit, MNLogit, OrderedModel, GLM, OLS, WLS, Poisson, QuantReg, PHReg, GEE and
    MixedLM with a random intercept; and NegativeBinomial, NegativeBinomialP and
    ZeroInflatedPoisson, whose whole distribution is then tested. A GEE keeps its own standard
    errors, and a MixedLM its variances.

    Offsets, constraints and row labels carry over, and WLS and variance weights become
    sampling weights. Frequency weights become `counts`, and successes with failures `trials`. After
    a formula, later arguments may name the frame's columns.

    Args:
        results: what the model's `fit` method returned.
        clusters: cluster labels; by default the groups, or the lag and time, of its `cov_type`.

    Returns:
        The fit, once it is seen to give the source's own fitted values.

    Example:
        >>> import statsmodels.formula.api as smf
        >>> source = smf.logit("smoker ~ mage + medu", births).fit(disp=False)
        >>> jd.spec_test(jd.from_statsmodels(source)).pvalue
        0.001
    """
    source = getattr(results, "model", None)
    kind = type(results if source is None else source).__name__
    if source is None or kind not in _SUPPORTED or not hasattr(results, "params"):
        raise InputError(
            f"{kind} is not supported. Pass the fitted results of {listed(_SUPPORTED, 20)}."
        )
    if source.exog is None:
        raise InputError(f"The statsmodels {kind} holds no covariates, as after remove_data().")
    if kind == "MixedLM":
        _refuse_other_mixed_models(source)
    solved = getattr(results, "results_constrained", results)  # its wrapper was never fitted
    retvals = getattr(solved, "mle_retvals", None) or {}
    if not retvals.get("converged", getattr(solved, "converged", True)):
        raise FitError(
            f"The statsmodels {kind} did not converge. Fit it again with a higher maxiter."
        )

    x = pd.DataFrame(source.exog, columns=column_names(source))
    ones = np.flatnonzero((source.exog == 1).all(0))[:1]
    others = np.delete(np.arange(x.shape[1]), ones)
    x = x.iloc[:, others]
    places = [*ones, *others]
    rows = rows_of(source)
    offset = offset_of(source, rows)
    if offset is not None:
        x.insert(x.shape[1], offset.name, offset.values, allow_duplicates=True)
    layout = LinearIndex(bool(len(ones)), offset is not None)
    if kind in KINDS:
        model, theta, x = count_model(results, places, layout, x)
        index = None
    else:
        model, theta, index = _model(results, places, layout)

    is_cox = kind == "PHReg"
    y, labels = (times_in_statsmodels(source), None) if is_cox else outcome_of(source)
    given = columns_on(rows, clusters, "clusters")
    counts, trials = counts_and_trials_of(source)
    if kind == "MixedLM":
        dependence = {"clusters": given, "groups": np.asarray(source.groups)}
    elif clusters is not None:
        dependence = {"clusters": given}
    elif kind == "GEE":
        dependence = {"clusters": np.asarray(source.groups)}
    else:
        dependence = dependence_in(solved)
    design = counted_design(
        None,
        None,
        y if trials is None else y * trials,
        x,
        discrete=has_levels(model),
        counts=counts,
        trials=trials,
        weights=weights_of(source),
        **dependence,
    )
    design, model = with_any_random_intercept(design, model)
    if labels is not None:
        present = [label for label in labels if label in design.levels]
        control = control_among(present, design.outcome, ordered=kind == "OrderedModel")
        design = dataclasses.replace(design, control=control)
    encoder = dataclasses.replace(
        design.encoder,
        offset=offset is not None,
        offset_parts=offset and offset.parts,
        has_second_part=x.shape[1] > len(others) + (offset is not None),
        constant=int(ones[0]) if len(ones) else None,
    )
    design = with_their_formula(dataclasses.replace(design, encoder=encoder), source.data, rows)
    lost = len(rows.index) - len(rows.kept)
    note = f"statsmodels dropped {lost:,} of {len(rows.index):,} rows with missing values."
    params = np.asarray(results.params, float)
    fitted = (
        source.predict(params, pred_type="hr", pred_only=True) if is_cox else source.predict(params)
    )
    penalty = _penalty(results, kind, places)
    notes = [note] if lost else []
    found = Source(f"statsmodels {kind}", model, theta, index, fitted, rows, penalty, notes)
    if kind == "MixedLM":  # its restricted likelihood is not ours
        found = found._replace(fixed=np.arange(len(theta)) >= len(places))
    elif kind == "GEE":
        found = _with_its_errors(found, results, places, clusters is None)
    return adopt(found, design)
