"""The residuals whose conditional mean is measured, in units that a reader knows."""

from typing import Literal, NamedTuple

import numpy as np

from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.prediction import gradients

Kind = Literal["probability", "mean", "quantile", "transform", "residual"]


class Target(NamedTuple):
    """One equation, on the rows in use.

    Attributes:
        scores: (n, p) functions of x along which the error in θ moves the residuals.
        slopes: of the link, by which a missing term of the index reaches the residuals.
        through_theta: where the true scores depend on y, those and the estimator's influence.
    """

    name: str
    residuals: np.ndarray
    scores: np.ndarray
    fitted: np.ndarray | None = None
    slopes: np.ndarray | None = None
    through_theta: tuple[np.ndarray, np.ndarray] | None = None


def _slopes(mean: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray | None:
    if limits is None or not np.isfinite(limits[0]):
        return None
    return (mean - limits[0]) * (limits[1] - mean if np.isfinite(limits[1]) else 1)


def targets_of(fitted: Fitted) -> tuple[list[Target], Kind]:
    """A distribution is judged by its mean, or if it has none by its location's equation."""
    design, model, n = fitted.design, fitted.model, fitted.design.n
    equations, names = fitted.estimate.equations, fitted.recipe.binding.equation_names
    residuals, scores = np.asarray(equations.residuals)[:n], np.asarray(equations.scores)[:n]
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
    if model.distribution and mean is None:
        return [Target(names[0], residuals[:, 0], scores[:, 0])], "transform"
    if model.distribution and mean is not None:
        slopes = _slopes(mean, model.limits or ((0, np.inf) if mean.min() > 0 else None))
        return [Target("mean", design.y - mean, gradients(fitted)[:n, 0], mean, slopes)], "mean"
    of_x = scores if equations.instruments is None else np.asarray(equations.instruments)[:n]
    targets = [Target(name, residuals[:, t], of_x[:, t]) for t, name in enumerate(names)]
    if equations.influence is not None:
        influence = np.asarray(equations.influence.values)[:n]
        targets = [
            target._replace(through_theta=(scores[:, t], influence))
            for t, target in enumerate(targets)
        ]
    if mean is None:
        return targets, "residual"
    targets[0] = targets[0]._replace(fitted=mean, slopes=_slopes(mean, model.limits))
    if model.quantile_level is not None:
        return targets, "quantile"
    is_mean = np.shape(design.y) == (n,) and np.allclose(residuals[:, 0], design.y - mean)
    return targets, "mean" if is_mean else "residual"
