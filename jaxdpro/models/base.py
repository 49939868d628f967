"""The contract that every model meets."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdpro._options import ProjectionName
from jaxdpro.models.older_hooks import accept_older_hooks

Outcome: TypeAlias = Literal["number", "any", "binary", "levels", "ordered", "continuous", "count"]
Instruments: TypeAlias = Literal["linear", "polynomial"] | Callable[[PyTree], PyTree] | None


class Model(abc.ABC):
    """A conditional moment restriction E[ρ(θ, y, x) | x] = 0, and a way to estimate θ.

    Subclass it to write a family. Give `initial`, and either `predict` for a mean or `residuals`
    for any other restriction; for a treatment's levels subclass `TreatmentModel`. For a whole
    distribution set `outcome`, and give `log_density` and, unless it counts, `cdf`. The rest has
    defaults, and a method that returns None says that the model has no such thing.

    Unless it says otherwise, a method is a pure JAX function of **one row**; x has no intercept.
    Each is traced when a fit is made, so a fit does not change when the model does later.

    Attributes:
        outcome: what y is: one "number"; "any" pytree of numbers; or a treatment's level, numbered
            from 0, which may be "binary", one of several "levels", or "ordered". If it is
            "continuous" or a "count", its whole distribution is tested.
        linear_indexes: whether x enters only through linear indexes, each with an intercept. Then
            `0 +` in a formula is refused, and a collinear column gets the coefficient 0.
        likelihood: whether `loss` is minus the log-likelihood.
        projection: the one that a test uses unless it is told otherwise. A distribution's is joint.

    Example:
        >>> class GammaMean(jd.Model):
        ...     def initial(self, columns, levels):
        ...         return {"a": 8.0, "b": np.zeros(columns)}
        ...
        ...     def predict(self, theta, x):
        ...         return jnp.exp(theta["a"] + x @ theta["b"])
        ...
        ...     def loss(self, theta, y, x):
        ...         return y / self.predict(theta, x) + jnp.log(self.predict(theta, x))
        ...
        ...     def faults(self, theta, y, x):
        ...         return {"The outcome must be positive.": y <= 0}
        >>> list(jd.fit(GammaMean(), "bweight ~ mage + medu", births).table.index)
        ['a', 'b[mage]', 'b[medu]']
    """

    outcome: Outcome = "number"
    linear_indexes: bool = False
    likelihood: bool = False
    projection: ProjectionName = "equation"
    _limits: tuple[float, float] | None = None  # of a mean that reaches them only as θ runs off
    _offsets = 0  # how many of x's last columns enter an index with the coefficient 1

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        accept_older_hooks(cls)

    def __repr__(self) -> str:
        """The model's name in results, less any empty parentheses."""
        return f"{type(self).__name__}()"

    # Its equations

    @abc.abstractmethod
    def initial(self, columns: int, levels: int) -> PyTree:
        """Starting values, which also give θ its structure. It may be empty.

        Args:
            columns: the length of x.
            levels: the treatment's number of levels, or 0 for another outcome.
        """

    def predict(self, theta: PyTree, x: Array) -> ArrayLike | None:
        """The fitted value, or a vector of them. `Fit.fitted` and `Fit.predict` return it."""
        return None

    def residuals(self, theta: PyTree, y: PyTree, x: Array) -> ArrayLike:
        """ρ, a number or a vector. By default it is y less the prediction."""
        prediction = self.predict(theta, x)
        if prediction is None:
            raise NotImplementedError("A model must have `predict` or `residuals`.")
        return y - jnp.asarray(prediction)

    def scores(self, theta: PyTree, x: Array) -> PyTree:
        """∂E[ρ | x]/∂θ, where it is known; by default the Jacobian of ρ stands in for it.

        It is shaped like θ, or is flat, with a leading axis of equations if ρ is a vector.
        """
        return None

    def index(self, theta: PyTree, x: Array) -> ArrayLike | None:
        """The index, or vector of indexes, on which `link_test` conditions."""
        return None

    def quantile_level(self) -> float | None:
        """τ, if `predict` is the τ-quantile. Then ρ = 1(y ≤ quantile) - τ, by the check loss."""
        return None

    # Its distribution, if `outcome` is "continuous" or "count"

    def log_density(self, theta: PyTree, y: Array, x: Array) -> ArrayLike | None:
        """log f(y | x), with every constant; for a count or a mass, the log probability."""
        return None

    def cdf(self, theta: PyTree, y: Array, x: Array) -> ArrayLike | None:
        """P(Y ≤ y | x), differentiable in θ. A count needs none: its probabilities are summed."""
        return None

    def quantiles(self, theta: PyTree, levels: Array, x: Array) -> ArrayLike | None:
        """The inverse of a cdf that has no steps, at a vector of levels. It saves a search."""
        return None

    def masses(self) -> Sequence[float]:
        """The values at which a continuous outcome is censored. Their share gets an equation."""
        return ()

    def floors(self, theta: PyTree) -> PyTree:
        """The least value of each parameter, in NumPy and shaped like θ; -inf where there is none.

        An estimate may lie on its floor, as a dispersion may at 0, and then gets a note.
        """
        return jax.tree.map(lambda leaf: np.full(leaf.shape, -np.inf), theta)

    # Its objective

    def loss(self, theta: PyTree, y: PyTree, x: Array) -> ArrayLike | None:
        """The number whose mean θ minimises.

        Without one, a mean is estimated by least squares, and any other ρ by GMM.
        """
        return None

    def instruments(self) -> Instruments:
        """GMM's instruments, as `Moments` takes them."""
        return None

    def curvature(self, theta: PyTree, y: PyTree, x: Array) -> ArrayLike | None:
        """A vector whose Jacobian J makes JᵀJ the expected Hessian of the loss.

        It speeds up the fit. Without it, the outer product of the loss's gradient serves.
        """
        return None

    def start(self, theta: PyTree, y: PyTree, x: Array, weights: Float[Array, " n"]) -> PyTree:
        """Better starting values than `initial`'s, from **all** rows' y, x and weights."""
        return theta

    def log_likelihood(self, losses: np.ndarray, y: PyTree, weights: np.ndarray) -> float | None:
        """The sample's log-likelihood, from all rows' losses, outcomes and weights, in NumPy."""
        is_likelihood = self.likelihood or self.outcome in ("continuous", "count")
        return -float(weights @ losses) if is_likelihood else None

    def penalized(self, theta: PyTree, columns: int) -> PyTree:
        """Which parameters `ridge` and `lasso` shrink: truth values shaped like θ. All of them."""
        return jax.tree.map(np.ones_like, theta)

    # Its names and faults

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str] | None:
        """A name for each number in θ, in the order of `jax.flatten_util.ravel_pytree`.

        Without them, a number is named by its key and position, or by the column that it is seen
        to multiply.
        """
        return None

    def equation_names(self, count: int) -> list[str]:
        """A name for each of the `count` residuals. A treatment's are named after its levels."""
        if count > 1:
            return [f"rho[{t}]" for t in range(count)]
        return ["mean" if type(self).residuals is Model.residuals else "rho"]

    def faults(self, theta: PyTree, y: PyTree, x: Array) -> Mapping[str, ArrayLike]:
        """Sentences, each with whether it holds for this row at the estimate.

        If one holds for any row, `fit` raises it as an `InputError`, and a batch flags it.
        """
        return {}
