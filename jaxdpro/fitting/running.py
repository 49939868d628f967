"""Run one fit's program: on wider columns if it is small, and from a subsample if it is long.

A built-in family is fitted with further columns of zeros, so that one more term compiles nothing.
Such a column has no curvature, so its coefficients stay at 0 and move no other.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from jaxdpro.core.dependence import Dependence, Independent
from jaxdpro.core.moments import ModelEquations, sampling_of
from jaxdpro.fitting.checks.doubts import find_doubts
from jaxdpro.fitting.estimate import Estimate, estimate, influence_at
from jaxdpro.fitting.estimators.gmm import Polynomials
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import rescuing_starts
from jaxdpro.models.binding import BoundModel, floors_of, offset_count
from jaxdpro.models.pytrees import as_parameters, flatten, unflatten
from jaxdpro.runtime.arrays import AnyArray, padded_size, padded_width
from jaxdpro.runtime.compiling import float64_scope, tuned_jit
from jaxdpro.runtime.machine import awaited, require_memory, waiting

# Past this many rows the zeros would cost more than compiling does.
_MOST_ROWS = 8192
# So would more entries than this in the Jacobian, as with a set of slopes for each of many levels.
_MOST_ENTRIES = 2**21


class Widening(NamedTuple):
    """A model, and the same with columns of zeros after its own and before any offset.

    Attributes:
        places: where the model's own parameters lie in the flat, wide θ. It is None if no columns
            are added, and nothing is then changed.
    """

    own: BoundModel
    wide: BoundModel
    places: np.ndarray | None = None
    columns: int = 0

    def spread(self, by_parameter: Any) -> Any:
        """An array whose last axis has the model's own parameters, with zeros for the others."""
        if self.places is None or by_parameter is None:
            return by_parameter
        wider = np.zeros((*by_parameter.shape[:-1], flatten(self.wide.init).size))
        wider[..., self.places] = by_parameter
        return wider

    def picked(self, by_parameter: Any) -> Any:
        """The model's own parameters, from the last axis of an array that has them all."""
        if self.places is None or by_parameter is None:
            return by_parameter
        return by_parameter.take(self.places, -1)

    def arguments(self, theta: PyTree, sample: Sample, penalty: Penalty) -> tuple[Any, ...]:
        if self.places is None:
            return self.own, theta, sample, penalty
        added = padded_width(self.columns) - self.columns
        x = np.insert(sample.x, [self.columns] * added, 0.0, axis=1)
        theta = unflatten(self.spread(flatten(theta)), self.wide.init)
        return self.wide, theta, sample._replace(x=x), jax.tree.map(self.spread, penalty)

    def narrowed(self, found: Estimate) -> Estimate:
        return found._replace(
            theta=unflatten(self.picked(flatten(found.theta)), self.own.init),
            equations=_with_scores(found.equations, self.picked),
            at_floor=self.picked(found.at_floor),
        )


def _with_scores(equations: ModelEquations, change: Callable[[Any], Any]) -> ModelEquations:
    return equations._replace(
        scores=change(equations.scores), instruments=change(equations.instruments)
    )


def widening_of(model: BoundModel, rows: int, penalty: Penalty, optimizer: Any = None) -> Widening:
    """A fit's widening. Only a built-in family has one, and not with a user's function of θ."""
    expects_own_theta = penalty.function is not None or optimizer is not None or model.fixed
    if not model.built_in or rows > _MOST_ROWS or expects_own_theta:
        return Widening(model, model)
    family = model.family
    columns = len(model.row["x"]) - offset_count(family)
    init = as_parameters(family.initial(padded_width(columns), model.levels))
    names, wide_names = (
        family.parameter_names(theta, [f"x{j}" for j in range(count)], range(model.levels)) or ()
        for theta, count in ((model.init, columns), (init, padded_width(columns)))
    )
    if rows * (len(wide_names) - len(names)) * model.equations > _MOST_ENTRIES:
        return Widening(model, model)
    place_of = {name: place for place, name in enumerate(wide_names)}
    places = np.array([place_of[name] for name in names], int)
    assert len(set(places)) == flatten(model.init).size, "a family must name each of its parameters"
    wide = dataclasses.replace(model, init=init, floors=floors_of(family, init))
    return Widening(model, wide, places, columns)


