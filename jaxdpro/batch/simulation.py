"""Study the test's size or power by simulation."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxdpro import _limits
from jaxdpro._errors import check_count, warn
from jaxdpro.batch.checkpoint import Checkpoint
from jaxdpro.batch.cluster import on_cluster
from jaxdpro.batch.plan import read_settings
from jaxdpro.batch.program import Rows
from jaxdpro.batch.results import BatchResult
from jaxdpro.batch.study import BLOCK, Study
from jaxdpro.core.machine import in_threads, threads
from jaxdpro.models.base import Model
from jaxdpro.report.progress import progress


def _verify(store: Checkpoint, study: Study) -> None:
    """Functions cannot be compared, but what they give can: run one stored block again."""
    first, stored = max(store.blocks, key=lambda block: min((block[1].statuses == 0).sum(), BLOCK))
    count = min(len(stored.statistics), BLOCK)
    again = study.run_block(first, count).statistics
    if not np.allclose(again, stored.statistics[:count], rtol=1e-4, atol=0, equal_nan=True):
        raise store.refusal("the model or `sample` now gives other results")


def simulate(
    model: Model,
    sample: Callable[[Array], Any],
    *,
    reps: int,
    seed: int = 0,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> BatchResult:
    """Draw `reps` data sets, and fit and test the model on each.

    Replication r tests `sample(jax.random.fold_in(jax.random.key(seed), r))`, drawn in float64,
    with bootstrap seed `seed`. It does not depend on `reps`, the devices or the cluster.

    Args:
        model: any model.
        sample: `sample(key)` returns `(y, x)`, or `(y, x, extras)` with a dict that may hold
            "weights", "clusters" and "condition_on". A pure JAX function is jitted.
        reps: the number of replications.
        seed: fixes the data and the draws.
        client: a `dask.distributed.Client` to run on.
        checkpoint: a file that keeps finished replications, from which a later call resumes.
        **options: as for `spec_test_batch`.
    """
    check_count("reps", reps, 1, _limits.REPLICATIONS)
    settings = read_settings(model, {**options, "seed": seed})
    study = Study(settings, sample)
    shown = settings.options.in_force()
    rows = Rows(np.empty(reps), np.empty(reps), np.full(reps, -1), np.zeros(reps, int))

    def record(first: int, block: Rows) -> None:
        for whole, part in zip(rows, block, strict=True):
            whole[first : first + len(part)] = part[: max(reps - first, 0)]

    store = None if checkpoint is None else Checkpoint(checkpoint, {**study.plan.facts, **shown})
    if store and store.blocks:
        _verify(store, study)
        for stored in store.blocks:
            record(*stored)
    pending = [
        (first, min(study.block, reps - first))
        for first in range(0, reps, study.block)
        if (rows.statuses[first : first + study.block] < 0).any()
    ]
    if client is None:
        finished = in_threads(lambda block: (block[0], study.run_block(*block)), pending, threads())
    else:
        finished = on_cluster(client, settings, sample, pending)
    with progress("Replications") as advance:
        advance(float(np.mean(rows.statuses >= 0)))
        for first, block in finished:
            record(first, block)
            if store:
                store.add(first, block)
            advance(len(block.pvalues) / reps)
    result = BatchResult(rows, study.plan.facts, shown)
    warn(result._notes)
    return result
