"""One test for each of many data sets: those that are given, or those that a study simulates."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count, warn
from jaxdpro._options import TestName
from jaxdpro.batch.checkpoint import Checkpoint, implied_options
from jaxdpro.batch.plan import Plan
from jaxdpro.batch.program import Records, Stack
from jaxdpro.batch.results import BatchResult
from jaxdpro.batch.settings import read_settings
from jaxdpro.batch.stacks import read_stack
from jaxdpro.batch.study import HOW_TO_DRAW, Block, Study, on_cluster
from jaxdpro.fitting.checks.doubts import Doubt
from jaxdpro.models.base import Model, has_levels
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.machine import in_threads, progress, threads

_BEGUN_EARLIER = (
    "The checkpoint was begun by an earlier release, so the study went on with oblique=False. On "
    "these data that rejects true models too often. For today's default, choose another path."
)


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
    groups: Any = None,
    strata: Any = None,
    absorb: Any = None,
    endogenous: Any = None,
    instruments: Any = None,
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
        groups: (data sets, rows), for a `GroupMoments`.
        strata: (data sets, rows).
        absorb: (data sets, rows) or (data sets, rows, factors), the levels of the factors whose
            effects are absorbed, as after the bar of a formula.
        endogenous, instruments: (data sets, rows, columns), the two sides of a first stage for
            `Linear()`. x then holds the controls, and may have no columns.
        **options: those of the test; `optimizer`, `penalty`, `order`, `starts`, `fixed` and
            `serial` as in `fit`; `first_step=(model, y, x)`, with that step's data stacked like the
            rest; and `memory_budget`, the bytes that a chunk of data sets may take. By default it
            is 1 GB on a CPU, and half of an accelerator's free memory.

    Returns:
        A p-value and a statistic for each data set, and the rejection rates.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(4, 250, 3))
        >>> treated = np.random.default_rng(1).logistic(size=(4, 250)) < x.sum(2)
        >>> jd.spec_test_batch(jd.Logit(), treated, x, n_boot=199).pvalues.shape
        (4,)
    """
    first_data = None
    if isinstance(first_step := options.get("first_step"), tuple) and first_step:
        options["first_step"] = first_step[0]
        first_data = first_step[1:]
    settings = read_settings(model, {**options, "test": test})
    stack = Stack(
        y,
        x,
        weights,
        clusters,
        condition_on,
        groups,
        first_data,
        strata,
        absorb,
        endogenous,
        instruments,
    )
    stack, layout = read_stack(stack, has_levels(model))
    plan = Plan(settings, stack, layout)
    with progress("Tests") as advance:
        records = plan.run(stack, threads(), advance)
    result = BatchResult(records, plan.facts, settings.in_force(), plan.reasons)
    warn(result._notes)
    return result


def simulate(
    model: Model,
    sample: Callable[[Array], Any],
    *,
    reps: int,
    seed: int = 0,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    test: TestName = "spec_test",
    **options: Any,
) -> BatchResult:
    """Draw `reps` data sets, and fit and test the model on each.

    Replication r tests `sample(jax.random.fold_in(jax.random.key(seed), r))`, drawn in float64,
    with bootstrap seed `seed`. It does not depend on `reps`, the devices or the cluster.

    Args:
        model: any model.
        sample: `sample(key)` returns `(y, x)`, or `(y, x, extras)` with a dict that may hold
            "weights", "clusters", "condition_on", "groups", "strata", "absorb", "endogenous",
            "instruments", and as "first_step" that step's
            `(y, x)`. A pure JAX function is jitted. One that draws from a generator of its own, not
            from the key, is called in order on the host, and can use neither `client` nor
            `checkpoint`.
        reps: the number of replications.
        seed: fixes the data and the draws.
        client: a `dask.distributed.Client` to run on.
        checkpoint: a file that keeps finished replications, from which a later call resumes.
        test: "spec_test", "link_test" or "diagnose".
        **options: as for `spec_test_batch`, but `first_step` is that step's model alone.

    Returns:
        A p-value and a statistic for each replication, and the rejection rates.

    Example:
        >>> jd.simulate(jd.Logit(), sample, reps=8, n_boot=199).pvalues.shape
        (8,)
    """
    check_count("reps", reps, 1, _limits.REPLICATIONS)
    implied = {} if checkpoint is None else implied_options(checkpoint)
    implied = {
        name: value
        for name, value in implied.items()
        if options.get(name) is None and (name == "oblique" or test == "diagnose")
    }
    settings = read_settings(model, {**options, **implied, "seed": seed, "test": test})
    study = Study(settings, sample, stored=checkpoint is not None)
    shown = settings.in_force()
    if not study.repeatable and (client is not None or checkpoint is not None):
        raise InputError(
            "`sample` does not draw from its key, so workers, or a resumed study, could repeat the "
            f"same data sets. {HOW_TO_DRAW}"
        )
    rows = Records(
        np.full(reps, np.nan), np.full(reps, np.nan), np.full(reps, -1), np.zeros(reps, int)
    )

    def record(block: Block) -> None:
        first = block.first
        for whole, part in zip(rows, block.records, strict=True):
            np.asarray(whole)[first : first + len(part)] = part[: max(reps - first, 0)]

    store = None if checkpoint is None else Checkpoint(checkpoint, {**study.plan.facts, **shown})
    if store:
        store.verify(study)
        for stored in store.blocks:
            record(stored)
    pending = [
        (first, min(study.block, reps - first))
        for first in range(0, reps, study.block)
        if (rows.statuses[first : first + study.block] < 0).any()
    ]
    if client is None:
        workers = threads() if study.repeatable else 1
        finished = in_threads(lambda block: study.run_block(*block), pending, workers)
    else:
        finished = on_cluster(client, study, pending)
    with progress("Replications") as advance:
        advance(float(np.mean(rows.statuses >= 0)))
        for block in finished:
            record(block)
            if store:
                store.add(block)
            advance(len(block.records.pvalues) / reps)
    if missing := int((rows.statuses < 0).sum()):
        raise RuntimeError(f"{missing:,} replications were not computed.")
    if "oblique" in implied and (rows.doubts & Doubt.NEEDS_OBLIQUE.value).any():
        warn([_BEGUN_EARLIER])
    result = BatchResult(rows, study.plan.facts, shown, study.plan.reasons)
    warn(result._notes)
    return result