_estimate = tuned_jit(estimate, static=("model", "optimizer", "given", "near"), runs_once=True)

# From this many rows, a pilot saves more than its own program takes to compile.
_PILOT_FROM = 2**21
_PILOT_ROWS = 2**16


def _pilot(model: BoundModel, sample: Sample, penalty: Penalty) -> PyTree:
    """θ on a subsample, or None if there is any doubt about it."""
    chosen = np.random.default_rng(0).integers(len(sample.x), size=_PILOT_ROWS)
    some = jax.tree.map(lambda leaf: leaf[chosen], sample)
    found = solved(model, some, penalty, None, None)
    sampling = sampling_of(np.ones(_PILOT_ROWS), some.weights, Independent(_PILOT_ROWS))
    if found.status or find_doubts(model, found, some.y, some.x, sampling).flags:
        return None
    return found.theta


def require_memory_to_fit(model: BoundModel, rows: int) -> None:
    require_memory(
        40.0 * padded_size(rows) * len(model.parameter_names) * model.equations,
        f"Differentiating {len(model.parameter_names):,} parameters on {rows:,} rows",
        "Use fewer parameters, or a sample of the rows.",
    )


def solved(
    model: BoundModel,
    sample: Sample,
    penalty: Penalty,
    optimizer: optax.GradientTransformation | None,
    theta: PyTree,
    starts: np.ndarray | None = None,
) -> Estimate:
    """The estimate, on the host. If `theta` is given, it is only evaluated."""
    given = theta is not None
    start = theta
    # A user's own model may have several optima, and its `init` chooses among them.
    if len(sample.x) >= _PILOT_FROM and model.linear_indexes and not given:
        start = _pilot(model, sample, penalty)
    wider = widening_of(model, len(sample.x), penalty, optimizer)
    arguments = wider.arguments(model.init if start is None else start, sample, penalty)
    with waiting("Fitting") as tick:
        found = _estimate(*arguments, optimizer, given, start is not None, wider.spread(starts))
        found = wider.narrowed(awaited(found, tick))
    if starts is None and found.idle is not None and found.idle.any():
        return solved(model, sample, penalty, optimizer, theta, rescuing_starts(model))
    return found


def _covariance(
    dependence: Dependence,
    model: BoundModel,
    theta: PyTree,
    sample: Sample,
    penalty: Penalty,
    equations: ModelEquations,
    polynomials: Polynomials | None,
    pilot: AnyArray | None,
) -> tuple[Any, Array]:
    influence, determined = influence_at(
        model, theta, sample, penalty, equations, polynomials, pilot
    )
    return dependence.meat(influence), determined


_compiled_covariance = tuned_jit(_covariance, static=("model",), runs_once=True)
_compiled_influence = tuned_jit(influence_at, static=("model",), runs_once=True)


def _at_estimate(
    program: Callable[..., Any],
    model: BoundModel,
    found: Estimate,
    sample: Sample,
    penalty: Penalty,
) -> tuple[Widening, np.ndarray, np.ndarray]:
    wider = widening_of(model, len(sample.x), penalty)
    arguments = wider.arguments(found.theta, sample, penalty)
    equations = _with_scores(found.equations, wider.spread)
    values, determined = program(*arguments, equations, found.polynomials, found.pilot)
    return wider, np.asarray(values), np.asarray(determined)


@float64_scope()
def influence_of(
    model: BoundModel, found: Estimate, sample: Sample, penalty: Penalty
) -> Float[np.ndarray, "n p"]:
    """The influence function of an estimate, on the padded rows."""
    wider, influence, _ = _at_estimate(_compiled_influence, model, found, sample, penalty)
    return wider.picked(influence)


@float64_scope()
def covariance_of(
    model: BoundModel, found: Estimate, sample: Sample, penalty: Penalty, dependence: Dependence
) -> tuple[np.ndarray, np.ndarray]:
    """The sandwich covariance of an estimate, and which parameters the data determine."""
    program = functools.partial(_compiled_covariance, dependence)
    wider, matrix, determined = _at_estimate(program, model, found, sample, penalty)
    return wider.picked(wider.picked(matrix).T).T, wider.picked(determined)
