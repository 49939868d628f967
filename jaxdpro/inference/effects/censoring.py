"""Weights for censoring: a model of whether the outcome is seen, lined up with the score's rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro._errors import FitError, InputError
from jaxdpro.data.design import Design
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.effects.weighting import (
    Censoring,
    FirstStep,
    follow_up_weights,
    refuse_unless_refittable,
)

_SAME_ROWS = (
    "Fit the score and the model of censoring on the same rows, the censored ones included."
)
# A row that is this unlikely to be seen would have the weight of a hundred.
_SELDOM_SEEN = 0.01


class FollowUp(NamedTuple):
    """A model of censoring.

    Attributes:
        places: its row for each of the score's.
        level: the number of the level at which the outcome is seen.
    """

    fitted: Fitted
    places: np.ndarray
    level: int
    doubts: list[str]

    def on(self, rows: np.ndarray) -> Censoring:
        """What a draw needs, on these of the score's rows, of which the last may be padding."""
        fitted = self.fitted
        y, x = (np.asarray(part)[self.places[rows]] for part in fitted.sample[:2])
        first_step = FirstStep.of(fitted.sample, self.places[rows[: fitted.design.n]], len(rows))
        return Censoring(y, x, fitted.estimate.theta, fitted.penalty, self.level, first_step)

    @property
    def seen(self) -> Bool[np.ndarray, " n"]:
        return self.fitted.design.y[self.places] == self.level

    @property
    def probabilities(self) -> Float[np.ndarray, "n 2"]:
        return np.asarray(self.fitted.estimate.probabilities)[self.places]

    @property
    def weights(self) -> Float[np.ndarray, " n"]:
        return follow_up_weights(self.probabilities, self.on(np.arange(len(self.places))))

    def facts(self) -> dict[str, Any]:
        design = self.fitted.design
        return {
            "rows censored": int((~self.seen).sum()),
            "seen where": f"{design.outcome} = {design.levels[self.level]!r}",
            "model of censoring": design.formula or self.fitted.facts()["model"],
        }


def _places_in(own: Design, design: Design) -> np.ndarray:
    """The model's row for each of the score's, if it has the same rows, sampled in the same way."""
    places = np.argsort(own.places_among(design, "censoring", _SAME_ROWS))
    if own.n < design.n:
        raise InputError(
            f"`censoring` lacks {design.n - own.n:,} of the score's rows. {_SAME_ROWS}"
        )
    if not np.allclose(own.unit_weights[places], design.unit_weights):
        raise InputError("`censoring` and the score have different `weights`. Give both the same.")
    if own.dependence.relates_rows and not design.dependence.relates_rows:
        raise InputError(
            "`censoring` has `clusters`, `serial` or a `location`. Give the score the same."
        )
    return places


def _level_seen(own: Design, codes: np.ndarray, missing: np.ndarray) -> tuple[int, list[str]]:
    """The level at which no outcome is missing, so that the model may be of either event."""
    counts = np.bincount(codes[missing], minlength=2)
    names = [f"{own.outcome} = {level!r}" for level in own.levels]
    if counts.all():
        raise InputError(
            f"The outcome is missing on {counts[0]:,} row(s) where {names[0]}, and on "
            f"{counts[1]:,} where {names[1]}. `censoring` must mark all of them as not seen."
        )
    if counts.any():
        return int(counts.argmin()), []
    return 1, [
        f"No outcome is missing, so it was taken as seen where {names[1]}, and as censored on the "
        f"other {(codes == 0).sum():,} row(s)."
    ]


def followed(censoring: Fit, design: Design, outcome: Any) -> FollowUp:
    """Read the argument `censoring`, for the score with this design."""
    if not isinstance(censoring, Fit) or len(censoring.levels) != 2:
        raise InputError(
            "`censoring` must be a fitted binary model of whether the outcome is seen, such as "
            'fit(Logit(), "seen ~ treated + age", data).'
        )
    fitted = inside(censoring).written_out()
    try:
        refuse_unless_refittable(fitted)
    except InputError as error:
        raise InputError(f"In `censoring`: {error}") from error
    places = _places_in(fitted.design, design)
    missing = design.rows.take_one(outcome, "outcome").isna().to_numpy()
    found = FollowUp(fitted, places, *_level_seen(fitted.design, fitted.design.y[places], missing))
    chances = found.probabilities[:, found.level]
    if not chances[found.seen].all():
        raise FitError("A row that is seen has probability 0 of that, so its weight is infinite.")
    seldom = int((chances < _SELDOM_SEEN).sum())
    if seldom:
        found.doubts.append(
            f"{seldom:,} row(s) have a probability below {_SELDOM_SEEN} of being seen, so the data "
            "say little about their outcome."
        )
    return found
