"""What the adapters share: other libraries' linear indexes, and a `Fit` checked against theirs."""

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr, xlogy
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError, listed, warn
from jaxdpro.data import frames
from jaxdpro.data.design import Design
from jaxdpro.data.rows import Rows
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.fitted import Fitted, fit_design
from jaxdpro.fitting.penalties import PenaltyRule
from jaxdpro.fitting.setup import Choices, Coefficients, Reported, set_up_for
from jaxdpro.models.base import Model
from jaxdpro.models.families.means import Linear, Poisson
from jaxdpro.models.families.treatments import Cloglog, Logit, MultinomialLogit, Probit
from jaxdpro.models.pytrees import INTERCEPT
from jaxdpro.models.wrappers import Propensity, Regression

INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda v: v,
    "log": jnp.exp,
    "logit": jax.nn.sigmoid,
    "probit": ndtr,
    "cloglog": lambda v: -jnp.expm1(-jnp.exp(v)),
    "loglog": lambda v: jnp.exp(-jnp.exp(-v)),
    "cauchy": lambda v: 0.5 + jnp.arctan(v) / jnp.pi,
    "sqrt": jnp.square,
    "inversepower": jnp.reciprocal,
    "inversesquared": jax.lax.rsqrt,
    "softmax": lambda v: jax.nn.softmax(jnp.pad(v, (1, 0))),
}


@dataclasses.dataclass(frozen=True)
class LinearIndex:
    """link⁻¹(index). An offset is x's last column."""

    intercept: bool
    offset: bool = False
    coefficients: Coefficients | None = None
    link: str = "identity"

    def __call__(self, theta: Array, x: Array) -> Array:
        theta = theta if self.coefficients is None else self.coefficients.of(theta)
        slopes = theta[int(self.intercept) :]
        index = x[: len(slopes)] @ slopes + (theta[0] if self.intercept else 0)
        return INVERSE_LINKS[self.link](index + (x[-1] if self.offset else 0))


@dataclasses.dataclass(frozen=True)
class Variance:
    """V(μ) = μ^power · (1 + curve · μ). With a `curve`, the power is 1.

    The curve is α for the negative binomial, and -1 for the binomial.
    """

    power: float
    curve: float = 0.0

    def __call__(self, mean: Array) -> Array:
        return mean**self.power * (1 + self.curve * mean)

    def half_deviance(self, y: Array, mean: Array) -> Array:
        """∫ (y - t) / V(t) dt from the mean to y."""
        power = self.power
        safe = jnp.where(y > 0, y, 1)
        if power == 0:
            return (y - mean) ** 2 / 2
        if power == 1 and self.curve:
            rest = 1 + self.curve * y
            of_mean = jnp.log1p(self.curve * mean)
            return y * jnp.log(safe / mean) - (xlogy(rest, rest) - rest * of_mean) / self.curve
        if power == 1:
            return y * jnp.log(safe / mean) - y + mean
        if power == 2:
            return y / mean - jnp.log(safe / jnp.abs(mean)) - 1
        first = 1 - power
        second = 2 - power
        return y * (safe**first / second - mean**first) / first + mean**second / second


