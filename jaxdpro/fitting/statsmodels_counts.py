"""statsmodels' negative binomial and zero-inflated Poisson, whose whole distribution is tested."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdpro.models.base import Model
from jaxdpro.models.glm import LinearIndex
from jaxdpro.models.negative_binomial import LEAST_ALPHA, NegativeBinomial
from jaxdpro.models.other_counts import InflatedByCovariates, PowerNegativeBinomial
from jaxdpro.models.parameters import INTERCEPT

KINDS = ("NegativeBinomial", "NegativeBinomialP", "ZeroInflatedPoisson")
# Its optimizers creep towards a boundary. They are there if no row's variance, or chance of a zero,
# differs from the Poisson's by more than this share.
_AT_BOUNDARY = 1e-3


def _negative_binomial(
    results: Any, places: list[int], index: LinearIndex, names: list[str]
) -> tuple[Model, np.ndarray]:
    source, params = results.model, np.asarray(results.params, float)
    powers = {"nb1": 1, "nb2": 2, "geometric": None}
    power = getattr(source, "parameterization", None) or powers[source.loglike_method]
    if power is None:
        return PowerNegativeBinomial(index, names, None), params[places]
    excess = params[-1] * source.predict(params).max() ** (power - 1)
    theta = np.append(params[places], params[-1] if excess > _AT_BOUNDARY else LEAST_ALPHA)
    is_built_in = power == 2 and index.intercept
    return NegativeBinomial() if is_built_in else PowerNegativeBinomial(index, names, power), theta


def _zero_inflated(
    results: Any, places: list[int], index: LinearIndex, names: list[str], x: pd.DataFrame
) -> tuple[Model, np.ndarray]:
    """The inflation's covariates that are new to `x` are put into it, before any offset."""
    source, params = results.model, np.asarray(results.params, float)
    own, columns = source.exog_names[: source.k_inflate], list[int | None]()
    for name, values in zip(own, np.reshape(source.exog_infl, (len(x), -1)).T, strict=True):
        end = x.shape[1] - index.offset
        same = [j for j in range(end) if np.array_equal(x.iloc[:, j], values)]
        columns.append(None if (values == 1).all() else [*same, end][0])
        if columns[-1] == end:
            x.insert(end, name.removeprefix("inflate_"), values, allow_duplicates=True)
    model = InflatedByCovariates(index, columns, [*own, *names], source.inflation == "probit")
    theta = np.concatenate([params[: len(own)], params[len(own) :][places]])
    if (1 - source.predict(params, which="prob-main")).max() < _AT_BOUNDARY / len(x) ** 0.5:
        theta = np.where(np.isfinite(floors := model.floors(theta)), floors, theta)
    return model, theta


def count_model(
    results: Any, places: list[int], index: LinearIndex, x: pd.DataFrame
) -> tuple[Model, np.ndarray]:
    names = [INTERCEPT] * index.intercept + list(x.columns[: x.shape[1] - index.offset])
    if hasattr(results.model, "exog_infl"):
        return _zero_inflated(results, places, index, names, x)
    return _negative_binomial(results, places, index, names)
