"""What a bootstrap computes for the data and for each draw, however its work is cut up."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxdpro.core.absorption import scrambled
from jaxdpro.core.kernels.base import Kernel, QuadraticForm
from jaxdpro.core.projection import Process, ScoreProjection, linear_form
from jaxdpro.runtime.arrays import AnyArray, column_sums, product, ratio


class Computation(NamedTuple):
    """Which computation ran, and how finely."""

    name: Literal["exact", "approximate"]
    distinct_rows: int
    landmarks: int | None = None
    anchors: int | None = None
    half_spaces: int | None = None

    def __str__(self) -> str:
        if self.name == "exact":
            return f"exact, on {self.distinct_rows:,} distinct rows"
        sizes = {"half-spaces": self.half_spaces, "landmarks": self.landmarks}
        sizes |= {"anchors": self.anchors}
        parts = " and ".join(f"{size:,} {name}" for name, size in sizes.items() if size)
        return f"approximate, with {parts} for {self.distinct_rows:,} distinct rows"


class QuadraticForms(NamedTuple):
    """What is kept of each column w of projected residuals.

    Attributes:
        values: wᵀKw for each statistic.
        lengths: Σᵢ wᵢ², and then the sum of w's squared totals in each of the process's dimensions.
    """

    values: Float[AnyArray, "equations statistics columns"]
    lengths: Float[AnyArray, "equations lengths columns"]


class Bootstrapped(NamedTuple):
    """The `quadratic_forms` of the data and of their draws.

    Attributes:
        observed: one column, whose multipliers are all 1.
        unprojected: a few draws of V∘e itself, which show how large wᵀKw is before the projection.
        drawn: a column for each draw.
    """

    observed: QuadraticForms
    unprojected: QuadraticForms
    drawn: QuadraticForms


class Bootstrap(Protocol):
    """Kernels that are ready to be used, in some `precision`, with a source of multipliers."""

    precision: DTypeLike
    computation: Computation | None

    def __call__(self, process: Process, n_boot: int, centred: bool = True) -> Bootstrapped:
        """Evaluate `quadratic_forms`. The residuals are `centred` unless they are a probe's."""


# How the work is cut up. It makes the kernels ready for the points that are conditioned on, each
# of which occurs so many times.
Execution = Callable[[Sequence[Kernel], Any, AnyArray], Bootstrap]


def quadratic_forms(
    process: Process, kernel: QuadraticForm, multipliers: Array, projected: AnyArray
) -> QuadraticForms:
    """wᵀKw and the lengths of w = M (V∘e + G Σᵢ Vᵢψᵢ), for each column V of the multipliers.

    A column that is not `projected` has w = V∘e, with e `scrambled` if effects are absorbed.
    """
    e, _, projection, dependence, counts, dimensions = process

    def forms_of(residuals: Float[Array, " n"], w: Float[Array, "n draws"]) -> QuadraticForms:
        squares: AnyArray = w**2
        if dependence.repeats is not None:  # a row's copies vary around their mean multiplier
            squares += (residuals**2 * (dependence.repeats > 1))[:, None] * (1 - multipliers**2)
        if counts is not None:
            squares = ratio(squares, counts[:, None])
        of_totals = (column_sums(dimension.totals(w) ** 2) for dimension in dimensions)
        return QuadraticForms(kernel(w), jnp.stack([column_sums(squares), *of_totals]))

    is_low_rank = isinstance(projection, ScoreProjection)
    absorbs = isinstance(projection, ScoreProjection) and projection.demeaning is not None
    if absorbs or not is_low_rank or process.is_profiled:
        unprojected = (scrambled(e) if absorbs else e)[..., None] * multipliers
        w = jnp.where(projected, process.of(multipliers), unprojected)
        return jax.lax.map(lambda own: forms_of(*own), (e, w))

    # Multiplied out, the same w needs one product with V and only one equation's draws at a time.
    def of_equation(parts: tuple[Array, Array, Array]) -> QuadraticForms:
        residuals, directions, coordinates = parts
        w = residuals[:, None] * multipliers - product(directions, coordinates)
        return forms_of(residuals, w)

    _, directions, loadings, _ = linear_form(process)
    return jax.lax.map(of_equation, (e, directions, product(loadings.mT, multipliers) * projected))
