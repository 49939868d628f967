"""Fit, scores, kernel and bootstrap as one program, vmapped over data sets and sharded."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxdpro.core.bootstrap import traced_tally
from jaxdpro.core.forms import Forms, matrix_form
from jaxdpro.core.kernels import Kernel
from jaxdpro.core.machine import across_devices
from jaxdpro.core.points import centred
from jaxdpro.core.runtime import tuned_jit
from jaxdpro.core.statistic import bootstrap_outcome, noise_floor
from jaxdpro.core.tiling import traced_kernel_matrix
from jaxdpro.fitting import checks
from jaxdpro.fitting.estimate import Estimate, Status, estimate, weakly_identified
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Sample
from jaxdpro.inference.conditioning import fitted_points
from jaxdpro.inference.marks import Selection, make_marks
from jaxdpro.models.base import Model


class Doubt(enum.IntFlag):
    """Reasons to distrust a p-value that was computed."""

    RARE_LEVEL = 1
    FEW_CLUSTERS = 2
    WEAKLY_IDENTIFIED = 4


class Stack(NamedTuple):
    """Data sets on a leading axis. All but y and x may be None."""

    y: Any
    x: Any
    weights: Any = None
    clusters: Any = None
    condition_on: Any = None


class Rows(NamedTuple):
    """One entry for each data set."""

    pvalues: Any
    statistics: Any
    statuses: Any
    doubts: Any


@dataclasses.dataclass(frozen=True)
class Static:
    """What the program is compiled for."""

    model: Model
    optimizer: Any
    kernel: Kernel
    on_fitted: bool
    n_boot: int
    standardize: bool
    calibrate: bool
    equalize: bool
    multipliers: str
    precision: str


class Shared(NamedTuple):
    """What all data sets have in common."""

    seed: Any
    init: PyTree
    penalty: Penalty
    selection: Selection


def _doubts(model: Model, fitted: Estimate, weights: Array, data: Stack) -> Array:
    doubts = jnp.array(0)
    if model._discrete:
        counts = (weights > 0) @ jax.nn.one_hot(data.y, model._levels)
        doubts += (counts.min() < checks.FEW_ROWS) * Doubt.RARE_LEVEL.value
    if data.clusters is not None:
        totals = jax.ops.segment_sum(weights, data.clusters, len(weights))
        fewest = checks.fewest_units(fitted.equations.scores.shape[-1])
        doubts += (checks.effective_count(totals) < fewest) * Doubt.FEW_CLUSTERS.value
    if fitted.equations.strength is not None:
        doubts += weakly_identified(fitted.equations.strength) * Doubt.WEAKLY_IDENTIFIED.value
    return doubts


def _one_test(static: Static, shared: Shared, data: Stack) -> Rows:
    model, weighted = static.model, data.weights is not None
    weights = data.weights if weighted else jnp.ones(len(data.x))
    present = weights > 0
    weights = weights * present.sum() / weights.sum()
    sample = Sample(data.y, data.x, weights)
    fitted = estimate(model, shared.init, sample, shared.penalty, static.optimizer, False)
    equations = jax.tree.map(jnp.nan_to_num, fitted.equations)
    marks = make_marks(equations, shared.selection.mix, weights, data.clusters, weighted)

    values = data.x if data.condition_on is None else data.condition_on
    if static.on_fitted:
        values = fitted_points(fitted.fitted, model._discrete)
    points = centred(values, present, static.standardize).astype(static.precision)
    matrix = traced_kernel_matrix(static.kernel, points, present.astype(points.dtype))
    key, forms = jax.random.key(shared.seed), Forms((matrix_form(matrix),))
    outcome = bootstrap_outcome(
        lambda marks, columns: traced_tally(key, static.multipliers, marks, forms, columns),
        marks,
        weights,
        shared.selection.weights(data.y, weights),
        n_boot=static.n_boot,
        calibrate=static.calibrate,
        equalize=static.equalize,
        noise=noise_floor(points.dtype),
    )
    empty = ~(outcome.informative[0] & (points != 0).any())
    status = jnp.where(fitted.status > 0, fitted.status, empty * Status.NOTHING_TO_TEST.value)
    pvalue, statistic = (
        jnp.where(status > 0, jnp.nan, value[0]) for value in (outcome.pvalues, outcome.statistics)
    )
    return Rows(pvalue, statistic, status, _doubts(model, fitted, weights, data))


def run_stack(static: Static, shared: Shared, stack: Stack) -> Rows:
    def on_device(own: Stack, shared: Shared) -> Rows:
        return jax.vmap(lambda data: _one_test(static, shared, data))(own)

    return across_devices(on_device)(stack, shared)


compiled_stack = tuned_jit(run_stack, static=("static",), one_core=True)
