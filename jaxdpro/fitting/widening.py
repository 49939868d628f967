"""Fit a built-in family on columns of zeros beside its own, so that one more term compiles nothing.

A column of zeros has no curvature, so its coefficients stay at 0 and move no other.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdpro.core.equations import Equations
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Sample
from jaxdpro.models.bound import Binding, BoundModel, Wide
from jaxdpro.models.parameters import flatten, unflatten

# Past this many rows the zeros would cost more than compiling does.
_MOST_ROWS = 8192
# So would more entries than this in the Jacobian, as with a set of slopes for each of many levels.
_MOST_ENTRIES = 2**21


class Widening(NamedTuple):
    """Between a model's own shapes and the `wide` ones. Without those, it changes nothing."""

    binding: Binding
    wide: Wide | None

    @property
    def model(self) -> BoundModel:
        return self.binding.model if self.wide is None else self.wide.model

    @property
    def parameters(self) -> int:
        """How many the program has."""
        return flatten(self.binding.init if self.wide is None else self.wide.init).size

    def spread(self, by_parameter: Any) -> Any:
        if self.wide is None or by_parameter is None:
            return by_parameter
        wider = np.zeros((*by_parameter.shape[:-1], flatten(self.wide.init).size))
        wider[..., self.wide.places] = by_parameter
        return wider

    def picked(self, by_parameter: Any) -> Any:
        if self.wide is None or by_parameter is None:
            return by_parameter
        return by_parameter.take(self.wide.places, -1)

    def arguments(self, theta: PyTree, sample: Sample, penalty: Penalty) -> tuple[Any, ...]:
        if self.wide is None:
            return theta, sample, penalty
        x = np.insert(sample.x, [self.wide.columns] * self.wide.added, 0.0, axis=1)
        theta = unflatten(self.spread(flatten(theta)), self.wide.init)
        return theta, sample._replace(x=x), jax.tree.map(self.spread, penalty)

    def equations(self, own: Equations) -> Equations:
        scores, instruments = map(self.spread, (own.scores, own.instruments))
        return own._replace(scores=scores, instruments=instruments)

    def narrowed(self, found: Estimate) -> Estimate:
        if self.wide is None:
            return found
        scores, instruments = map(self.picked, found.equations[1:3])
        return found._replace(
            theta=unflatten(self.picked(flatten(found.theta)), self.binding.init),
            equations=found.equations._replace(scores=scores, instruments=instruments),
            at_floor=self.picked(found.at_floor),
        )


def widening_of(binding: Binding, rows: int, penalty: Penalty, optimizer: Any = None) -> Widening:
    """A user's penalty or optimizer expects θ as it is."""
    wide = binding.wide
    if wide is None or rows > _MOST_ROWS or penalty.function is not None or optimizer is not None:
        return Widening(binding, None)
    added = flatten(wide.init).size - len(wide.places)
    return Widening(binding, wide if rows * added * binding.equations <= _MOST_ENTRIES else None)