class GeneralizedLinear(Regression):
    """A mean that is estimated by quasi-likelihood."""

    def __init__(self, mean: LinearIndex, init: PyTree, variance: Variance) -> None:
        super().__init__(mean, init, index=dataclasses.replace(mean, link="identity"))
        self._variance = variance
        if mean.link not in ("identity", "sqrt") and 0 < variance.power < 2:
            self._limits = (0.0, 1.0 if variance.curve < 0 else math.inf)

    def loss(self, theta: PyTree, y: Array, x: Array) -> Array:
        return self._variance.half_deviance(y, jnp.asarray(self.predict(theta, x)))

    def curvature(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean = jnp.asarray(self.predict(theta, x))
        return mean * jax.lax.stop_gradient(jax.lax.rsqrt(self._variance(mean)))


# How closely, relative to the largest, fitted values must agree to be those of the same model.
_SAME = 1e-6
_SAME_IN_FLOAT32 = 1e-4
# A coefficient with no larger share in any free direction is fixed, but for rounding.
_FIXED = 1e-12

GAUSSIAN = Variance(0)
POISSON = Variance(1)
GAMMA = Variance(2)
UNKNOWN_PENALTY = PenaltyRule(function_name="the source's, of unknown strength", unknown=True)

_BUILT_IN: dict[tuple[Variance | None, str], Callable[[], Model]] = {
    (None, "logit"): Logit,
    (None, "probit"): Probit,
    (None, "cloglog"): Cloglog,
    (None, "softmax"): MultinomialLogit,
    (GAUSSIAN, "identity"): Linear,
    (POISSON, "log"): Poisson,
}


class Source(NamedTuple):
    """What another library has estimated.

    Attributes:
        theta: the parameters, in the layout of `model`.
        linear_index: how they enter, unless `model` is a built-in family with names of its own.
        fitted: its own fitted values, on the rows that it used.
        rows: the user's rows, and which of them those are.
        fixed: the parameters that it estimates in another way, and that keep its values.
        covariance: its own, if it estimates all of them in another way.
    """

    name: str
    model: Model
    theta: np.ndarray
    linear_index: LinearIndex | None
    fitted: np.ndarray
    rows: Rows
    penalty: PenaltyRule
    notes: Sequence[str] = ()
    in_float32: bool = False
    fixed: np.ndarray | None = None
    covariance: np.ndarray | None = None


def attribute_of(owner: Any, name: str) -> Any:
    """An attribute that its library does not promise to keep. No default may stand in for it."""
    if not hasattr(owner, name):
        library = type(owner).__module__.partition(".")[0]
        raise InputError(
            f"This {type(owner).__name__} has no attribute {name!r}, so its release of {library} "
            "stores a fit otherwise than those that jaxdpro reads. Give the same model to `fit`."
        )
    return getattr(owner, name)


def known_option(name: str, value: Any, known: Collection[Any]) -> Any:
    """The value of another library's option. One that we do not know could mean anything."""
    if value not in known:
        raise InputError(
            f"The source's {name} is {value!r}, which is not supported. Those that are: "
            f"{listed(known, 20)}. Use one of them, or give the same model to `fit`."
        )
    return value


def index_model(
    variance: Variance | None, mean: LinearIndex, theta: np.ndarray
) -> tuple[Model, LinearIndex | None]:
    """The model of a mean with that variance, or without one of a treatment's levels."""
    plain = mean.intercept and not mean.offset and mean.coefficients is None
    if plain and (variance, mean.link) in _BUILT_IN:
        return _BUILT_IN[variance, mean.link](), None
    if variance is not None:
        return GeneralizedLinear(mean, theta, variance), mean
    return Propensity(mean, theta, index=dataclasses.replace(mean, link="identity")), mean


def within(
    constraints: np.ndarray, values: np.ndarray, theta: np.ndarray
) -> tuple[Coefficients, np.ndarray]:
    """The coefficients for which `constraints @ theta` is `values`, and the free parameters."""
    from scipy.linalg import null_space

    basis = null_space(constraints)
    basis[np.abs(basis).max(1, initial=0) < _FIXED] = 0
    return Coefficients(np.linalg.pinv(constraints) @ values, basis), basis.T @ theta


def _refuse_new_rows(variables: pd.DataFrame) -> np.ndarray:
    raise InputError(
        "The source's inputs are not a plain table, so other rows cannot be passed through its "
        "transforms. Use the source's own predict."
    )


def through(
    design: Design,
    read_variables: Callable[[], pd.DataFrame],
    transform: Callable[[pd.DataFrame], Any],
    named: bool,
) -> Design:
    """The design, knowing that its x came from some variables by the source's own `transform`.

    The test does not need them, so a source whose variables cannot be read is still accepted.
    """
    try:
        table = read_variables().iloc[design.rows.kept].reset_index(drop=True)
        text = [name for name, values in table.items() if frames.is_text(values)]
        variables = table.astype(dict.fromkeys(text, "category"))
    except (ValueError, TypeError, LookupError, MemoryError):
        variables = design.encoder.variables
        transform = _refuse_new_rows
    encoder = dataclasses.replace(
        design.encoder,
        variables=variables,
        transform=transform,
        named=named,
        runs_users_code=True,
        stored=tuple(variables.dtypes),
    )
    return dataclasses.replace(design, encoder=encoder)


def usual_lag(periods: float) -> int:
    """Newey and West's (1994) rule, by which other libraries choose a lag that is left open."""
    return int(4 * (periods / 100) ** (2 / 9))


def columns_on(rows: Rows, values: Any, name: str) -> Any:
    """The columns of the user's argument of that name, on the rows that the source used."""
    if values is None:
        return None
    table = dataclasses.replace(rows, from_source=True).take(values, name)
    return [column.array for _, column in table.items()]


def _coefficient_names(index: LinearIndex, design: Design) -> list[str]:
    columns = [INTERCEPT] * index.intercept + design.columns[: len(design.columns) - index.offset]
    if index.link != "softmax":
        return columns
    return [f"{level}: {name}" for name in columns for level in design.levels[1:]]


def _as_the_source_shows_it(source: Source, design: Design) -> Fitted:
    choices = Choices(theta=source.theta, fixed=source.fixed)
    model, estimation = set_up_for(design, source.model, choices, source.name)
    model = dataclasses.replace(model, named_by_column={})
    reported = None
    index = source.linear_index
    if index is not None:
        names = _coefficient_names(index, design)
        if index.coefficients is None:
            model = dataclasses.replace(model, parameter_names=names)
        else:
            reported = Reported(index.coefficients, names)
    estimation = dataclasses.replace(
        estimation, penalty=source.penalty, reported=reported, covariance=source.covariance
    )
    return fit_design(model, estimation, design)


def adopt(source: Source, design: Design) -> Fit:
    """The fit at the source's θ, provided that it gives the source's own fitted values.

    `design` was made from the rows that the source used, by position.
    """
    theirs = np.asarray(source.fitted, float)[design.rows.kept]
    rows = source.rows
    rows = dataclasses.replace(rows, kept=rows.kept[design.rows.kept], from_source=True)
    encoder = design.encoder
    notes = (*source.notes, *design.notes)
    index = source.linear_index
    if index is not None:
        encoder = dataclasses.replace(encoder, intercept=index.intercept)
    design = dataclasses.replace(design, rows=rows, encoder=encoder, notes=notes)
    result = Fit(_as_the_source_shows_it(source, design))
    ours = np.asarray(inside(result).estimate.fitted)[: design.n]
    tolerance = _SAME_IN_FLOAT32 if source.in_float32 else _SAME
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > tolerance * np.abs(theirs).max():
        raise InputError(
            f"The fitted values of {source.name} cannot be reproduced from its coefficients, so "
            "it uses a feature that is not supported. Write it as a Propensity or Regression."
        )
    warn(result.notes)
    return result
