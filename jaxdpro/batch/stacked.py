"""One test for each of many data sets of the same shape."""

from typing import Any

from jaxdpro._errors import warn
from jaxdpro._options import TestName
from jaxdpro.batch.plan import Plan, read_settings
from jaxdpro.batch.program import Stack
from jaxdpro.batch.results import BatchResult
from jaxdpro.batch.stacks import read_stack
from jaxdpro.models.base import Model
from jaxdpro.models.contract import has_levels
from jaxdpro.report.progress import progress
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.machine import threads


@float64_scope()
def spec_test_batch(
    model: Model,
    y: Any,
    x: Any,
    *,
    weights: Any = None,
    clusters: Any = None,
    condition_on: Any = None,
    test: TestName = "spec_test",
    **options: Any,
) -> BatchResult:
    """Fit and test each data set, vmapped and jitted, over all local devices.

    Entry r is `spec_test(fit(model, y=y[r], x=x[r]), seed=seed)`. A fit that fails is flagged, and
    neither stops the batch nor enters the rejection rate.

    Args:
        model: any model.
        y: (data sets, rows), or for `Moments` a pytree of arrays with those leading axes.
        x: (data sets, rows, columns), or a pytree of arrays with those two leading axes.
        weights: (data sets, rows).
        clusters: (data sets, rows).
        condition_on: (data sets, rows, variables); x by default.
        test: "spec_test", "link_test" or "diagnose". A diagnosis gives its overall p-value, and as
            its statistic that of `spec_test`.
        **options: those of the test; `optimizer`, `penalty` and `order` as in `fit`; and
            `memory_budget`, the bytes that a chunk of data sets may take. By default it is 1 GB on
            a CPU, and half of an accelerator's free memory.

    Returns:
        A p-value and a statistic for each data set, and the rejection rates.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(4, 250, 3))
        >>> treated = np.random.default_rng(1).logistic(size=(4, 250)) < x.sum(2)
        >>> jd.spec_test_batch(jd.Logit(), treated, x, n_boot=199).pvalues.shape
        (4,)
    """
    settings = read_settings(model, {**options, "test": test})
    stack, layout = read_stack(Stack(y, x, weights, clusters, condition_on), has_levels(model))
    plan = Plan(settings, stack, layout)
    with progress("Tests") as advance:
        records = plan.run(stack, threads(), advance)
    result = BatchResult(records, plan.facts, settings.in_force(), plan.reasons)
    warn(result._notes)
    return result
