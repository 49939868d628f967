"""What a diagnosis has beside the form: changing hazard ratios, or a correlated intercept."""

import dataclasses
import functools
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdpro.core.moments import CLIP, FittedEquations, Influence, ModelEquations
from jaxdpro.core.profiling import Profiling
from jaxdpro.core.statistic import PartialSums
from jaxdpro.inference.diagnosis.terms import ALONG, SHAPES, Battery, Term
from jaxdpro.models.families.survival import PROPORTIONALITY, RiskSets, schoenfeld_residuals
from jaxdpro.runtime.arrays import AnyArray, pad_zeros
from jaxdpro.runtime.compiling import tuned_jit


def with_second_equation(battery: Battery, part: str, names: list[str], columns: int) -> Battery:
    """The battery on the form alone, and each covariate's terms on the second equation.

    One is a score test: Grambsch and Therneau's (1994) for a hazard ratio with a trend, or
    Mundlak's (1978) for a group's mean. Hazards have another, for a trend that is not linear in the
    covariate. For an intercept that would be the form again, if the covariate is the group's.
    The rest of the `columns` are indexes.
    """
    count = len(battery.term_of)
    kernels = len(battery.kernels)
    d = len(names)
    word = "in" if part == PROPORTIONALITY else "of"
    terms = [Term(f"{part} {word} {v}", (j,), part=part) for j, v in enumerate(names)]
    own = np.arange(d)
    curved = own[: d if part == PROPORTIONALITY else 0]

    def slopes(rows: AnyArray) -> AnyArray:
        return rows.T[:d, None].clip(-CLIP, CLIP)

    # A kernel's sum of both equations is nearly all the second's, so it sees the form again, alone.
    again = np.arange(kernels)
    picks = np.concatenate([np.arange(count), again, count + own, kernels + columns + curved])
    places = np.arange(len(picks))
    equations = np.stack(
        [places < count + kernels, (places < kernels) | (places >= count + kernels)]
    )
    return Battery(
        [*battery.terms, *terms],
        battery.kernels,
        [*battery.features, slopes],
        np.concatenate([battery.term_of, again, len(battery.terms) + np.append(own, curved)]),
        np.concatenate(
            [
                battery.family_of,
                battery.family_of[again],
                np.repeat([SHAPES, ALONG], [d, len(curved)]),
            ]
        ),
        PartialSums(picks, 1.0 * equations, np.zeros(len(picks), bool)),
    )


@functools.partial(tuned_jit, runs_once=True)
def _with_scores(arguments: tuple[Any, ...]) -> tuple[Array, Array]:
    return schoenfeld_residuals(*arguments), jax.jacfwd(schoenfeld_residuals)(*arguments)


def over_time(
    hypothesis: FittedEquations, v: Float[np.ndarray, " rows"]
) -> tuple[FittedEquations, Float[np.ndarray, " rows"]]:
    """A Cox model's Schoenfeld residuals of a variable as an equation, and the rows' times."""
    own = cast(Profiling, hypothesis.of_model.profiling)
    _, theta, y, x = own.arguments
    arguments = (theta, y, x, pad_zeros(v - v.mean(), len(x)))
    residuals, scores = jax.device_get(_with_scores((*arguments, own.weights)))
    values = cast(Influence, hypothesis.of_model.influence).values
    equations = ModelEquations(
        residuals,
        scores,
        influence=Influence(values, np.zeros(scores.shape[1:], bool)),
        profiling=Profiling(arguments, own.weights, np.eye(1), schoenfeld_residuals),
    )
    one = {"equation_weights": np.ones(1), "equalize": False, "joint": False}
    found = dataclasses.replace(hypothesis, of_model=equations, **one)  # type: ignore[arg-type]
    return found, np.asarray(cast(RiskSets, y).time)[: len(v)]
