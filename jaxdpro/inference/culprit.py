"""Which of a distribution's significant terms is the cause, and which are its echoes."""

import numpy as np

from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.terms import Term
from jaxdpro.models.distributions.components import NAMES

_MOST_ROWS = 20_000


def _zeros_explain_more(fitted: Fitted) -> bool:
    """Whether, around the fitted means, a zero-inflated Poisson is likelier than a mixed one."""
    from scipy import optimize, special, stats

    rows = slice(0, fitted.design.n, max(fitted.design.n // _MOST_ROWS, 1))
    y, weights = np.asarray(fitted.sample.y)[rows], np.asarray(fitted.sample.weights)[rows]
    means = np.asarray(fitted.estimate.fitted)[rows]

    def inflated(log_odds: float) -> float:
        extra = special.expit(log_odds)
        logs = np.log1p(-extra) + stats.poisson.logpmf(y, means / (1 - extra))
        return -weights @ np.where(y == 0, np.logaddexp(np.log(extra), logs), logs)

    def mixed(log_size: float) -> float:
        size = np.exp(log_size)
        return -weights @ stats.nbinom.logpmf(y, size, size / (size + means))

    losses = [optimize.minimize_scalar(loss, bounds=(-10, 10)).fun for loss in (inflated, mixed)]
    return bool(losses[0] < losses[1])


def culprit(fitted: Fitted, found: list[Term], excess: dict[str, bool]) -> Term:
    """`found` is strongest first, and `excess` says of which parts the data have too much.

    A wrong location widens the spread where it errs, and a spread that varies fattens the tails.
    For a plain density the reverse does not happen. For a count it does, since its shape changes
    with its mean, and the strongest term is taken.
    """
    specific = [term for term in found if not term.is_general] or found
    if len(excess) == len(NAMES):
        return min(specific, key=lambda term: (bool(term.part), not term.columns))
    first, by_name = specific[0], {term.name: term for term in specific}
    if first.name == "tails":
        first = next((term for term in specific if term.name != "tails"), first)
    rivals = ("spread", "zeros")
    is_count = fitted.model.distribution is not None and fitted.model.distribution.counts
    both = all(part in by_name and excess[part] for part in rivals)
    if is_count and both and first.name in NAMES + rivals and fitted.estimate.fitted is not None:
        return by_name[rivals[_zeros_explain_more(fitted)]]
    return first
