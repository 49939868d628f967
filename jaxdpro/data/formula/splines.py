"""The columns of s(x): what a natural cubic spline in x has beside a straight line.

A curve's roughness ∫f″² is the sum of their squared coefficients, so its penalty is a ridge. They
are orthogonal to each other and to the line on the fitted rows, and the smoothest comes first.
"""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform

from jaxdpro._errors import InputError, check_count, listed

_FEWEST_VALUES = 4
# By default there is a knot for so many rows, between these numbers of knots.
_ROWS_PER_KNOT = 8
_USUAL_KNOTS = (6, 40)
_MOST_KNOTS = 200
# Beyond this share of the smoothest column's size, one is rounding error.
_NEGLIGIBLE = 1e-8


def _knots(distinct: np.ndarray, count: int) -> np.ndarray:
    """Values that lie evenly, half by rank and half by distance, so that a long tail has some."""
    if count >= len(distinct):
        return distinct
    places = np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct)
    steps = np.diff(places).clip(max=2 / (count - 1))  # an empty stretch needs no more than one
    places = np.append(0, steps.cumsum())
    wanted = np.linspace(0, places[-1], count)
    return np.unique(
        distinct[np.interp(wanted, places, np.arange(len(places))).round().astype(int)]
    )


def _natural_basis(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """1, x, and the curves whose second derivative is 1 at one inner knot and 0 at the others."""
    from scipy.interpolate import make_interp_spline

    places = (knots - knots[0]) / np.ptp(knots)
    curves = make_interp_spline(places, np.eye(len(knots))[:, 1:-1], k=1).antiderivative(2)
    x = (x - knots[0]) / np.ptp(knots)
    inside = x.clip(0, 1)
    straight_on = curves(inside) + curves(inside, 1) * (x - inside)[:, None]
    return np.column_stack([np.ones(len(x)), x, straight_on])


def _to_columns(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The map from that basis to Demmler and Reinsch's (1975), whose first has the size 1."""
    basis = _natural_basis(x, knots)
    gaps = np.diff(knots) / np.ptp(knots)
    beside = np.diag(gaps[1:-1], 1) / 6
    roughness = np.diag(gaps[:-1] + gaps[1:]) / 3 + beside + beside.T
    curves = np.linalg.inv(np.linalg.cholesky(roughness)).T
    change = np.vstack([-np.linalg.lstsq(basis[:, :2], basis[:, 2:] @ curves)[0], curves])
    _, sizes, turns = np.linalg.svd(np.linalg.qr(basis @ change, "r"))
    change = change @ turns.T[:, sizes > _NEGLIGIBLE * sizes[0]] * len(x) ** 0.5 / sizes[0]
    return change * np.where(basis[x.argmin()] @ change < 0, -1, 1)


@stateful_transform
def s(x: Any, k: int | None = None, _state: Any = None) -> dict[int, np.ndarray]:
    """The curves on up to `k` knots. Beyond the fitted rows they go straight on."""
    name = getattr(x, "name", None)
    subject = "this one" if name is None else repr(name)
    if np.ndim(x) != 1:
        raise InputError(f"s() takes one column of numbers, and not {np.shape(x)} values.")
    if not pd.api.types.is_numeric_dtype(pd.Series(x)):
        labels = listed(np.unique(np.asarray(x, str)).tolist(), 4)
        raise InputError(f"s() takes one column of numbers, and {subject} has labels: {labels}.")
    x = np.asarray(x, float)
    if "knots" not in _state:
        if not np.isfinite(x).all():
            raise InputError(f"s() needs finite numbers, and {subject} has others.")
        distinct = np.unique(x)
        if len(distinct) < _FEWEST_VALUES:
            raise InputError(
                f"A spline needs a column with {_FEWEST_VALUES} distinct values or more, and "
                f"{subject} has {len(distinct)}. Write it as a factor, with C()."
            )
        count = int(np.clip(len(x) // _ROWS_PER_KNOT, *_USUAL_KNOTS)) if k is None else k
        check_count("k", count, _FEWEST_VALUES, _MOST_KNOTS)
        _state["knots"] = _knots(distinct, count)
        _state["change"] = _to_columns(x, _state["knots"])
    return dict(enumerate((_natural_basis(x, _state["knots"]) @ _state["change"]).T, 1))
