"""A conditional distribution that the user writes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxdpro._errors import InputError
from jaxdpro.models.wrapper import OfX, Wrapper

_NO_CDF = (
    "The distribution {} has no `cdf`. Wrap it in a class of your own with `log_prob` and `cdf`. "
    "For whole numbers set counts=True, which sums the probabilities and needs no cdf."
)


class Likelihood(Wrapper):
    """The whole distribution of y given x, estimated by maximum likelihood.

    Args:
        distribution: `distribution(theta, x)` for one row: any object with `log_prob(y)` and
            `cdf(y)`, such as NumPyro's or your own. The cdf may have steps, as under censoring. If
            it has a `mean`, that is the fitted value.
        init: starting values for `theta`; any pytree.
        counts: whether y is a whole number from 0. The probabilities are then summed, and no `cdf`
            is needed.
        index: `index(theta, x)`, the model's index or vector of indexes, for `link_test`.

    Example:
        >>> class Logistic:
        ...     def __init__(self, theta, x):
        ...         self.mean, self.scale = theta["a"] + x @ theta["b"], jnp.exp(theta["s"])
        ...
        ...     def log_prob(self, y):
        ...         return jax.scipy.stats.logistic.logpdf(y, self.mean, self.scale)
        ...
        ...     def cdf(self, y):
        ...         return jax.nn.sigmoid((y - self.mean) / self.scale)
        >>> model = jd.Likelihood(Logistic, {"a": 3000.0, "b": np.zeros(3), "s": 6.0})
        >>> fit = jd.fit(model, "bweight ~ mage + medu + fbaby", births)
        >>> list(jd.spec_test(fit).by_equation.index)
        ['location', 'spread', 'skewness', 'tails']
    """

    def __init__(
        self,
        distribution: Callable[[PyTree, Array], Any],
        init: PyTree,
        counts: bool = False,
        *,
        index: OfX | None = None,
    ) -> None:
        self._wrap(init, index, distribution=distribution)
        if not isinstance(counts, bool):
            raise InputError(f"counts must be True or False, not {counts!r}.")
        self._distribution, self.outcome = distribution, "count" if counts else "continuous"
        self._spelt = dict.fromkeys(("predict", "loss", "cdf"), "distribution")

    def predict(self, theta: PyTree, x: Array) -> ArrayLike | None:
        made = self._distribution(theta, x)
        try:
            mean = getattr(made, "mean", None)
            return mean() if callable(mean) else mean
        except NotImplementedError:
            return None

    def log_density(self, theta: PyTree, y: Array, x: Array) -> ArrayLike:
        made = self._distribution(theta, x)
        if not hasattr(made, "log_prob"):
            raise InputError(
                f"`distribution` must return an object with `log_prob`, not {type(made).__name__}."
            )
        support = getattr(made, "support", None)  # NumPyro's
        in_support = getattr(support, "check", None)
        try:
            log = made.log_prob(y)
        except (TypeError, IndexError) as error:
            if self.outcome != "count":
                if getattr(support, "is_discrete", False):
                    name = type(made).__name__
                    raise InputError(f"{name} is of whole numbers. Set counts=True.") from error
                raise
            log = made.log_prob(jnp.asarray(y, int))  # it looks y up in a table of probabilities
        return log if in_support is None else jnp.where(in_support(y), log, -jnp.inf)

    def cdf(self, theta: PyTree, y: Array, x: Array) -> ArrayLike:
        made = self._distribution(theta, x)
        if not hasattr(made, "cdf"):
            raise InputError(_NO_CDF.format(type(made).__name__))
        try:
            return made.cdf(y)
        except (NotImplementedError, ImportError) as error:
            raise InputError(_NO_CDF.format(type(made).__name__)) from error
