"""One test for each of many data sets of the same shape."""

from typing import Any

from jaxdpro._errors import warn
from jaxdpro.batch.plan import Plan, read_settings, read_stack
from jaxdpro.batch.program import Stack
from jaxdpro.batch.results import BatchResult
from jaxdpro.core.machine import threads
from jaxdpro.core.runtime import float64_scope
from jaxdpro.models.base import Model
from jaxdpro.report.progress import progress


@float64_scope()
def spec_test_batch(
    model: Model,
    y: Any,
    x: Any,
    *,
    weights: Any = None,
    clusters: Any = None,
    condition_on: Any = None,
    **options: Any,
) -> BatchResult:
    """Fit and test each data set, in one jitted program over all local devices.

    Entry r is `spec_test(fit(model, y=y[r], x=x[r]), seed=seed)`. A fit that fails is flagged, and
    neither stops the batch nor enters the rejection rate.

    Args:
        model: any model.
        y: (data sets, rows), or for `Moments` a pytree of arrays with those leading axes.
        x: (data sets, rows, columns).
        weights: (data sets, rows).
        clusters: (data sets, rows).
        condition_on: (data sets, rows, variables); x by default.
        **options: those of `spec_test`; `optimizer`, `penalty` and `order` as in `fit`; and
            `memory_budget`, the bytes that a chunk of data sets may take (1 GB by default).
    """
    settings = read_settings(model, options)
    stack = read_stack(model, Stack(y, x, weights, clusters, condition_on))
    plan = Plan(settings, stack)
    with progress("Tests") as advance:
        result = BatchResult(
            plan.run(stack, threads(), advance), plan.facts, settings.options.in_force()
        )
    warn(result._notes)
    return result
