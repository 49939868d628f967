"""The direction along which the residuals bend most, found by gradient in the data and each draw.

The paper averages over directions β, and this takes the best. With z the whitened columns,

    J(β) = Σ_k (Σᵢ wᵢ φ_k(zᵢᵀβ))² / Σᵢ wᵢ²

is a smooth test on three bounded curves φ. Every draw runs the same search as the data, so the test
allows for the search and needs no sample split.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxdpro.core.kernels.base import LowRank
from jaxdpro.core.moments import CLIP
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.diagnosis.higher_order import is_rare
from jaxdpro.inference.diagnosis.subgroups import SEARCH_DTYPE, Residuals
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import (
    AnyArray,
    column_sums,
    each,
    namespace_of,
    pad_zeros,
    padded_size,
    product,
    ratio,
)

# A search costs more with each column, and finds less. On the host they come in steps of a half.
DIRECTION_COLUMNS = 24
_STEPS = 4
_POWER_STEPS = 12
# The approximation also tries the directions of so many of its landmarks.
_LANDMARK_DIRECTIONS = 128
# The curves are polynomials in u / √(u² + 3). They hold over 90% of u², |u|, cos 2u and sin 2u.
_SQUASH = 3.0
# A combination of the columns with less variance than this is rounding, or one outlier's.
_LEAST_VARIANCE = 1e-3
# A column is named if it has this share of the largest weight.
_NAMED_SHARE = 0.25


def _padded(columns: int) -> int:
    half = DIRECTION_COLUMNS // 2
    return half * -(-columns // half)


def _squashed(u: AnyArray) -> tuple[Any, Any]:
    """t = u / √(u² + 3), and its derivative."""
    inverse = (
        (u * u + _SQUASH) ** -0.5 if isinstance(u, np.ndarray) else jax.lax.rsqrt(u * u + _SQUASH)
    )
    return u * inverse, _SQUASH * inverse * inverse * inverse


def _coefficients() -> tuple[np.ndarray, np.ndarray]:
    """The curves' coefficients on 1, t, …, t⁴; and the mean products of their slopes.

    For a normal u they have variance 1, and are uncorrelated with each other and with u.
    """
    u, masses = np.polynomial.hermite_e.hermegauss(100)
    masses = masses / masses.sum()
    t, slope = _squashed(u)
    powers = t[:, None] ** np.arange(5)
    raw = np.eye(5)[:, 2:]
    raw[0] = -masses @ powers[:, 2:]
    raw[1, 1] = -(masses @ (u * t**3)) / (masses @ (u * t))
    curves = powers @ raw
    whole = raw @ np.linalg.inv(np.linalg.cholesky(curves.T * masses @ curves)).T
    slopes = slope[:, None] * powers[:, :4] @ (np.arange(1, 5)[:, None] * whole[1:])
    return whole.astype(SEARCH_DTYPE), (slopes.T * masses @ slopes).astype(SEARCH_DTYPE)


_CURVES, _SLOPE_PRODUCTS = _coefficients()


def curves(u: AnyArray) -> list[Any]:
    """The three φ: one like u², one odd, and one like cos 2u."""
    t, _ = _squashed(u)
    square = t * t
    return [
        _CURVES[0, 0] + _CURVES[2, 0] * square,
        t * (_CURVES[1, 1] + _CURVES[3, 1] * square),
        _CURVES[0, 2] + square * (_CURVES[2, 2] + _CURVES[4, 2] * square),
    ]


def _unit(directions: Float[AnyArray, "d draws"]) -> Any:
    return ratio(directions, (directions**2).sum(0) ** 0.5)


def _repeated(step: Callable[[Any], Any], state: Any, times: int) -> Any:
    if namespace_of(state) is not np:
        return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(times):
        state = step(state)
    return state


def _moments(z: Float[AnyArray, "rows d"]) -> Float[Any, "features rows"]:
    """The features that give a search its starts: zzᵀ - I, and a third moment along each column."""
    xp = namespace_of(z)
    is_used = (z != 0).any(0).astype(z.dtype)
    z = z.T.clip(-CLIP, CLIP)
    second = z[:, None] * z - xp.diag(is_used)[..., None]
    third = z * ((z**2).sum(0) - is_used.sum() - 2).clip(max=CLIP * (2 * is_used.sum()) ** 0.5)
    return xp.concatenate([second.reshape(-1, z.shape[1]), third])


def _starts(sums: Float[AnyArray, "features draws"], d: int) -> Float[Any, "3 d draws"]:
    """From sums of `_moments`: the directions of most upward, most downward and odd curvature."""
    xp = namespace_of(sums)
    hessian = sums[: d * d].reshape(d, d, -1)
    shift = ((hessian**2).sum((0, 1)) / _padded(d)) ** 0.5
    diagonal = hessian[np.arange(d), np.arange(d)]

    def leading(sign: int) -> Any:
        def step(v: AnyArray) -> Any:
            return _unit(sign * (hessian * v).sum(1) + shift * v)

        axis = np.arange(d)[:, None] == xp.where(diagonal != 0, sign * diagonal, -np.inf).argmax(0)
        return _repeated(step, axis.astype(sums.dtype), _POWER_STEPS)

    return xp.stack([leading(1), leading(-1), _unit(sums[d * d :])])


class Ascent(NamedTuple):
    """The search, as a quadratic form holds it. `precision` is 1 / Σ w²."""

    z: Float[AnyArray, "rows d"]
    precision: Float[AnyArray, ""]

    def _sums(self, w: AnyArray, directions: AnyArray) -> Float[Any, "3 draws"]:
        u = product(self.z, directions)
        return namespace_of(u).stack([column_sums(w * curve) for curve in curves(u)])

    def _step(self, w: AnyArray, directions: AnyArray, sums: AnyArray) -> Any:
        """A Gauss-Newton step along the sphere."""
        t, slope = _squashed(product(self.z, directions))
        a, b, c, d = np.arange(1, 5, dtype=SEARCH_DTYPE)[:, None] * _CURVES[1:] @ sums
        gradient = product(self.z.T, w * slope * (a + t * (b + t * (c + t * d))))
        gradient = gradient - directions * (gradient * directions).sum(0)
        return _unit(directions + ratio(gradient, (sums * (_SLOPE_PRODUCTS @ sums)).sum(0)))

    def best(self, w: Float[AnyArray, "rows draws"], steps: int = _STEPS) -> tuple[Any, Any]:
        """For each column of w, the largest J that was met, and its direction."""
        xp = namespace_of(self, w)
        w = (w * self.precision**0.5).astype(SEARCH_DTYPE)
        starts = _starts(product(_moments(self.z), w), self.z.shape[1])
        sums = xp.stack([self._sums(w, start) for start in starts])
        chosen = (sums**2).sum(1).argmax(0)[None, None]
        first = tuple(xp.take_along_axis(values, chosen, 0)[0] for values in (starts, sums))

        def climb(state: Any) -> Any:
            now, best = state
            directions = self._step(w, *now)
            now = (directions, self._sums(w, directions))
            is_better = (now[1] ** 2).sum(0) > (best[1] ** 2).sum(0)
            return now, tuple(xp.where(is_better, *pair) for pair in zip(now, best, strict=True))

        _, (directions, sums) = _repeated(climb, (first, first), steps)
        return (sums**2).sum(0).astype(float), directions

    def __call__(self, w: Float[AnyArray, "rows draws"]) -> Float[Any, "1 draws"]:
        return self.best(w)[0][None]


class Directions(NamedTuple):
    """The search as a kernel. It whitens some columns of the standardised points."""

    columns: Int[AnyArray, " d"]
    centre: Float[AnyArray, " d"]
    whitener: Float[AnyArray, "d d"]
    precision: Float[AnyArray, ""]

    def whitened(self, rows: AnyArray) -> Any:
        return (rows[:, self.columns] - self.centre) @ self.whitener

    def rank(self, points: AnyArray) -> int:
        return len(self.columns) ** 2

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> Ascent:
        z = self.whitened(rows)
        if isinstance(rows, np.ndarray):
            z = pad_zeros(pad_zeros(z, padded_size(len(z))), _padded(z.shape[1]), 1)
        return Ascent(z.astype(SEARCH_DTYPE), self.precision)

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        """No draw sees the rows, so none can climb.

        It takes the best of the landmarks' directions, and of the two with most curvature.
        """
        d = len(self.columns)
        some = landmarks[:: max(len(landmarks) // _LANDMARK_DIRECTIONS, 1)]
        tried = _unit(self.whitened(some).T)

        def sums(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            z = self.whitened(rows)
            clipped = z.clip(-CLIP, CLIP)
            second = (clipped[:, None] * clipped[..., None] - np.eye(d)).reshape(len(z), -1)
            return columns @ np.hstack([second, *curves(z @ tried)])

        def largest(sums: np.ndarray) -> np.ndarray:
            curvatures = np.linalg.eigvalsh(sums[: d * d].T.reshape(-1, d, d))
            along = (sums[d * d :] ** 2).reshape(3, tried.shape[1], -1).sum(0)
            return np.maximum((curvatures**2).max(1) / 2, along.max(0))[None] * self.precision

        return LowRank(sums, lambda sums: each(largest, sums), d * d + 3 * tried.shape[1], {})


def search_directions(points: AnyArray, columns: AnyArray, residuals: Residuals) -> Directions:
    """Whiten these columns with each row weighted by its variance, so that all J have one scale.

    A rare dummy gets no weight, since a direction along it would pick out a few rows.
    """
    xp = namespace_of(points, residuals)
    at = some_rows(len(points))
    shares = ratio(residuals.variances[at], residuals.variances[at].sum())
    some = points[at][:, columns]
    some = some * ~is_rare(some, residuals.present[at])
    centre = shares @ some
    values, vectors = linalg.eigh(xp.nan_to_num((some - centre).T * shares @ (some - centre)))
    whitener = vectors / xp.sqrt(xp.where(values > _LEAST_VARIANCE, values, np.inf)) @ vectors.T
    return Directions(columns, centre, whitener, ratio(xp.ones(()), (residuals.projected**2).sum()))


class Direction(NamedTuple):
    """A weighted sum of some columns, in their own units."""

    weights: tuple[float, ...]

    def of(self, values: Float[np.ndarray, "n d"]) -> np.ndarray:
        return values @ np.array(self.weights)

    def text(self, names: Sequence[str]) -> str:
        parts = (
            f"{'-' if weight < 0 else '+'} {abs(weight):g} * {name}"
            for weight, name in zip(self.weights, names, strict=True)
        )
        return " ".join(parts).removeprefix("+ ")


def best_direction(
    values: np.ndarray, points: AnyArray, residuals: Residuals, search: Directions
) -> tuple[tuple[int, ...], Direction] | None:
    """The columns and weights of the best direction, in the equation that bends most."""
    ascent = Ascent(search.whitened(points).astype(SEARCH_DTYPE), search.precision)
    sizes, directions = ascent.best(residuals.projected.T, 2 * _STEPS)
    weights = search.whitener @ directions[:, sizes.argmax()]
    if not sizes.max() > 0:
        return None
    named = np.abs(weights) >= _NAMED_SHARE * np.abs(weights).max()
    columns = search.columns[named]
    weights = weights[named] / values[residuals.present > 0][:, columns].std(0)
    rounded = (float(f"{weight:.2g}") for weight in weights * np.sign(weights[0]))
    return tuple(columns.tolist()), Direction(tuple(rounded))
