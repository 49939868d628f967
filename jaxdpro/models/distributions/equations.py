"""A model's whole distribution as equations, from its density and its cdf."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError
from jaxdpro.models.base import Model
from jaxdpro.models.distributions import components, counts
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.models.distributions.continuous import FAULTS, STEP, transforms
from jaxdpro.models.pytrees import as_numbers, flatten

OUTSIDE = (
    "Some outcomes have no finite log density. They lie outside the distribution's support, as 0 "
    "does for a log-normal, or `init` gives it impossible parameters. Choose a distribution that "
    "covers them, or keep a scale positive with jnp.exp."
)
# A score that is this small beside the same parameter's in another equation is zero but for the
# error of the quantiles.
_NOISE = 1e-7


@dataclasses.dataclass(frozen=True)
class DistributionResiduals:
    """A distribution's residuals, whose derivative in θ is their scores."""

    transforms: Callable[[PyTree, PyTree, Array], Transforms]

    def __call__(self, theta: PyTree, y: PyTree, x: Array) -> Array:
        found = self.transforms(theta, y, x)
        flat = ravel_pytree(theta)[0]
        return found.residuals + found.scores @ (flat - jax.lax.stop_gradient(flat))


def _masses(model: Model) -> list[float]:
    return [0.0] if model.outcome == "count" else [float(value) for value in model.masses()]


def distribution_equation_names(model: Model) -> list[str]:
    masses = _masses(model)
    return [*components.NAMES, *(["zeros" if masses == [0] else "censoring"] if masses else [])]


def distribution_faults(model: Model) -> list[str]:
    own = counts.FAULTS if model.outcome == "count" else FAULTS
    return [*own[:-1], OUTSIDE, own[-1]]


def _floored(model: Model, theta: PyTree) -> PyTree:
    """θ with each parameter raised to its floor, at which it has no derivative."""
    floors = flatten(model.floors(jax.tree.map(lambda leaf: np.zeros(leaf.shape), theta)))
    flat, unravel = ravel_pytree(theta)
    return unravel(jnp.where(flat <= floors, floors, flat)) if np.isfinite(floors).any() else theta


def floored_curvature(model: Model, theta: PyTree, y: Array, x: PyTree) -> Any:
    return model.curvature(_floored(model, theta), y, x)


def floored_log_density(model: Model, theta: PyTree, y: Array, x: PyTree) -> Array:
    if (found := model.log_density(_floored(model, theta), y, x)) is None:
        raise InputError(f"A model whose outcome is {model.outcome!r} must have `log_density`.")
    return as_numbers(found, "log_prob", single=True)[0]


def distribution_transforms(model: Model, theta: PyTree, y: Array, x: PyTree) -> Transforms:
    flat, unravel = ravel_pytree(jax.lax.stop_gradient(theta))
    x = jax.lax.stop_gradient(x)

    def logs(at: Array, value: Array) -> Array:
        return floored_log_density(model, unravel(at), value, x)

    def cdf(at: Array, value: Array) -> Array:
        if (found := model.cdf(unravel(at), value, x)) is None:
            raise InputError("A model of a continuous outcome must have `cdf`.")
        return as_numbers(found, "cdf", single=True)[0]

    def quantiles(at: Array, levels: Array) -> Array:
        return model.quantiles(unravel(at), levels, x)  # type: ignore[return-value]

    if model.outcome == "count":
        found = counts.transforms(logs, flat, y)
    else:
        is_known = quantiles(flat, jnp.asarray(components.LEVELS)) is not None
        found = transforms(logs, cdf, quantiles if is_known else None, flat, y)
    residuals = found.residuals
    scores = found.scores
    variances = found.variances
    if masses := _masses(model):
        values = jnp.array(masses)
        mass, slope = jax.value_and_grad(lambda at: sum(jnp.exp(logs(at, v)) for v in values))(flat)
        slope = jnp.where(mass > 0, slope, 0)
        mass = jnp.where(mass > 0, mass, 0)
        residuals = jnp.append(residuals, components.MASS_SIZE * ((y == values).any() - mass))
        scores = jnp.vstack([scores, -components.MASS_SIZE * slope])
        variances = jnp.append(variances, components.MASS_SIZE**2 * mass * (1 - mass))
    scores *= ~(jnp.abs(scores) < _NOISE * jnp.abs(scores).max(0))
    is_outside = ~jnp.isfinite(logs(flat, y))
    if model.outcome != "count":  # a formula that is used beyond its support gives no probability
        is_outside |= ~(jnp.abs(found.upper - 0.5) < 0.5 + STEP)
    faults = jnp.concatenate([found.faults[:-1], is_outside[None], found.faults[-1:]])
    return Transforms(found.lower, found.upper, residuals, scores, variances, faults)
