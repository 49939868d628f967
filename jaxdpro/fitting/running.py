"""Run one fit's program: on wider columns if it is small, and from a subsample if it is long."""

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from jaxdpro.core.equations import sampling_of
from jaxdpro.fitting.doubts import find_doubts
from jaxdpro.fitting.estimate import Estimate, estimate
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Sample
from jaxdpro.fitting.widening import widening_of
from jaxdpro.models.bound import Binding
from jaxdpro.report.progress import waiting
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.machine import awaited

_estimate = tuned_jit(estimate, static=("model", "optimizer", "given", "near"), runs_once=True)

# From this many rows, a pilot saves more than its own program takes to compile.
_PILOT_FROM, _PILOT_ROWS = 2**21, 2**16


def _pilot(binding: Binding, sample: Sample, penalty: Penalty) -> PyTree:
    """θ on a subsample, or None if there is any doubt about it."""
    chosen = np.random.default_rng(0).integers(len(sample.x), size=_PILOT_ROWS)
    some = jax.tree.map(lambda leaf: leaf[chosen], sample)
    found = solved(binding, some, penalty, None, None)
    sampling = sampling_of(np.ones(_PILOT_ROWS), some.weights, None)
    if found.status or find_doubts(binding.model, found, some.y, some.x, sampling).flags:
        return None
    return found.theta


def solved(
    binding: Binding,
    sample: Sample,
    penalty: Penalty,
    optimizer: optax.GradientTransformation | None,
    theta: PyTree,
) -> Estimate:
    """The estimate, on the host. If `theta` is given, it is only evaluated."""
    given, start = theta is not None, theta
    # A user's own model may have several optima, and its `init` chooses among them.
    if len(sample.x) >= _PILOT_FROM and binding.model.linear_indexes and not given:
        start = _pilot(binding, sample, penalty)
    wider = widening_of(binding, len(sample.x), penalty, optimizer)
    arguments = wider.arguments(binding.init if start is None else start, sample, penalty)
    with waiting("Fitting") as tick:
        found = _estimate(wider.model, *arguments, optimizer, given, start is not None)
        return wider.narrowed(awaited(found, tick))
