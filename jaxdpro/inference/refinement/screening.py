"""Whether a wider model is worth fitting, and whether its fit is safe to step to."""

from typing import NamedTuple

import numpy as np

from jaxdpro._options import Options
from jaxdpro.core.points import centred
from jaxdpro.core.process import make_process
from jaxdpro.fitting.doubts import CERTAIN
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.selection import hypothesis_of
from jaxdpro.runtime.arrays import TINY, basis_of, unit_columns

# A row this close to a limit says next to nothing about any coefficient.
_EXTREME = 1e-6


class Evidence(NamedTuple):
    """Score statistics: a robust one, which is χ² if the model lacks nothing, and the plain one."""

    statistic: float
    plain: float
    freedom: int

    @property
    def excess(self) -> np.ndarray:
        return np.array([self.statistic, self.plain]) - self.freedom

    @property
    def pvalue(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.freedom, self.statistic)) if self.freedom else 1.0


def _with_one(x: np.ndarray) -> np.ndarray:
    return unit_columns(np.column_stack([np.ones(len(x)), centred(x, np.ones(len(x), bool), True)]))


def evidence_for(wider: np.ndarray, fitted: Fitted, options: Options) -> Evidence:
    """For what the `wider` columns add to the fit's, in the equation that asks for it most."""
    known, new = basis_of(_with_one(fitted.design.regressors)), _with_one(wider)
    new, n = basis_of(new - known @ (known.T @ new)), fitted.design.n
    process = make_process(hypothesis_of(fitted, options)[0])
    parts = [
        np.asarray(part)[: 1 if fitted.model.distribution else None, :n] for part in process[:3]
    ]
    units, statistics = np.asarray(process.units)[:n], [(0.0, 0.0)]
    for residuals, directions, loadings in zip(*parts, strict=True) if new.size else ():
        by_unit = np.zeros((units.max() + 1, new.shape[1]))
        np.add.at(by_unit, units, residuals[:, None] * new - loadings @ (directions.T @ new))
        directions = basis_of(by_unit / np.linalg.norm(by_unit).clip(TINY))
        plain = n * (by_unit.sum(0) ** 2).sum() / (residuals @ residuals + TINY)
        statistics.append((float((directions.sum(0) ** 2).sum()), float(plain)))
    return Evidence(*max(statistics), new.shape[1])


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
    x = _with_one(fitted.design.regressors)
    lost = basis_of(x).shape[1] - basis_of(x * (margins > _EXTREME)[:, None]).shape[1]
    return np.array([runaway, lost, (margins < CERTAIN).sum()])
