"""Bell and McCaffrey's (2002) correction, for an estimate that rests on a few clusters or rows.

Every estimator is read as a weighted least squares, on rows Z that have orthonormal columns. A unit
c then has the leverage L_c = Z_cᵀZ_c. Fitting shrinks its residuals by I - L_c, so the sandwich is
too small; and if few units matter, it is noisy too. Both follow from Z alone, without the outcomes.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdpro.core.dependence import Independent
from jaxdpro.core.moments import Sampling
from jaxdpro.runtime.arrays import TINY, AnyArray, group_sums, is_traced, namespace_of, ratio
from jaxdpro.runtime.linalg import inverse_root

# The residuals of a unit with more leverage than this say next to nothing about its errors.
_MOST_LEVERAGE = 0.9
# An estimate has no standard error if such units hold more than this share of its variance.
_MOST_UNSEEN = 0.05
# Units with less leverage than this leave hundreds of degrees of freedom, and next to no bias.
_SLIGHT = 1e-3
# An eigenvalue of the columns' scaled cross-products below this is rounding error.
_FLAT = 1e-13
# The coefficients of x, x² and so on in (1 - x)^(-1/2). So many are enough for that leverage.
_SERIES = np.cumprod(1 - 0.5 / np.arange(1, 65))
# On the host the series stops at a term that is this share of the first.
_CONVERGED = 1e-9


@dataclasses.dataclass(frozen=True)
class Leverage:
    """How much each independent unit pulls on the estimate.

    Attributes:
        basis: Z.
        to_basis, to_theta: from a change in θ to its coordinates in Z, and back.
        units: each row's. It is None if each row is its own.
        absorbed: the leverage that every unit has through the absorbed effects that it shares.
    """

    basis: Float[AnyArray, "n equations p"]
    to_basis: Float[AnyArray, "p p"]
    to_theta: Float[AnyArray, "p p"]
    units: Int[AnyArray, " n"] | None
    sampling: Sampling
    absorbed: Float[AnyArray, ""] | float

    @classmethod
    def of(
        cls,
        rows: Float[AnyArray, "n equations p"],
        sampling: Sampling,
        free: Bool[np.ndarray, " p"],
        absorbed: Any,
    ) -> "Leverage":
        """That of an estimator's weighted regressors, on the parameters that are `free`."""
        stacked = rows.reshape(-1, len(free))
        products = stacked.T @ stacked * np.outer(free, free)
        whitener, _ = inverse_root(products, _FLAT)
        basis = (stacked @ whitener.T).reshape(rows.shape)
        dependence = sampling.dependence
        units = None if isinstance(dependence, Independent) else dependence.neighbourhoods
        return cls(basis, whitener @ products, whitener.T, units, sampling, absorbed)

    @functools.cached_property
    def _count(self) -> int:
        """No fewer than there are units."""
        if self.units is None or is_traced(self.units):
            return len(self.basis)
        return int(self.units.max()) + 1

    @functools.cached_property
    def _copies(self) -> Float[Any, " units"]:
        """How many equal units each stands for."""
        repeats = self.sampling.dependence.repeats
        return np.ones(self._count) if repeats is None else repeats

    @functools.cached_property
    def _of_rows(self) -> Float[Any, "n equations"]:
        return namespace_of(self.basis).einsum("ntp,ntp->nt", self.basis, self.basis)

    def _totals(self, values: AnyArray) -> Any:
        """The sums over each unit's rows, for one of its copies."""
        totals = values if self.units is None else group_sums(values, self.units, self._count)
        return ratio(totals.T, self._copies).T

    @property
    def may_matter(self) -> Bool[Any, ""]:
        """False if no unit can have more than a slight share of any estimate's variance."""
        weights = self.sampling.per_copy(self.sampling.row_weights)
        unevenness = weights.max() / weights.min(where=weights > 0, initial=np.inf)
        most = unevenness * self._totals(self._of_rows.sum(1)).max()
        return most > _SLIGHT * (_MOST_LEVERAGE - self.absorbed)

    def _pulls(self, values: Float[AnyArray, "n equations"]) -> Float[Any, "units p"]:
        """Z_cᵀ values_c, for each unit."""
        xp = namespace_of(self.basis, values)
        if self.units is None or xp is not np:
            return self._totals(xp.einsum("ntp,nt->np", self.basis, values))
        from scipy.sparse import csc_array  # it takes one pass, where sums take one for each column

        units = np.repeat(self.units, values.shape[1])
        summing = csc_array((values.ravel(), units, np.arange(len(units) + 1)))
        return summing @ self.basis.reshape(len(units), -1)

    def corrected(self, influence: Float[AnyArray, "n p"]) -> Float[Any, "n p"]:
        """An influence function whose total in each unit is (I - L_c)^(-1/2) times this one's.

        It gives the sandwich known as CR2, or for independent rows HC2. The power is a series, so
        no unit needs a matrix of its own.
        """
        xp = namespace_of(self.basis, influence)

        def add_term(state: tuple[Any, Any], coefficient: Any) -> tuple[tuple[Any, Any], None]:
            pulls, restored = state
            by_row = pulls if self.units is None else pulls[self.units]
            fitted = xp.einsum("ntp,np->nt", self.basis, by_row)
            return (self._pulls(fitted), restored + coefficient * fitted), None

        state = (self._totals(influence @ self.to_basis.T), xp.zeros(self.basis.shape[:2]))
        if xp is np:
            negligible = _CONVERGED * np.linalg.norm(state[0])
            for coefficient in _SERIES:
                state, _ = add_term(state, coefficient)
                if not np.linalg.norm(state[0]) > negligible:
                    break
        else:
            state, _ = jax.lax.scan(add_term, state, _SERIES)
        return influence + xp.einsum("ntp,nt->np", self.basis, state[1]) @ self.to_theta.T

    def _freedom_of(self, loadings: Float[AnyArray, "n equations"]) -> Any:
        """Satterthwaite's degrees of freedom, for an estimate that weighs the errors so.

        A unit has a share γ of its variance, and the leverage h along it. The corrected totals then
        have squares with the means γ, and with covariances that add up to γ h times the other
        units' mean of γ / (1 - h).
        """
        xp = namespace_of(loadings)
        squares = loadings**2
        lengths = self._totals(squares.sum(1))
        if self.units is None:
            pulled = ratio(self._totals((squares * self._of_rows).sum(1)), self._copies)
        else:
            pulled = (self._pulls(loadings) ** 2).sum(1)
        leverages = ratio(pulled, lengths) + self.absorbed
        shares = self._totals(self.sampling.per_copy(self.sampling.row_weights) * squares.sum(1))
        shares = ratio(shares, self._copies @ shares)
        unseen = self._copies @ (shares * (leverages > _MOST_LEVERAGE))
        leverages = leverages.clip(0, _MOST_LEVERAGE)
        terms = shares**2 / (1 - leverages)
        of_others = ratio(self._copies @ terms - terms, 1 - shares)
        inverse = self._copies @ (shares * (shares + leverages * of_others))
        inverse += self.sampling.dependence.covariation(shares)
        return xp.where(unseen > _MOST_UNSEEN, xp.nan, 1 / inverse.clip(TINY, 1))

    def freedom(self, contrasts: Float[AnyArray, "k p"]) -> Float[Any, " k"]:
        """The degrees of freedom of these combinations of θ, with NaN for one that has no error."""
        directions = contrasts @ self.to_theta
        if namespace_of(self.basis, directions) is np:
            loadings = np.tensordot(directions, self.basis, (1, 2))
            return np.array([self._freedom_of(own) for own in loadings])
        return jax.lax.map(lambda own: self._freedom_of(self.basis @ own), directions)
