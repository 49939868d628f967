"""The contract that every model meets, and the check that a model does meet it."""

import abc
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdpro import _limits
from jaxdpro._errors import REASONS, InputError, Status, check_choice
from jaxdpro._options import ProjectionName, choices
from jaxdpro.models.pytrees import as_parameters, flatten

Outcome: TypeAlias = Literal["number", "any", "binary", "levels", "ordered", "continuous", "count"]
Instruments: TypeAlias = Literal["linear", "polynomial"] | Callable[[PyTree], PyTree] | None


Weighting: TypeAlias = Literal["optimal"] | None
# An adapter's source may take its optimal weights "by row", although its errors are clustered.
TwoStep: TypeAlias = Weighting | Literal["by row"]
OfX = Callable[[PyTree, Array], Any]
OfRow = Callable[[PyTree, PyTree, Array], Any]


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
        >>> jd.spec_test(jd.fit(GammaMean(), "bweight ~ smoker + mage", births)).pvalue
        0.112
    """

    outcome: Outcome = "number"
    linear_indexes: bool = False
    likelihood: bool = False
    projection: ProjectionName = "equation"
    _limits: tuple[float, float] | None = None  # of a mean that reaches them only as θ runs off
    _given: Callable[[PyTree], PyTree] | None = None  # these three are arguments of `Moments`
    _where: Callable[[PyTree, PyTree], PyTree] | None = None
    _weighting: TwoStep = None
    _sees_groups = False  # whether `residuals` and `loss` take a group's rows, and `present`
    _sees_sample = False  # whether they take all the rows, and their weights
    _has_hazards = False  # whether θ are log hazard ratios, with a baseline for each stratum
    _second_equation = ""  # the name of one that is tested apart from the first, which is the form
    _offsets = 0  # how many of x's last columns enter an index with the coefficient 1

    def __repr__(self) -> str:
        """The model's name in results, less any empty parentheses."""
        return f"{type(self).__name__}()"

    def _arranged(self, y: PyTree, present: Any) -> PyTree:
        """All rows' outcomes as its functions take them, after any work that θ does not change."""
        return y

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
        """ρ: a number, a vector, or a dict that names them. By default, y less the prediction."""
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


# How far rounding may take a probability outside [0, 1], and their sum from 1 in float32.
_RANGE_SLACK = 1e-9
_SUM_SLACK = 1e-6


class TreatmentModel(Model):
    """A generalised propensity score P(T = t | x), estimated by maximum likelihood.

    Give `initial` and `log_probabilities`. The residuals are 1(T = t) - P(T = t | x), and
    `treatment_effects` takes the fit. Set `outcome` to "binary" or "ordered" if the model is.

    Example:
        >>> class Cauchit(jd.TreatmentModel):
        ...     outcome = "binary"
        ...
        ...     def initial(self, columns, levels):
        ...         return {"a": 0.0, "b": np.zeros(columns)}
        ...
        ...     def log_probabilities(self, theta, x):
        ...         angle = jnp.arctan(theta["a"] + x @ theta["b"])
        ...         return jnp.log(0.5 + jnp.array([-angle, angle]) / jnp.pi)
        >>> jd.spec_test(jd.fit(Cauchit(), "smoker ~ mage + medu", births)).pvalue
        0.001
    """

    outcome: Outcome = "levels"
    likelihood = True

    @abc.abstractmethod
    def log_probabilities(self, theta: PyTree, x: Array) -> Float[Array, " levels"]:
        """log P(T = t | x) for every level, the base included."""

    def probabilities(self, theta: PyTree, x: Array) -> Float[Array, " levels"]:
        """P(T = t | x) for every level."""
        return jnp.exp(self.log_probabilities(theta, x))

    def predict(self, theta: PyTree, x: Array) -> Array:
        probabilities = self.probabilities(theta, x)
        return probabilities[1] if self.outcome == "binary" else probabilities

    def residuals(self, theta: PyTree, y: Array, x: Array) -> Array:
        probabilities = self.probabilities(theta, x)
        residuals = (y == jnp.arange(len(probabilities))) - probabilities
        return residuals[1:] if len(residuals) == 2 else residuals  # the other is its mirror image

    def loss(self, theta: PyTree, y: Array, x: Array) -> Array:
        logs = self.log_probabilities(theta, x)
        return -jnp.where(y == jnp.arange(len(logs)), logs, 0).sum()

    def curvature(self, theta: PyTree, y: Array, x: Array) -> Array:
        return 2 * jnp.exp(self.log_probabilities(theta, x) / 2)


