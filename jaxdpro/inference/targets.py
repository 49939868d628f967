"""A fit's residuals in the units in which the size of its error is told."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from jaxdpro.core.moments import Generated, ModelEquations
from jaxdpro.core.profiling import Profiling
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.prediction import (
    prediction_gradients,
    predictions_on,
    with_offset_at,
)
from jaxdpro.inference.hypothesis import own_indexes

Kind = Literal["probability", "mean", "within", "quantile", "transform", "residual"]
FITTED = "the fitted value"
_SUBJECTS: dict[Kind, str] = {
    "probability": "The probabilities are",
    "mean": "The predicted means of {outcome} are",
    "within": "Net of the fixed effects, the predicted means of {outcome} are",
    "quantile": "The chance that {outcome} is below its fitted quantile is",
    "transform": "In standard deviations, the location of {outcome} is",
    "residual": "The conditional mean of {equation} is",
}


class Target(NamedTuple):
    """One equation, on the rows in use.

    Attributes:
        scores: (n, p) functions of x along which the error in θ moves the residuals.
        slopes: of the link, by which a missing term of the index reaches the residuals.
        through_theta: where the true scores depend on y, those and the estimator's influence.
        profiling: how the residuals move with what the model takes from the whole sample.
    """

    name: str
    residuals: np.ndarray
    scores: np.ndarray
    fitted: np.ndarray | None = None
    slopes: np.ndarray | None = None
    through_theta: tuple[np.ndarray, np.ndarray] | None = None
    profiling: Profiling | None = None

    def on(self, rows: np.ndarray | slice) -> "Target":
        """What a learner sees of it on some of the rows."""
        fitted, slopes = (None if v is None else v[rows] for v in (self.fitted, self.slopes))
        return Target(self.name, self.residuals[rows], self.scores[rows], fitted, slopes)


def _slopes(mean: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray | None:
    if limits is None or not np.isfinite(limits[0]):
        return None
    return (mean - limits[0]) * (limits[1] - mean if np.isfinite(limits[1]) else 1)


def targets_of(fitted: Fitted, equations: ModelEquations) -> tuple[list[Target], Kind]:
    """The equations to learn from. What guides the learner is taken at the mean of any offset.

    An offset may be part of the outcome, and a function of it would predict a true model's errors.
    """
    targets, kind = own_targets(fitted, equations)
    design = fitted.design
    if design.offset is None or design.encoder.endogenous or len(targets) > 1:
        return targets, kind
    if fitted.model.sees_groups or kind == "transform":
        return targets, kind
    x = np.asarray(fitted.sample.x)
    x = with_offset_at(x, x[: design.n, -1].mean())
    target = targets[0]._replace(scores=prediction_gradients(fitted, x)[: design.n, -1])
    if target.fitted is not None:
        mean = predictions_on(fitted, x)[: design.n].reshape(design.n, -1)[:, -1]
        limits = (0, 1) if design.levels else fitted.model.limits or (0, np.inf)
        slopes = None if target.slopes is None else _slopes(mean, limits)
        target = target._replace(fitted=mean, slopes=slopes)
    return [target], kind


def own_targets(fitted: Fitted, equations: ModelEquations) -> tuple[list[Target], Kind]:
    """A distribution is judged by its mean, or if it has none by its location's equation."""
    design = fitted.design
    model = fitted.model
    n = fitted.design.n
    names = fitted.model.equation_names
    residuals = np.asarray(equations.residuals)[:n]
    scores = np.asarray(equations.scores)[:n]
    if design.levels:
        count = residuals.shape[1]
        chances = np.asarray(fitted.estimate.probabilities)[:n, -count:].T
        names = [f"{design.outcome} = {level}" for level in design.levels[-count:]]
        return [
            Target(name, residuals[:, t], scores[:, t], p, _slopes(p, (0, 1)))
            for t, (name, p) in enumerate(zip(names, chances, strict=True))
        ], "probability"
    mean = None if model.predict is None else np.asarray(fitted.estimate.fitted)[:n]
    mean = None if mean is None or not np.isfinite(mean).all() else mean.reshape(n, -1)[:, 0]
    if model.transforms and mean is None:
        return [Target(names[0], residuals[:, 0], scores[:, 0])], "transform"
    if model.transforms and mean is not None:
        slopes = _slopes(mean, model.limits or ((0, np.inf) if mean.min() > 0 else None))
        gradients = prediction_gradients(fitted, np.asarray(fitted.sample.x))[:n, 0]
        return [Target("mean", design.y - mean, gradients, mean, slopes)], "mean"
    of_x = scores if equations.instruments is None else np.asarray(equations.instruments)[:n]
    targets = [Target(name, residuals[:, t], of_x[:, t]) for t, name in enumerate(names)]
    through = equations.generated
    if equations.influence is not None:
        through = Generated(scores, equations.influence.values)
    if through is not None:
        moved, influence = (np.asarray(part)[:n] for part in through)
        targets = [
            target._replace(through_theta=(moved[:, t], influence))
            for t, target in enumerate(targets)
        ]
    profiling = equations.profiling
    if profiling is not None:
        targets = [
            target._replace(profiling=dataclasses.replace(profiling, picks=picks[None]))
            for target, picks in zip(targets, profiling.picks, strict=True)
        ]
    if mean is None:
        return targets, "residual"
    if design.encoder.endogenous:
        return targets, "residual"
    if design.absorption is not None:  # its means depend on the outcomes, and its index does not
        index = np.asarray(own_indexes(model, fitted.data, fitted.estimate))[:n, 0]
        slopes = _slopes(np.exp(index - index.max()), model.limits)
        return [targets[0]._replace(slopes=slopes)], "residual" if model.sees_groups else "within"
    targets[0] = targets[0]._replace(fitted=mean, slopes=_slopes(mean, model.limits))
    if model.quantile_level is not None:
        return targets, "quantile"
    is_mean = np.shape(design.y) == (n,) and np.allclose(residuals[:, 0], design.y - mean)
    return targets, "mean" if is_mean else "residual"


def subject_of(fitted: Fitted, kind: Kind, target: Target) -> str:
    """The start of a sentence that goes on with "off by"."""
    is_martingale = fitted.model.has_hazards and target.name == fitted.model.equation_names[0]
    equation = "the martingale residual" if is_martingale else target.name
    return _SUBJECTS[kind].format(outcome=fitted.design.outcome, equation=equation)


def rounded(size: float) -> str:
    """An error's size as text, to the two digits that are known of it."""
    return f"{float(f'{size:.2g}'):,.12g}"
