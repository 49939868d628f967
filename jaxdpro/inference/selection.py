"""Which of a model's equations are tested, and with what weights."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxdpro._errors import InputError, listed
from jaxdpro._options import Options
from jaxdpro.core.moments import FittedEquations, ModelEquations, Sampling
from jaxdpro.data.outcomes import no_order
from jaxdpro.runtime.arrays import AnyArray, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Selection:
    """The options `levels`, `level_weights` and `projection`, read against a model.

    Attributes:
        combinations: of the model's equations; None tests them as they are.
        fixed_weights: a(t), where it is given as numbers.
        by_share: picks each equation's level, where a(t) is that level's share of the rows.
        equalize: probabilities share a scale, as a distribution's equations do. Of others, one
            could drown the rest.
    """

    combinations: Float[AnyArray, "tested equations"] | None
    fixed_weights: Float[AnyArray, " tested"]
    by_share: Float[AnyArray, "tested levels"] | None
    equalize: bool = static()
    joint: bool = static()

    def hypothesis(
        self,
        equations: ModelEquations,
        sampling: Sampling,
        y: PyTree,
        probabilities: AnyArray | None = None,
    ) -> FittedEquations:
        weights = self.fixed_weights
        if self.by_share is not None:
            taken = y[:, None] == np.arange(self.by_share.shape[1])
            weights = self.by_share @ (sampling.row_weights @ taken / sampling.row_weights.sum())
        return FittedEquations(
            equations,
            sampling,
            self.combinations,
            weights,
            self.equalize,
            self.joint,
            probabilities,
        )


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
    options: Options,
    equations: Sequence[str],
    outcome: str,
    levels: Sequence[Any],
    has_order: bool,
    on_one_scale: bool = False,
) -> tuple[Selection, list[str]]:
    """The selection, and a name for each equation in it. `equations` names a non-treatment's."""
    by_share = isinstance(options.level_weights, str) and options.level_weights == "share"
    if not levels and (options.levels != "all" or by_share):
        raise InputError(
            "`levels` and level_weights='share' are for models of a treatment's levels."
        )
    identity = np.eye(len(levels))
    combinations = None
    relation = "="
    if len(levels) == 2:
        tested = slice(1, None)
    elif options.levels == "cumulative":
        if not has_order:
            raise no_order(outcome, levels, "levels='cumulative'")
        tested = slice(-1)
        combinations = np.tri(len(levels))[:-1]
        relation = "<="
    else:
        tested = slice(int(options.levels == "non_base"), None)
        combinations = identity[tested] if levels else None
    labels = levels[tested] or equations
    given = options.level_weights
    fixed = np.ones(len(labels)) if isinstance(given, str) else _given_weights(given, labels)
    names = [f"{outcome} {relation} {level}" for level in levels[tested]] or list(equations)
    equalize = not (levels or on_one_scale) and len(names) > 1
    joint = options.projection == "joint" and len(names) > 1
    shares = identity[tested] if by_share else None
    return Selection(combinations, fixed, shares, equalize, joint), names
