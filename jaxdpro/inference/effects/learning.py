"""A flexible linear model of the outcome, whose terms are chosen from the score's own columns.

Weighting is biased by a term that both moves the outcome and is left in the score's residuals. So a
term enters if it clearly does either, as in Belloni, Chernozhukov and Hansen's (2014) double
selection. One that does neither clearly can cause little bias.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

from jaxdpro.core.moments import CLIP, standard_scores
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.diagnosis.higher_order import by_influence
from jaxdpro.inference.effects.augmentation import Augmentation, Observed, augment
from jaxdpro.inference.hypothesis import link_values
from jaxdpro.models.families.means import Linear
from jaxdpro.runtime.arrays import padded_width, ratio, with_intercept
from jaxdpro.runtime.linalg import reduced_basis

# From some rows of the standardised variables to a term's values there.
_Feature = Callable[[np.ndarray], np.ndarray]

# Curves and products of two are tried among so many variables, and products of three among fewer.
_CURVED = 30
_TRIPLED = 8
_KNOTS = np.arange(1, 10) / 10
# A term enters once its robust t² is this large. A needless one costs little, so the bar is low.
_CLEAR = 8.0
# Each level's outcome, and its residuals, may bring in so many terms; and one for so many rows.
_MOST_TERMS = 20
_ROWS_PER_TERM = 30
# A term that earlier ones leave less than this share of is not a new one.
_SPANNED = 1e-6


def _product(columns: tuple[int, ...], z: np.ndarray) -> np.ndarray:
    return z[:, columns].clip(-CLIP, CLIP).prod(1)


def _power(column: int, knot: float, power: int, z: np.ndarray) -> np.ndarray:
    """A step, a hinge or half a parabola, which starts at the knot."""
    return (z[:, column] > knot) * (z[:, column] - knot) ** power


def _candidates(z: np.ndarray, order: list[int]) -> Iterator[_Feature]:
    for j in order[:_CURVED]:
        knots = np.unique(np.quantile(z[:, j], [0, *_KNOTS], method="lower"))
        if len(np.unique(z[:, j])) > 2:
            yield functools.partial(_power, j, knots[0], 2)
            yield from (functools.partial(_power, j, k, power) for k in knots for power in (0, 1))
    for size, most in ((2, _CURVED), (3, _TRIPLED)):
        for columns in combinations_with_replacement(order[:most], size):
            yield functools.partial(_product, columns)


def _selected(
    candidates: Float[np.ndarray, "k n"], lines: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> Iterator[int]:
    """Forward selection by weighted least squares, beyond the `lines`."""
    used = weights > 0
    roots = np.sqrt(weights[used])
    basis = reduced_basis(roots[:, None] * lines[used])
    left = np.vstack([candidates[:, used], target[used]]) * roots
    sizes = np.einsum("kn,kn->k", left, left)
    left -= left @ basis @ basis.T
    for _ in range(min(_MOST_TERMS, int(used.sum()) // _ROWS_PER_TERM)):
        squares = left**2
        lengths = squares.sum(1)
        sums = left @ left[-1]
        is_clear = (sums**2 > _CLEAR * (squares @ squares[-1])) & (lengths > _SPANNED * sizes)
        gains = ratio(sums**2 * is_clear, lengths)[:-1]
        if not gains.any():
            return
        best = int(gains.argmax())
        yield best
        left -= np.outer(left @ left[best] / lengths[best], left[best])


def learnt_outcome(fitted: Fitted, outcome: Observed) -> Augmentation:
    """Least squares within each level, on the score's columns and the terms that are selected."""
    design = fitted.design
    x = standard_scores(design.x[:, design.exogenous])
    x = x[:, x.any(0)]
    weights = design.unit_weights
    levels = 1.0 * (design.y[:, None] == np.arange(len(design.levels)))
    roots = np.sqrt(weights * outcome.seen)
    slopes = np.linalg.lstsq(roots[:, None] * np.hstack([x, levels]), roots * outcome.values)[0]
    of_score = np.asarray(link_values(fitted.estimate, fitted.estimate.indexes))[: design.n]
    indexes = np.column_stack([of_score, x @ slopes[: x.shape[1]]])
    z = np.hstack([x, standard_scores(np.nan_to_num(indexes, posinf=0, neginf=0))])

    at = some_rows(design.n)
    order = [*range(x.shape[1], z.shape[1]), *by_influence(z[at], x.shape[1]).tolist()]
    features = list(_candidates(z[at], order))
    candidates = np.stack([feature(z[at]) for feature in features])
    lines = np.asarray(with_intercept(z[at]))
    residuals = levels - np.asarray(fitted.estimate.probabilities)[: design.n]
    targets = [(outcome.values, roots**2 * own) for own in levels.T]
    targets += [(own, weights) for own in residuals.T[levels.shape[1] == 2 :]]
    chosen = {k for y, w in targets for k in _selected(candidates, lines, y[at], w[at])}

    columns = np.column_stack([z, *(features[k](z) for k in sorted(chosen))])
    # Columns of zeros let studies with a few more terms share one program.
    columns = np.pad(columns, ((0, 0), (0, padded_width(columns.shape[1]) - columns.shape[1])))
    names = [f"term {j + 1}" for j in range(columns.shape[1])]
    encoder = dataclasses.replace(
        design.encoder,
        x=columns,
        columns=names,
        factors={},
        sources={},
        curves=None,
        offset=False,
        intercept=True,
    )
    found = augment(Linear(), dataclasses.replace(design, encoder=encoder), outcome)
    name = (
        f"least squares within each level, on the score's columns and {len(chosen)} learnt term(s)"
    )
    return found._replace(name=name, notes=[])  # its notes are on terms that no user has seen
