"""Choose each spline's penalty from the data, by approximate restricted maximum likelihood.

With H the Hessian of the mean loss, Λ the penalties and φ the dispersion, a curve with the
coefficients b has tr[(H + Λ)⁻¹H] degrees of freedom. Wood and Fasiolo's (2017) update sets its
penalty to φ · freedom / (n |b|²). It needs only H and the rows' gradients, so it serves any loss.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxdpro._errors import InputError
from jaxdpro.core.moments import ModelEquations
from jaxdpro.data.design import Design
from jaxdpro.fitting.estimate import Data, estimate
from jaxdpro.fitting.estimators.base import Linearization, Problem
from jaxdpro.fitting.optimum import estimator_of
from jaxdpro.fitting.penalties import Smoothness
from jaxdpro.fitting.setup import Estimation
from jaxdpro.fitting.solver import Sample
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.panels import reads_no_first_step
from jaxdpro.models.pytrees import flatten
from jaxdpro.runtime.arrays import TINY, ratio
from jaxdpro.runtime.compiling import tuned_jit

# The first fit has this penalty, which leaves straight lines.
_STRAIGHT = 1e12
# A penalty stays between these multiples of its curve's largest curvature. Each search starts from
# the light one, since a curve of quick waves may have a second optimum at a straight line.
_LIGHTEST = 1e-12
_LIGHT = 1e-6
_HEAVIEST = 1e4
# An eigenvalue of a matrix with a unit diagonal that is rounding error.
_FLAT = 1e-12
# Far from the estimate the Hessian misleads, so each fit may lighten a penalty only so many times.
_LOOSENING = 30
_MOST_FITS = 20
_MOST_UPDATES = 500
# The fits end when no curve's freedom changes by this much, and the updates at a hundredth of it.
_SETTLED = 0.02
# A column that the penalty leaves less freedom than this is dropped, unless it is among the first.
_LEAST_FREEDOM = 0.01
_ALWAYS_KEPT = 5
# A curve that takes this share of its columns' freedom may need more knots.
_CRAMPED = 0.8


class _Curve(NamedTuple):
    """One spline in one of the model's indexes: its parameters, and the columns they multiply."""

    places: np.ndarray
    columns: np.ndarray


def _curves(model: BoundModel, design: Design) -> dict[str, _Curve]:
    """A built-in family names each coefficient after its column, and after any index."""
    if design.encoder.endogenous or not reads_no_first_step(model.family):
        raise InputError(
            f"s() is for a built-in family without instruments, and not for {model.name}. Use a "
            "spline of a fixed size, such as cr(x, df=5, constraints='center')."
        )
    found: dict[str, list[tuple[int, int]]] = {}
    for term, columns in (design.encoder.curves or {}).items():
        for column in columns:
            for place, name in enumerate(model.parameter_names):
                index = name.removesuffix(design.columns[column])
                if index != name and (not index or index.endswith(": ")):
                    found.setdefault(index + term, []).append((place, column))
    return {name: _Curve(*np.array(pairs).T) for name, pairs in found.items()}


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _linearized(
    model: BoundModel, theta: PyTree, sample: Sample, equations: ModelEquations
) -> Linearization:
    problem = Problem(model, theta, sample)
    flat = ravel_pytree(theta)[0]
    return estimator_of(problem).linearize(problem, flat, equations, jnp.eye(len(flat)))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Whatever the parameters' units. An aliased column has zeros."""
    scales = ratio(np.ones(len(matrix)), np.sqrt(np.abs(np.diag(matrix))))
    values, vectors = np.linalg.eigh(matrix * scales * scales[:, None])
    inverse = vectors * ratio(1.0 * (np.abs(values) > _FLAT), np.abs(values)) @ vectors.T
    return inverse * scales * scales[:, None]


