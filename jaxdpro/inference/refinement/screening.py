"""Whether a wider model is worth fitting, and whether its fit is safe to step to."""

from typing import NamedTuple

import numpy as np

from jaxdpro._options import Options
from jaxdpro.fitting.doubts import CERTAIN
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.scheduling import compiled_process
from jaxdpro.inference.selection import hypothesis_of
from jaxdpro.runtime.arrays import TINY

# A column of which others leave less than this share of the length is not a new one.
_SPANNED = 1e-7
# A row this close to a limit says next to nothing about any coefficient.
_EXTREME = 1e-6


class Evidence(NamedTuple):
    """A robust score statistic, which is χ² if the model lacks nothing."""

    statistic: float
    freedom: int

    @property
    def excess(self) -> float:
        return self.statistic - self.freedom

    @property
    def pvalue(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.freedom, self.statistic)) if self.freedom else 1.0


def _unit_columns(x: np.ndarray) -> np.ndarray:
    x = np.column_stack([np.ones(len(x)), x - x.mean(0)])
    return x / np.linalg.norm(x, axis=0).clip(TINY)


def _basis(columns: np.ndarray) -> np.ndarray:
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > _SPANNED]


def evidence_for(wider: np.ndarray, fitted: Fitted, options: Options) -> Evidence:
    """For what the `wider` columns add to the fit's, in the equation that asks for it most."""
    known, new = _basis(_unit_columns(fitted.design.regressors)), _unit_columns(wider)
    new, n = _basis(new - known @ (known.T @ new)), fitted.design.n
    process = compiled_process(hypothesis_of(fitted, options)[0])
    parts = [
        np.asarray(part)[: 1 if fitted.model.distribution else None, :n] for part in process[:3]
    ]
    units, statistics = np.asarray(process.units)[:n], [0.0]
    for residuals, directions, loadings in zip(*parts, strict=True) if new.size else ():
        by_unit = np.zeros((units.max() + 1, new.shape[1]))
        np.add.at(by_unit, units, residuals[:, None] * new - loadings @ (directions.T @ new))
        directions = _basis(by_unit / np.linalg.norm(by_unit).clip(TINY))
        statistics.append(float((directions.sum(0) ** 2).sum()))
    return Evidence(max(statistics), new.shape[1])


def _margins(fitted: Fitted) -> np.ndarray | None:
    """How near each row's prediction is to a limit that only an infinite coefficient reaches."""
    estimate, model, n = fitted.estimate, fitted.model, fitted.design.n
    if estimate.probabilities is not None:
        return np.asarray(estimate.probabilities)[:n].min(1)
    if model.limits is None or estimate.fitted is None:
        return None
    if model.distribution and not model.distribution.counts:  # a normal's tail is that thin
        return None
    mean = np.asarray(estimate.fitted)[:n]
    return np.minimum(mean - model.limits[0], model.limits[1] - mean) / mean.mean()


def separation_in(fitted: Fitted) -> np.ndarray:
    """Counts that are 0 without separation: of coefficients that run off or that rest on extreme
    rows alone, and of rows that are predicted with certainty.
    """
    runaway = 0 if fitted.estimate.runaway is None else np.sum(fitted.estimate.runaway)
    if (margins := _margins(fitted)) is None:
        return np.array([runaway, 0, 0])
    x = _unit_columns(fitted.design.regressors)
    lost = _basis(x).shape[1] - _basis(x * (margins > _EXTREME)[:, None]).shape[1]
    return np.array([runaway, lost, (margins < CERTAIN).sum()])
