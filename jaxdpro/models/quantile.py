"""Conditional quantiles."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError, check_fraction
from jaxdpro.models.base import Model, as_parameters, require_functions
from jaxdpro.models.index import SingleIndex, linear_index, weighted_mean


class Quantile(SingleIndex):
    """P(y ≤ quantile(θ, x) | x) = τ for a continuous y, estimated by the check loss.

    Args:
        tau: τ, strictly between 0 and 1.
        quantile: `quantile(theta, x)` for one row. Left out, it is linear and θ is
            (intercept, slopes).
        init: starting values for `theta`; needed with `quantile`.
        index: `index(theta, x)`, the index of a given `quantile`, for `link_test`.
    """

    _relative_loss = True

    def __init__(
        self,
        tau: float,
        quantile: Callable[[PyTree, Array], Array] | None = None,
        init: PyTree = None,
        *,
        index: Callable[[PyTree, Array], Array] | None = None,
    ) -> None:
        self._tau = check_fraction("tau", tau)
        self._built_in = quantile is None
        self._quantile = quantile or linear_index
        require_functions(quantile=self._quantile, index=index)
        if (quantile is None) != (init is None):
            raise InputError("Give `quantile` and `init` together, or neither for a linear model.")
        if quantile is not None:
            self._init, self._index = as_parameters(init), index  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"Quantile({self._tau:g})"

    def _check(self, y: PyTree, x: np.ndarray) -> None:
        super()._check(y, x)
        if not self._built_in:
            self._pin_array("quantile", x, size=1)

    def _start(self, init: PyTree, y: Array, weights: Array) -> PyTree:
        return init.at[0].set(weighted_mean(y, weights)) if self._built_in else init

    def _predict(self, theta: PyTree, x: Array) -> Array:
        """Its `_residuals` are the gaps y - quantile; `fitting.scores` makes indicators of them."""
        return jnp.asarray(self._quantile(theta, x), float).squeeze()

    def _equation_names(self) -> list[str]:
        return [f"quantile {self._tau:g}"]

    def _parameter_names(self, columns: Sequence[str], levels: Sequence[object]) -> list[str]:
        return (SingleIndex if self._built_in else Model)._parameter_names(self, columns, levels)

    def _slopes(self) -> PyTree:
        return (SingleIndex if self._built_in else Model)._slopes(self)
