"""Any conditional moment restriction."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError
from jaxdpro.models.base import Model, as_parameters, require_functions


class Moments(Model):
    """E[rho(θ, y, x) | x] = 0, for a number or a vector rho.

    Args:
        rho: `rho(theta, y, x)` for one row. `y` is an array or a pytree of everything that is not
            conditioned on, such as an outcome and an endogenous regressor.
        init: starting values for `theta`; any pytree.
        score: `score(theta, x)`, ∂E[rho | x]/∂θ, where it is known. It is shaped like `theta`, or
            is flat, with a leading axis of equations if rho is a vector. Needed if rho has a step.
        loss: `loss(theta, y, x)` for one row, whose mean θ minimises. Left out, θ is estimated
            from the moments by GMM.
        index: `index(theta, x)`, the model's index or vector of indexes, for `link_test`.
    """

    _relative_loss = True
    _equations = 1

    def __init__(
        self,
        rho: Callable[[PyTree, PyTree, Array], Array],
        init: PyTree,
        score: Callable[[PyTree, Array], PyTree] | None = None,
        loss: Callable[[PyTree, PyTree, Array], Array] | None = None,
        *,
        index: Callable[[PyTree, Array], Array] | None = None,
    ) -> None:
        require_functions(rho=rho, score=score, loss=loss, index=index)
        self._rho, self._score, self._given_loss, self._index = rho, score, loss, index
        self._init = as_parameters(init)

    def _check(self, y: PyTree, x: np.ndarray) -> None:
        self._equations = self._pin_array("rho", y, x)
        if self._given_loss is not None:
            self._pin_array("given_loss", y, x, size=1)
        if self._score is not None:
            leaves = jax.tree.leaves(self._pin("score", x))
            parameters = sum(leaf.size for leaf in jax.tree.leaves(self._init))
            by_equation = self._equations == 1 or all(
                leaf.shape[:1] == (self._equations,) for leaf in leaves
            )
            if not by_equation or sum(leaf.size for leaf in leaves) != self._equations * parameters:
                raise InputError(
                    f"The function `score` must return {parameters} derivatives for each of "
                    f"{self._equations} equation(s), the equations on the first axis, not shapes "
                    f"{[leaf.shape for leaf in leaves]}."
                )

    def _predict(self, theta: PyTree, x: Array) -> None:
        return None

    def _residuals(self, theta: PyTree, y: PyTree, x: Array) -> Array:
        return jnp.asarray(self._rho(theta, y, x), float).reshape(-1)

    def _loss(self, theta: PyTree, y: PyTree, x: Array) -> Array:
        if self._given_loss is None:
            return (self._residuals(theta, y, x) ** 2).sum() / 2
        return jnp.asarray(self._given_loss(theta, y, x), float).squeeze()

    def _known_scores(self, theta: PyTree, x: Array) -> Float[Array, "equations p"]:
        assert self._score is not None
        leaves = jax.tree.leaves(self._score(theta, x))
        return jnp.hstack([jnp.asarray(a, float).reshape(self._equations, -1) for a in leaves])

    def _equation_names(self) -> list[str]:
        return ["rho"] if self._equations == 1 else [f"rho[{t}]" for t in range(self._equations)]
