"""The multiplier bootstrap: perturb the residuals, project them, and apply the kernels.

The observed statistic is column 0 of the same computation, with every multiplier 1. Columns 1 to
3 are left unprojected, to show how large wᵀKw is before the scores are taken out. The draws proper
start at column `FIRST_DRAW`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdpro._options import Multipliers
from jaxdpro.core.multipliers import multipliers
from jaxdpro.core.process import Process, coordinates_of, projected_residuals
from jaxdpro.runtime.arrays import AnyArray, column_sums

FIRST_DRAW = 4


class QuadraticForms(NamedTuple):
    """What is kept of each column w of projected residuals.

    Attributes:
        values: wᵀKw for each kernel.
        row_norms: Σᵢ wᵢ².
        cluster_norms: the same after summing within clusters.
    """

    values: Float[AnyArray, "equations statistics columns"]
    row_norms: Float[AnyArray, "equations columns"]
    cluster_norms: Float[AnyArray, "equations columns"]


def unit_multipliers(
    key: PRNGKeyArray, kind: Multipliers, units: AnyArray, start: Array, count: int, dtype: Any
) -> Float[Array, "n count"]:
    drawn = multipliers(key, kind, units, start, count, dtype)
    return jnp.where(start + jnp.arange(count) == 0, 1, drawn)


def is_projected(column: AnyArray) -> AnyArray:
    return (column == 0) | (column >= FIRST_DRAW)


def bootstrap_columns(
    key: PRNGKeyArray,
    kind: Multipliers,
    process: Process,
    kernels: Callable[[Array], Array],
    start: Array,
    count: int,
) -> QuadraticForms:
    """Columns `start` to `start + count`, all at once; the equations share their multipliers."""
    drawn = unit_multipliers(key, kind, process.units, start, count, process.residuals.dtype)

    def of_equation(parts: tuple[Array, Array, Array]) -> QuadraticForms:
        w = totals = projected_residuals(*parts, drawn)
        if process.clusters is not None:
            totals = jax.ops.segment_sum(w, process.clusters, len(w))
        return QuadraticForms(kernels(w), column_sums(w**2), column_sums(totals**2))

    coordinates = coordinates_of(process, drawn) * is_projected(start + jnp.arange(count))
    return jax.lax.map(of_equation, (process.residuals, process.directions, coordinates))