def _sizes(members: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Each curve's largest curvature, or 1 if effects have absorbed it."""
    sizes = (members * np.abs(np.diag(hessian))).max(1)
    return np.where(sizes > 0, sizes, 1)


def _updated(
    members: Float[np.ndarray, "curves p"],
    hessian: Float[np.ndarray, "p p"],
    spread: Float[np.ndarray, "p p"],
    pull: Float[np.ndarray, " p"],
    least_noise: float,
) -> Float[np.ndarray, " p"]:
    """Each parameter's penalty, where θ is (H + Λ)⁻¹ · `pull` under any penalties.

    `spread` is the variance of the loss's gradient, which is φH / n.
    """
    sizes = _sizes(members, hessian)
    strengths = _LIGHT * sizes
    before = np.zeros(len(members))
    for _ in range(_MOST_UPDATES):
        inverse = _inverse(hessian + np.diag(strengths @ members))
        freedom = members @ (inverse * hessian).sum(1).clip(0)
        if np.abs(freedom - before).max() < _SETTLED / 100:
            break
        before = freedom
        noise = ratio((members @ (inverse * spread).sum(1)).sum(), freedom.sum())
        strengths = max(noise, least_noise) * freedom / (members @ (inverse @ pull) ** 2 + TINY)
        strengths = strengths.clip(_LIGHTEST * sizes, _HEAVIEST * sizes)
    return strengths @ members


def with_smoothness(
    model: BoundModel, estimation: Estimation, design: Design, data: Data
) -> Estimation:
    """The estimation with its splines' penalties, unless it has them or a given θ."""
    if not design.encoder.curves or estimation.penalty.smoothness or estimation.theta is not None:
        return estimation
    curves = _curves(model, design)
    size = len(model.held)
    members = np.array([np.isin(np.arange(size), own.places) for own in curves.values()], float)
    n = design.observations

    def under(smoothness: Smoothness) -> Estimation:
        rule = dataclasses.replace(estimation.penalty, smoothness=smoothness)
        return dataclasses.replace(estimation, penalty=rule)

    strengths = _STRAIGHT * members.sum(0)
    each = np.zeros(size)
    # A model that gives the variance is never taken to have less, as rows without events suggest.
    least_noise = (model.likelihood and model.outcome != "number") / n
    for count in range(_MOST_FITS):
        found, sample = estimate(model, data, under(Smoothness(strengths, {})).start(model, n))
        if found.status:  # the fit itself will say why
            break
        gradients, hessian = map(
            np.asarray, _linearized(model, found.theta, sample, found.equations)
        )
        slope = gradients.sum(0)
        pull = hessian @ flatten(found.theta) - slope
        gradients = gradients - np.outer(sample.weights / sample.weights.sum(), slope)
        spread = np.asarray(data.sampling.dependence.meat(gradients)) * n / max(n - each.sum(), 1)
        before = members @ each
        wanted = _updated(members, hessian, spread, pull, least_noise)
        least = np.minimum(strengths, _sizes(members, hessian) @ members) / _LOOSENING
        strengths = np.maximum(wanted, least)
        each = (_inverse(hessian + np.diag(strengths)) * hessian).sum(1).clip(0)
        is_settled = np.abs(members @ each - before).max() < _SETTLED
        if count and is_settled and (wanted >= least).all():
            break
    unused = {column for own in curves.values() for column in own.columns.tolist()}
    for places, columns in curves.values():
        needed = min(_LEAST_FREEDOM, np.sort(each[places])[-_ALWAYS_KEPT:][0])
        unused -= set(columns[each[places] >= needed].tolist())
    freedom = dict(zip(curves, (1 + members @ each).tolist(), strict=True))
    idle = [own.places[np.isin(own.columns, list(unused))] for own in curves.values()]
    return under(Smoothness(strengths, freedom, tuple(sorted(unused)), sum(map(len, idle))))


def notes_on_knots(model: BoundModel, estimation: Estimation, design: Design) -> Iterator[str]:
    smoothness = estimation.penalty.smoothness
    if smoothness is None:
        return
    for name, curve in _curves(model, design).items():
        distinct = len(np.unique(design.x[:, curve.columns[0]]))
        has_spare_values = distinct > len(curve.places) + 2
        if has_spare_values and smoothness.freedom[name] - 1 > _CRAMPED * len(curve.places):
            yield (
                f"{name} takes nearly all the freedom that its {len(curve.places) + 2} knots "
                "allow, so the test may reject it for being too stiff. Give it more, as s(x, k=80)."
            )