def improper(probabilities: Array) -> dict[str, Array]:
    """The faults of numbers that should be probabilities."""
    return {
        REASONS[Status.NOT_PROBABILITIES]: jnp.abs(probabilities - 0.5) > 0.5 + _RANGE_SLACK,
        REASONS[Status.NOT_SUMMING_TO_ONE]: jnp.abs(probabilities.sum() - 1) > _SUM_SLACK,
    }


def level_shares(y: Array, weights: Array, levels: int) -> Float[Array, " levels"]:
    return weights @ jax.nn.one_hot(y, levels, dtype=weights.dtype) / weights.sum()


def require_model(model: object) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass a model, not its class: {model.__name__}(...).")
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model such as Logit() or Propensity(q, init), not {type(model).__name__}."
        )
    check_choice("outcome", model.outcome, choices(Outcome))
    check_choice("projection", model.projection, choices(ProjectionName))
    if has_levels(model) != isinstance(model, TreatmentModel):
        raise InputError(
            f"{model!r} has outcome={model.outcome!r}. A model of a treatment's levels, and no "
            "other, must subclass TreatmentModel."
        )
    _refuse_stale_loss(type(model))
    return model


def _refuse_stale_loss(family: type) -> None:
    """A built-in family writes its loss for its own predictions, not for a subclass's."""

    def owner(method: str) -> type:
        return next((parent for parent in family.__mro__ if method in vars(parent)), Model)

    of_loss = owner("loss")
    if of_loss.__module__.startswith("jaxdpro.") and getattr(of_loss, "linear_indexes", False):
        for method in ("predict", "probabilities", "log_probabilities"):
            if not owner(method).__module__.startswith("jaxdpro."):
                raise InputError(
                    f"{family.__name__} overrides `{method}`, and would still be fitted by the "
                    f"`loss` of {of_loss.__name__.lstrip('_')}. Subclass Model or TreatmentModel."
                )


def has_levels(model: Model) -> bool:
    return model.outcome in ("binary", "levels", "ordered")


def has_distribution(model: Model) -> bool:
    return model.outcome in ("continuous", "count")


def sees_groups(model: Model) -> bool:
    return model._sees_groups


def sees_sample(model: Model) -> bool:
    return model._sees_sample


def has_hazards(model: Model) -> bool:
    return model._has_hazards


def projection_of(model: Model) -> ProjectionName:
    """A distribution's equations share one θ, and apart they would hide most departures."""
    return "joint" if has_distribution(model) else model.projection


def takes_any_columns(model: Model, columns: int, levels: int) -> bool:
    """Whether θ grows with x."""
    now, wider = (flatten(as_parameters(model.initial(d, levels))) for d in (columns, columns + 1))
    return wider.size > now.size


def name_of(model: Model) -> str:
    return repr(model).removesuffix("()")


def _is_setting(value: object) -> bool:
    if isinstance(value, Model):
        return is_built_in(value)
    if isinstance(value, dict | tuple):
        return all(map(_is_setting, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | None)


def is_built_in(model: Model) -> bool:
    """Whether the model is one of our families, holding no function or array of anyone's."""
    ours = type(model).__module__.startswith("jaxdpro.") and model.linear_indexes
    return ours and all(map(_is_setting, vars(model).values()))


def holds_users_code(value: object) -> bool:
    """Whether a model, or any part of one, is a class or a function of the user's."""
    if not (callable(value) or isinstance(value, Model)):
        return False
    if inspect.ismethod(value):  # a family may keep one of its own
        return not type(value.__self__).__module__.startswith("jaxdpro.")
    module = type(value).__module__
    if module.startswith("jaxdpro.adapters."):  # they are made from another library's numbers
        return False
    return not module.startswith("jaxdpro.") or any(map(holds_users_code, vars(value).values()))


# Numbers that are not whole are taken as a treatment's levels if there are no more than this.
_MOST_DOSES = 10


def families_for(levels: Sequence[object]) -> str:
    """Advice for an outcome that has these distinct values, which are too many for its model."""
    numbers = [float(level) for level in levels if isinstance(level, Real)]
    are_numbers = len(numbers) == len(levels)
    if are_numbers and min(numbers) >= 0 and max(numbers) <= 1:
        return "For a proportion, use FractionalLogit."
    are_whole = all(number.is_integer() for number in numbers)
    if len(levels) <= (_limits.TREATMENT_LEVELS if are_whole else _MOST_DOSES):
        return "Use MultinomialLogit or OrderedLogit, or recode the treatment."
    if not are_numbers:
        return "Merge some of the levels."
    if are_whole and min(numbers) >= 0:
        return "For a count, use Poisson; for a continuous treatment, Linear or MeanVariance."
    return "For a continuous one use Linear or MeanVariance; for a share of 1, FractionalLogit."
