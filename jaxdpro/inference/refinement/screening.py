"""Whether a wider model is worth fitting, and whether its fit is safe to step to."""

from typing import NamedTuple

import numpy as np

from jaxdpro._options import Options
from jaxdpro.core.points import centred
from jaxdpro.core.process import make_process
from jaxdpro.fitting.doubts import margins_of
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.selection import hypothesis_of
from jaxdpro.runtime.arrays import TINY, basis_of, unit_columns

# A row this close to a limit says next to nothing about any coefficient.
_EXTREME = 1e-6
# On columns of unit size, rows that gain less than this in all do so by the solver's tolerance.
_GAIN = 1e-4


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


def _rank_lost(fitted: Fitted) -> int:
    """How many coefficients rest only on rows that are predicted with near certainty."""
    estimate, model, n = fitted.estimate, fitted.model, fitted.design.n
    predicted = estimate.fitted if model.limits else estimate.probabilities
    if predicted is None:
        return 0
    margins = margins_of(model, fitted.design.y, np.asarray(predicted)[:n], np.ones(n))
    x = _with_one(fitted.design.regressors)
    telling = (np.asarray(margins) > _EXTREME).all(1, keepdims=True)
    return basis_of(x).shape[1] - basis_of(x * telling).shape[1]


def _likelihood_cone(fitted: Fitted) -> np.ndarray:
    """Rows a, such that no row's likelihood falls along a direction d that has every a · d ≥ 0."""
    model, y = fitted.model, fitted.design.y
    x = basis_of(_with_one(fitted.design.regressors)) * len(y) ** 0.5
    if model.limits is not None:
        low, high = model.limits
        return np.vstack([x[y > low], -x[y < high]])
    levels = np.eye(model.levels)
    if model.ordered:  # a row lies between its level's two cuts
        below, above = (np.hstack([x, -levels[cut, :-1]]) for cut in (y - 1, y))
        return np.vstack([below[y > 0], -above[y < model.levels - 1]])
    against = [(levels[y] - other)[:, 1:, None] * x[:, None] for other in levels]
    return np.vstack([rows[y != t].reshape(-1, rows[0].size) for t, rows in enumerate(against)])


def _is_separated(fitted: Fitted) -> bool:
    """Whether some row gains along such a direction: a linear program, as Konis (2007) shows."""
    from scipy.optimize import linprog

    cone = _likelihood_cone(fitted)
    found = linprog(-cone.sum(0), -cone, np.zeros(len(cone)), bounds=(-1, 1))
    return not found.success or -found.fun > _GAIN


def fits_worse(wider: Fitted, fitted: Fitted) -> bool:
    """By the mean loss, on the same rows. Under a penalty or GMM there is none to compare."""
    if wider.estimate.losses is None or wider.penalty.active:
        return False
    after, before = (
        fit.sample.weights @ np.asarray(fit.estimate.losses) for fit in (wider, fitted)
    )
    return bool(after > before)


def objection_to(wider: Fitted, fitted: Fitted) -> str | None:
    """Why the search must not step from a fit to a `wider` one, if there is a reason."""
    flags = (fit.estimate.runaway for fit in (wider, fitted))
    runaway, before = (0 if flag is None else flag.sum() for flag in flags)
    if runaway > before:
        return "A parameter would run off to infinity."
    if _rank_lost(wider) > _rank_lost(fitted) and _is_separated(wider):
        return "It would bring separation."
    return None
