"""Cumulative projected residuals along one term of a diagnosis, in a band from the bootstrap."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdpro._options import LEVEL, Options
from jaxdpro.core.equations import Hypothesis
from jaxdpro.core.pipeline import run_test
from jaxdpro.core.process import coordinates_of, make_process, projected_residuals
from jaxdpro.inference.higher_order import strongest_ripple
from jaxdpro.inference.ranks import thresholds
from jaxdpro.inference.scheduling import make_schedule
from jaxdpro.inference.terms import LINK, Term
from jaxdpro.runtime.arrays import TINY
from jaxdpro.runtime.compiling import float64_scope

if TYPE_CHECKING:
    from jaxdpro.report.figures import ResidualPath

_CUTS = 100
# The plot ends at this quantile, so that the last step has a width and one outlier does not.
_LAST_QUANTILE = 0.999


class Lead(NamedTuple):
    """A term that can be plotted, its adjusted p-value, and its strongest equation."""

    term: Term
    pvalue: float
    equation: int


def _projected(hypothesis: Hypothesis, equation: int) -> np.ndarray:
    process = make_process(hypothesis)
    ones = np.ones((len(process.units), 1))
    e, directions = process.residuals[equation], process.directions[equation]
    coordinates = coordinates_of(process, ones)[equation]
    return np.asarray(projected_residuals(e, directions, coordinates, ones))[:, 0]


@dataclasses.dataclass(frozen=True)
class Paths:
    """What is needed to draw the paths when they are asked for. `leads` has the strongest first."""

    hypothesis: Hypothesis
    equations: list[str]
    options: Options
    values: np.ndarray
    leads: list[Lead]

    @float64_scope()
    def along(self, lead: Lead) -> "ResidualPath":
        """The process Σ wᵢ (1(vᵢ ≤ u) - F(u)) / √n, for the term's values v."""
        from jaxdpro.report.figures import ResidualPath

        term, pvalue, equation = lead
        hypothesis = dataclasses.replace(self.hypothesis, joint=self.hypothesis.joint or term.joint)
        v = self.values[:, term.columns]
        w = _projected(hypothesis, equation)[: len(v)]
        if term.ripple:
            v = strongest_ripple(v, w)
        else:
            v = v[:, 0] if len(term.columns) == 1 else (v - v.mean(0)).prod(1)
        cuts, shares = np.unique(thresholds(v, _CUTS), axis=1)
        bins = np.searchsorted(cuts, v)
        by_bin = np.bincount(bins, w, len(cuts) + 1)
        observed = (np.cumsum(by_bin)[:-1] - shares * by_bin.sum()) / np.sqrt(len(v))
        band = self._band(hypothesis, equation, bins, shares)
        end = np.quantile(v, _LAST_QUANTILE, method="higher")
        positions = np.append(cuts, end if end > cuts[-1] else v.max())
        label = term.name + " (centred)" * (len(term.columns) > 1 and not term.ripple)
        label = "fitted index (link)" if term.name == LINK else label
        label = label.removeprefix(f"{term.part} along ")
        steps = (np.append(array, array[-1]) for array in (observed, band))
        return ResidualPath(label, self.equations[equation], pvalue, positions, *steps)

    def _band(
        self, hypothesis: Hypothesis, equation: int, bins: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        def features(rows: np.ndarray) -> np.ndarray:
            return ((rows[:, 0] <= np.arange(len(shares))[:, None]) - shares[:, None])[:, None]

        robust = hypothesis.equations._replace(variance_ratios=None)
        hypothesis = dataclasses.replace(hypothesis, equations=robust)
        weights = np.eye(len(self.equations))[equation]
        equalize = hypothesis.equalize and hypothesis.joint  # as in the observed path
        only = dataclasses.replace(hypothesis, equation_weights=weights, equalize=equalize)
        exact, rows = dataclasses.replace(self.options, method="exact"), len(only.sampling.present)
        schedule = make_schedule(exact, rows, bins[:, None] * 1.0, [], [features])[0]
        squares = len(bins) * run_test(only, schedule, exact.n_boot, exact.calibrate).draws
        variances = squares.mean(1, keepdims=True).clip(TINY)
        return np.sqrt(variances[:, 0] * np.quantile((squares / variances).max(0), 1 - LEVEL))
