"""From a model's equations to the marks that the bootstrap perturbs, and their weights a(t)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro._errors import InputError, listed
from jaxdpro.core.bootstrap import Marks
from jaxdpro.core.projection import make_projection
from jaxdpro.core.runtime import pad_zeros, tuned_jit
from jaxdpro.data.design import Design
from jaxdpro.data.treatment import no_order
from jaxdpro.fitting.result import Fit
from jaxdpro.fitting.scores import Equations
from jaxdpro.inference.options import Options


class Selection(NamedTuple):
    """Which combinations of a model's equations are tested, and with what weight."""

    mix: Any  # (tested, equations); None tests them as they are
    fixed: Any  # (tested,): the part of a(t) that is given as numbers
    by_share: Any  # (tested, levels): the part that is a level's share of the rows

    def weights(self, y: Any, row_weights: Any) -> Any:
        if self.by_share is None:
            return self.fixed
        taken = y[:, None] == np.arange(self.by_share.shape[1])
        return self.by_share @ (row_weights @ taken / row_weights.sum())


def _given_weights(given: Any, labels: Sequence[Any]) -> np.ndarray:
    try:
        if isinstance(given, Mapping):
            by_text = {str(label): weight for label, weight in given.items()}
            given = [by_text.pop(str(label)) for label in labels] + list(by_text.values())
        weights = np.array(given, float, ndmin=1)
    except (KeyError, TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(labels),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"level_weights needs {len(labels)} finite, non-negative number(s), one for each of "
            f"the equations {listed(labels)}."
        )
    if not weights.any():
        raise InputError("level_weights are all zero.")
    return weights


def select(
    options: Options, equations: Sequence[str], outcome: str, levels: Sequence[Any], has_order: bool
) -> tuple[Selection, list[str]]:
    """The selection, and a name for each equation in it. `equations` names a non-treatment's."""
    by_share = isinstance(options.level_weights, str) and options.level_weights == "share"
    if not levels and (options.levels != "all" or by_share):
        raise InputError(
            "`levels` and level_weights='share' are for models of a treatment's levels."
        )
    identity, mix, relation = np.eye(len(levels)), None, "="
    if len(levels) == 2:
        tested = slice(1, None)
    elif options.levels == "cumulative":
        if not has_order:
            raise no_order(outcome, levels, "levels='cumulative'")
        tested, mix, relation = slice(-1), np.tri(len(levels))[:-1], "<="
    else:
        tested = slice(int(options.levels == "non_base"), None)
        mix = identity[tested] if levels else None
    labels = levels[tested] or equations
    given = options.level_weights
    fixed = np.ones(len(labels)) if isinstance(given, str) else _given_weights(given, labels)
    names = [f"{outcome} {relation} {level}" for level in levels[tested]] or list(equations)
    return Selection(mix, fixed, identity[tested] if by_share else None), names


def make_marks(
    equations: Equations, mix: Array | None, weights: Array, clusters: Array | None, weighted: bool
) -> Marks:
    """With sampling weights s: residuals s∘e, scores s∘G and instruments H."""
    present = weights > 0

    def arranged(array: Array, scale: Array) -> Array:
        array = jnp.moveaxis(array, 1, 0)
        if mix is not None:
            array = jnp.tensordot(mix, array, 1)
        return array * scale.reshape(-1, *[1] * (array.ndim - 2))

    instruments = equations.instruments
    if instruments is None and weighted:
        instruments = equations.scores
    projection = make_projection(
        arranged(equations.scores, weights),
        None if instruments is None else arranged(instruments, present),
        same_units=mix is not None,
    )
    units = jnp.cumsum(present) - 1 if clusters is None else clusters
    return Marks(arranged(equations.residuals, weights), projection, units, clusters)


_make_marks = tuned_jit(make_marks, static=("weighted",), brief=True)


class Prepared(NamedTuple):
    """All that a test needs besides its kernel."""

    marks: Marks
    row_weights: np.ndarray
    equation_weights: np.ndarray
    names: list[str]
    equalize: bool


def prepare(
    equations: Equations, names: Sequence[str], design: Design, options: Options
) -> Prepared:
    selection, tested = select(options, names, design.outcome, design.levels, design.has_order)
    size = len(equations.residuals)
    weights = pad_zeros(design.unit_weights, size)
    clusters = None if design.clusters is None else pad_zeros(design.clusters, size)
    marks = _make_marks(equations, selection.mix, weights, clusters, design.weights is not None)
    equation_weights = selection.weights(design.y, design.unit_weights)
    return Prepared(marks, weights, equation_weights, tested, equalizes(design.levels, tested))


def prepare_fit(fit: Fit, options: Options) -> Prepared:
    return prepare(fit._estimate.equations, fit._model._equation_names(), fit._design, options)


def equalizes(levels: Sequence[Any], equations: Sequence[str]) -> bool:
    """Probabilities share a scale. Other equations do not, and one could drown the rest."""
    return not levels and len(equations) > 1
