"""The usual measures of given predictions: observed over expected, and the calibration slope."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxdpro.data.design import Design

# Newton's method has found the slope once a step is this short. One that runs off has no estimate.
_SETTLED = 1e-9
_MOST_STEPS = 50


def _slope(y: np.ndarray, predicted: np.ndarray, weights: np.ndarray, is_risk: bool) -> float:
    """Cox's (1958) slope of a logit on the predicted log odds; for a mean, that of least squares.

    A probability of 0 or 1 has no log odds, and no part in it.
    """
    index = logit(predicted) if is_risk else predicted
    used = np.isfinite(index)
    if not used.any() or not np.ptp(index[used]):
        return np.nan
    y, index, weights = (values[used] for values in (y, index, weights))
    spread = index.std()
    x = np.column_stack([np.ones(len(y)), (index - index.mean()) / spread])
    theta = np.zeros(2)
    for _ in range(_MOST_STEPS):
        means = expit(x @ theta) if is_risk else x @ theta
        curvature = weights * (means * (1 - means) if is_risk else 1)
        step, _, rank, _ = np.linalg.lstsq(x.T * curvature @ x, x.T @ (weights * (y - means)))
        theta += step
        if rank == 2 and (not is_risk or np.abs(step).max() < _SETTLED):
            return float(theta[1] / spread)
    return np.nan


def calibration_of(design: Design, predicted: np.ndarray) -> pd.DataFrame:
    """A row for a mean or a risk; or for each of three or more levels, against the rest.

    A mean that may be negative has no natural zero, so it has a difference in place of the ratio.
    """
    weights = design.unit_weights
    names = list(design.levels) or [design.outcome]
    observed = (
        1.0 * (design.y[:, None] == np.arange(len(names))) if design.levels else design.y[:, None]
    )
    rows = {}
    for t in range(len(names) == 2, len(names)):
        y = observed[:, t]
        expected = weights @ predicted[:, t]
        if design.levels or (y.min() >= 0 and expected > 0):
            level = {"observed / expected": float(weights @ y / (expected or np.nan))}
        else:
            level = {"observed less expected": float((weights @ y - expected) / design.n)}
        slope = _slope(y, predicted[:, t], weights, bool(design.levels))
        rows[names[t]] = {**level, "calibration slope": slope}
    return pd.DataFrame.from_dict(rows, orient="index")
