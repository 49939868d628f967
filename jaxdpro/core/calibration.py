"""The calibration, which makes the draws as large as they would be if they came from the errors.

The paper's draws are M (V∘e). But e has lost what the fit took from the errors, and the projection
takes that from a draw once more. Every test mends this in the same three steps.

1. The draws are made from the `efficient_residuals`, which are closer to the errors.
2. Each draw is rescaled to the data's own length (`Calibration.rescaling`).
3. The draws are raised where the residuals understate the errors (`Calibration.inflation`).

Each step needs only the bootstrap itself, so it serves any kernel, projection and dependence.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.core.bootstrap import Bootstrap, QuadraticForms
from jaxdpro.core.dependence import Dependence
from jaxdpro.core.moments import FittedEquations
from jaxdpro.core.projection import Process, process_of, project_off_scores
from jaxdpro.runtime.arrays import AnyArray, each, may_hold, namespace_of, pieces, ratio
from jaxdpro.runtime.derivatives import root
from jaxdpro.runtime.linalg import pseudo_inverse

# A probe is a short bootstrap, of which only the mean is read.
PROBE_DRAWS = 124
# A sum of skewed errors has no skewness, to first order, if it is studentised by a variance of
# which this share is the true one and the rest its own.
_TRUSTED = 2 / 3
# A variance that the estimator does not assume is fitted to the same residuals, and falls short
# when they do. The draws then go this far along the way to it.
_TRUSTED_IF_FITTED = 1.5
# At this squared skewness of the errors' sum, the draws take half of that step.
_SKEWED = 0.3
# The fit has taken the clusters' totals if it leaves them less than this share of the rows' length.
_TAKEN = 0.1
# With more clusters than this, one's own pull on the estimate is too slight to matter.
_MANY_CLUSTERS = 500
# The clusters are dealt into so many sets, each of which is projected as if it were one cluster.
_SETS = 16
_ENTRIES_AT_ONCE = 2**20


def variance_inflation(expected: AnyArray, seen: AnyArray, share: Any = _TRUSTED) -> Any:
    """The factor that takes a variance that was `seen` towards a larger one that is `expected`."""
    return 1 + share * (ratio(expected, seen) - 1).clip(0)


def efficient_residuals(equations: FittedEquations) -> Float[Any, "tested n"]:
    """The residuals after a step of weighted least squares, under the modelled variance.

    An estimator that ignores the variance spreads the noisiest rows' errors over the other rows.
    This step takes them back. It moves along the scores, so it leaves w = M e as it is.
    A treatment's estimate is efficient already.
    """
    if equations.expected_squares is None or equations.probabilities is not None:
        return equations.residuals
    efficient = dataclasses.replace(equations, oblique=equations.expected_squares)
    e = equations.residuals
    moved = project_off_scores(efficient).apply(e[..., None])[..., 0]
    return namespace_of(moved).where(equations.has_few_events, moved, e)


def own_pull(process: Process) -> Float[Any, "equations n"]:
    """H_cc e_c for each cluster c: to first order, what its own pull on θ̂ took from its errors."""
    e = process.residuals
    sets = namespace_of(process).asarray(np.arange(_SETS))
    kept: Any = 0
    for some in pieces(sets, max(_ENTRIES_AT_ONCE // e.size, 1)):
        is_in = process.dependence.units[:, None] % _SETS == sets[some]
        kept = kept + (is_in * process.projection.apply(e[..., None] * is_in)).sum(2)
    return e - kept


def squared_skewness(e: AnyArray, sizes: AnyArray, copies: AnyArray) -> Float[Any, " equations"]:
    """That of e / sizes."""
    second, third = (ratio(e, sizes) ** power @ copies / copies.sum() for power in (2, 3))
    return ratio(third**2, second**3)


def share_for_skewness(squared: AnyArray, is_fitted: bool = True) -> Any:
    """The `variance_inflation`'s share, for a sum of errors that has this squared skewness."""
    return (_TRUSTED_IF_FITTED if is_fitted else _TRUSTED) * squared**2 / (squared**2 + _SKEWED**2)


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The factors by which one test's draws are multiplied.

    Attributes:
        process: that of the draws.
        weights: a(t).
        observed, drawn: the forms of the data, and of at least `PROBE_DRAWS` draws.
    """

    equations: FittedEquations
    process: Process
    bootstrap: Bootstrap
    weights: Float[AnyArray, "equations 1 1"]
    observed: QuadraticForms
    drawn: QuadraticForms

    def rescaling(self) -> Float[Any, "equations statistics draws"]:
        """ℓ(w) / ℓ(w*), where the length ℓ is what the statistic's mean is proportional to.

        An error that is carried from another step rightly makes a draw longer, so a draw's length
        is then measured without it.
        """
        drawn = self.drawn
        if self.equations.carries_error:
            off_all = project_off_scores(self.equations.without_outcomes())
            process = process_of(self.equations, off_all, self.process.dependence)
            process = process._replace(residuals=self.process.residuals)
            drawn = self.bootstrap(process, drawn.values.shape[-1]).drawn
        return ratio(self._length(self.observed), self._length(drawn))

    def inflation(self) -> Float[Any, "statistics 1"] | float:
        """The `variance_inflation` from the mean draw to its mean under likelier errors."""
        return self._for_skewness() * self._for_leverage()

    def _length(self, forms: QuadraticForms) -> Any:
        """Σᵢ wᵢ², mixed with the sums of w's squared totals in each dimension of the dependence."""
        lengths = self._mixture.mT @ forms.lengths
        return (self.weights * lengths).sum(0) if self.equations.joint else lengths

    @functools.cached_property
    def _mixture(self) -> Float[Any, "equations lengths statistics"]:
        """How far each kernel finds related rows alike. It does not depend on the outcomes.

        A kernel that finds them unrelated sees only the rows' length, and one that finds them equal
        only the totals'. There is a probe for each length, and the mixture fits their means.
        """
        count, measures, _ = self.observed.lengths.shape
        rows_alone = np.eye(measures, 1, dtype=self.observed.lengths.dtype)
        if measures == 1 or not may_hold(~self._has_no_totals):
            return np.broadcast_to(rows_alone, (count, measures, 1))
        ones = self.equations.without_outcomes()
        process = process_of(ones, project_off_scores(ones), self.process.dependence)
        kinds = (self.equations.sampling.as_independent, *process.dimensions)
        probes = [self._probe(process._replace(dependence=kind)) for kind in kinds]
        xp = namespace_of(probes)
        values, lengths = jax.tree.map(lambda *own: xp.stack(own, 1).mean(-1), *probes)
        shares = (each(pseudo_inverse, lengths) @ values).clip(0)
        shares = ratio(shares, shares.sum(1, keepdims=True))
        return xp.where(self._has_no_totals, rows_alone, shares)

    @functools.cached_property
    def _has_no_totals(self) -> Bool[Any, ""]:
        """Whether the model has an effect for each cluster, which leaves no totals to measure."""
        rows, *totals = self.observed.lengths[..., 0].sum(0)
        return sum(totals) < _TAKEN * rows

    def _for_skewness(self) -> Any:
        """The likelier errors have their modelled sizes.

        Where a few rows with skewed errors happen to have no large one, they have small residuals
        of one sign. Multipliers take that size for their variance, and find their sum too large.
        So the step grows with the skewness of the errors' sum.
        """
        equations = self.equations
        if equations.expected_squares is None or equations.has_few_events is None:
            return 1.0
        e = self.process.residuals
        sizes = root(equations.expected_squares) * equations.row_weights
        copies = equations.sampling.copies
        variances = equations.sampling.per_copy(ratio(sizes, sizes.max(1, keepdims=True))) ** 2
        rows = ratio((variances @ copies) ** 2, variances**2 @ copies)
        squared = ratio(squared_skewness(e, sizes, copies), rows).max()
        matters = equations.has_few_events & (squared > _SKEWED / 10)
        if not may_hold(matters):
            return 1.0
        is_fitted = equations.oblique is equations.probabilities is None
        share = share_for_skewness(squared, is_fitted) * matters
        errors = namespace_of(sizes, e).copysign(sizes, e)
        if equations.joint:  # a row's residuals keep their proportions, and so any constraint
            errors = e * root(ratio((sizes**2).sum(0), (e**2).sum(0)))
        # Equal sizes would weaken the correlation within clusters, so there the rows are signed.
        dependence = self.process.dependence
        signed = equations.sampling.as_independent if dependence.is_clustered else dependence
        return variance_inflation(*self._mean_draws(errors, signed), share)

    def _for_leverage(self) -> Any:
        """The likelier errors have their own pull on the estimate, where that is large.

        It is for a cluster with an effect of its own, and for a row in a spline's sparse tail.
        """
        dependence = self.process.dependence
        if self.equations.has_splines:
            if dependence.groups is not None and self._has_no_totals:
                errors = self.process.residuals + own_pull(self.process)
            else:
                projection = project_off_scores(self.equations)
                errors = self.process.residuals * (1 + (projection.left * projection.right).sum(2))
            return variance_inflation(*self._mean_draws(errors, dependence))
        if dependence.groups is None:
            return 1.0
        matters = self._has_no_totals & (dependence.groups.max() < _MANY_CLUSTERS)
        if not may_hold(matters):
            return 1.0
        errors = self.process.residuals + own_pull(self.process)
        return variance_inflation(*self._mean_draws(errors, dependence), matters * _TRUSTED)

    def _probe(self, process: Process) -> QuadraticForms:
        return self.bootstrap(process, PROBE_DRAWS, centred=False).drawn

    def _mean_draws(self, errors: AnyArray, dependence: Dependence) -> tuple[Any, Any]:
        """The mean draw from these errors and that from the residuals, at the data's length."""
        own = self.process._replace(estimation_effect=None, dependence=dependence)
        is_drawn = dependence is self.process.dependence and self.process.estimation_effect is None

        def mean_draw(forms: QuadraticForms) -> Any:
            values, lengths = (part[..., :PROBE_DRAWS] for part in forms)
            draws = self.weights * self.observed.lengths[:, :1] * ratio(values, lengths[:, :1])
            return draws.sum(0).mean(-1, keepdims=True)

        expected = mean_draw(self._probe(own._replace(residuals=errors)))
        return expected, mean_draw(self.drawn if is_drawn else self._probe(own))
