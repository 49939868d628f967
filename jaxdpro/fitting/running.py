"""Run one fit's program: on wider columns if it is small, and from a subsample if it is long.

A built-in family is fitted with further columns of zeros, so that one more term compiles nothing.
Such a column has no curvature, so its coefficients stay at 0 and move no other.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdpro.core.dependence import Independent
from jaxdpro.core.moments import ModelEquations, sampling_of
from jaxdpro.fitting.checks.doubts import find_doubts
from jaxdpro.fitting.estimators.influence import Sensitivity
from jaxdpro.fitting.optimum import Optimum, optimum, sensitivity_at, without_parameters
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import Start
from jaxdpro.models.binding import BoundModel, floors_of, offset_count
from jaxdpro.models.pytrees import as_parameters, flatten, unflatten
from jaxdpro.runtime.arrays import fetched, is_traced, padded_size, padded_width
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

    def theta(self, own: PyTree) -> PyTree:
        return own if self.places is None else unflatten(self.spread(flatten(own)), self.wide.init)

    def sample(self, own: Sample) -> Sample:
        if self.places is None:
            return own
        added = padded_width(self.columns) - self.columns
        return own._replace(x=np.insert(own.x, [self.columns] * added, 0.0, axis=1))

    def narrowed(self, found: Optimum) -> Optimum:
        if self.places is None:
            return found
        return found._replace(
            theta=unflatten(self.picked(flatten(found.theta)), self.own.init),
            equations=_with_scores(found.equations, self.picked),
            at_floor=self.picked(found.at_floor),
        )


def _with_scores(equations: ModelEquations, change: Callable[[Any], Any]) -> ModelEquations:
    return equations._replace(
        scores=change(equations.scores), instruments=change(equations.instruments)
    )


def widening_of(model: BoundModel, sample: Sample, start: Start) -> Widening:
    """A fit's widening. Only a built-in family has one, and not with a user's function of θ."""
    rows = len(sample.x)
    expects_own_theta = start.penalty.function or start.optimizer or model.fixed
    is_plain = model.built_in and not (expects_own_theta or sample.generated or model.sees_sample)
    if not is_plain or rows > _MOST_ROWS or is_traced(sample, start):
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


_optimum = tuned_jit(optimum, static=("model",), runs_once=True)
# From this many rows, a pilot saves more than its own program takes to compile.
_PILOT_FROM = 2**21
_PILOT_ROWS = 2**16


def _pilot(model: BoundModel, sample: Sample, penalty: Penalty) -> PyTree:
    """θ on a subsample, or None if there is any doubt about it."""
    chosen = np.random.default_rng(0).integers(len(sample.x), size=_PILOT_ROWS)
    some = jax.tree.map(lambda leaf: leaf[chosen], sample)
    found = solved(model, some, Start(model.init, penalty))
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


def solved(model: BoundModel, sample: Sample, start: Start) -> Optimum:
    """The `optimum`: as a part of the caller's program, or else as one of its own."""
    if is_traced(sample, start):
        return optimum(model, sample, start)
    # A user's own model may have several optima, and its `init` chooses among them.
    has_pilot = model.linear_indexes and not model.sees_sample
    if len(sample.x) >= _PILOT_FROM and has_pilot and start.kind == "initial":
        pilot = _pilot(model, sample, start.penalty)
        if pilot is not None:
            start = dataclasses.replace(start, theta=pilot, kind="near")
    wider = widening_of(model, sample, start)
    start = dataclasses.replace(
        start,
        theta=wider.theta(start.theta),
        penalty=jax.tree.map(wider.spread, start.penalty),
        further=wider.spread(start.further),
    )
    with waiting("Fitting") as tick:
        return wider.narrowed(awaited(_optimum(wider.wide, wider.sample(sample), start), tick))


_sensitivity_at = tuned_jit(sensitivity_at, static=("model",), runs_once=True)


@float64_scope()
def sensitivity_of(
    model: BoundModel, sample: Sample, found: Optimum, penalty: Penalty
) -> Sensitivity:
    """How an estimate depends on each of the padded rows."""
    wider = widening_of(model, sample, Start(found.theta, penalty))
    # The program is particular to nothing else of the estimate.
    needed = without_parameters(_with_scores(found.equations._replace(effects=None), wider.spread))
    needed = needed._replace(
        theta=wider.theta(found.theta), polynomials=found.polynomials, pilot=found.pilot
    )
    penalty = jax.tree.map(wider.spread, penalty)
    of_wide = fetched(_sensitivity_at(wider.wide, wider.sample(sample), needed, penalty))
    return jax.tree.map(wider.picked, of_wide)
