"""One test for each of many data sets: those that are given, or those that a study simulates."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count, warn
from jaxdpro._options import TestName
from jaxdpro.batch.checkpoint import Checkpoint
from jaxdpro.batch.plan import Plan
from jaxdpro.batch.records import NOT_RUN, Records
from jaxdpro.batch.results import BatchResult
from jaxdpro.batch.rivals import RivalFunctions
from jaxdpro.batch.settings import read_settings
from jaxdpro.batch.study import HOW_TO_DRAW, Study, in_this_process, on_cluster
from jaxdpro.models.base import Model, has_levels
from jaxdpro.pure.arrays import Arrays, read_arrays
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.machine import progress
from jaxdpro.runtime.tracing import with_values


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
    offset: Any = None,
    counts: Any = None,
    time: Any = None,
    location: Any = None,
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
        clusters: (data sets, rows), or (data sets, rows, dimensions).
        condition_on: (data sets, rows, variables); x by default.
        test: "spec_test", "link_test" or "diagnose". A diagnosis gives its overall p-value, and as
            its statistic that of `spec_test`.
        groups: (data sets, rows), for a `GroupMoments`.
        strata: (data sets, rows).
        absorb: (data sets, rows) or (data sets, rows, factors), the levels of the factors whose
            effects are absorbed, as after the bar of a formula.
        endogenous, instruments: (data sets, rows, columns), the two sides of a first stage for
            `Linear()`. x then holds the controls, and may have no columns.
        offset: (data sets, rows), for a built-in family's index, as `offset(...)` in a formula.
        counts: (data sets, rows), how many equal rows each stands for.
        time: (data sets, rows), each row's period for `serial`, as a number.
        location: (data sets, rows, coordinates), with the options `reach` and `latlon` of `fit`.
        **options: those of the test; `optimizer`, `penalty`, `order`, `starts`, `fixed`, `theta`
            and `serial` as in `fit`; `first_step=(model, y, x)`, with that step's data stacked like
            the rest; `rivals` as in `simulate`; and `memory_budget`, the bytes that the data sets
            under way may take. By default that is up to half of the host's or the device's memory.

    Returns:
        Each data set's p-value, statistic and estimates, and the rejection rates.

    Example:
        >>> generator = np.random.default_rng(0)
        >>> x = generator.normal(size=(4, 250, 3))  # four data sets
        >>> treated = generator.logistic(size=(4, 250)) < x.sum(2)
        >>> jd.spec_test_batch(jd.Logit(), treated, x, n_boot=199).pvalues.round(3).tolist()
        [0.97, 0.725, 0.055, 0.48]
    """
    first_data = None
    first_step = options.get("first_step")
    if isinstance(first_step, tuple) and first_step:
        options["first_step"] = first_step[0]
        first_data = first_step[1:]
    settings = read_settings(model, {**options, "test": test})
    stack = Arrays(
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
        offset,
        counts,
        time,
        location,
    )
    with_values(stack)
    stack, layout = read_arrays(stack, has_levels(model), axes=2)
    plan = Plan(settings, stack, layout)
    with progress("Tests") as advance:
        records = plan.run(stack, len(stack.x), workers=plan.sizing.workers, advance=advance)
    result = BatchResult(records, plan.facts, settings.in_force(), plan.reasons, plan.parameters)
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
    rivals: RivalFunctions | None = None,
    **options: Any,
) -> BatchResult:
    """Draw `reps` data sets, and fit and test the model on each.

    Replication r tests `sample(jax.random.fold_in(jax.random.key(seed), r))`, drawn in float64,
    with bootstrap seed `seed`. It does not depend on `reps`, the devices or the cluster.

    Args:
        model: any model.
        sample: `sample(key)` returns `(y, x)`, or `(y, x, extras)` with a dict that may hold
            "weights", "clusters", "condition_on", "groups", "strata", "absorb", "endogenous",
            "instruments", "offset", "counts", "time", "location", and as "first_step" that step's
            `(y, x)`. A pure JAX function is jitted. One that draws from a generator of its own, not
            from the key, is called in order on the host, and can use neither `client` nor
            `checkpoint`.
        reps: the number of replications.
        seed: fixes the data and the draws.
        client: a `dask.distributed.Client` to run on.
        checkpoint: a file that keeps finished replications, from which a later call resumes.
        test: "spec_test", "link_test" or "diagnose".
        rivals: other tests, by name, to run on the same data sets. Each is a pure JAX function
            `rival(key, y, x, theta)` that returns a p-value. It gets a key of its own, and the
            model's estimate as `Fit.theta` has it. A further argument that is named after one of
            the extras, such as `clusters`, gets that array.
        **options: as for `spec_test_batch`, but `first_step` is that step's model alone.

    Returns:
        Each replication's p-value, statistic and estimates, and the rejection rates.

    Example:
        >>> study = jd.simulate(jd.Logit(), sample, reps=64, n_boot=199)
        >>> round(study.rejection_rate(0.05), 2)  # the model is right, so this is the size
        0.02
    """
    given = {**options, "seed": seed, "test": test, "rivals": rivals}
    result = Simulation(model, sample, reps, client, checkpoint, given).run()
    warn(result._notes)
    return result


class Simulation:
    """A study whose arguments have been checked on its first data sets, and which is yet to run."""

    def __init__(
        self,
        model: Model,
        sample: Callable[[Array], Any],
        reps: int,
        client: Any,
        checkpoint: str | os.PathLike[str] | None,
        options: Mapping[str, Any],
    ) -> None:
        check_count("reps", reps, 1, _limits.REPLICATIONS)
        settings = read_settings(model, options)
        self.study = Study(settings, sample, reps, stored=checkpoint is not None)
        if not self.study.repeatable and (client is not None or checkpoint is not None):
            raise InputError(
                "`sample` does not draw from its key, so workers, or a resumed study, could repeat "
                f"the same data sets. {HOW_TO_DRAW}"
            )
        self._options = settings.in_force()
        self._client = client
        self._checkpoint = checkpoint

    def run(self, label: str = "Replications") -> BatchResult:
        study = self.study
        plan = study.plan
        reps = study.reps
        run = in_this_process(study) if self._client is None else on_cluster(self._client, study)
        (size,) = run(Study.block_size, [()])
        rows = Records.blank(reps, len(plan.parameters.names), len(plan.facts.get("rivals", ())))
        store = None
        if self._checkpoint is not None:
            store = Checkpoint(self._checkpoint, plan, self._options)
            store.verify(run)
            for first, records, _ in store.blocks:
                rows.fill(first, records)
        pending = [
            (first, min(size, reps - first), size)
            for first in range(0, reps, size)
            if (rows.statuses[first : first + size] == NOT_RUN).any()
        ]
        with progress(label) as advance:
            advance(float(np.mean(rows.statuses != NOT_RUN)))
            for block in run(Study.run_block, pending):
                rows.fill(block.first, block.records)
                if store:
                    store.add(block)
                advance(len(block.records.pvalues) / reps)
        missing = int((rows.statuses == NOT_RUN).sum())
        if missing:
            raise RuntimeError(f"{missing:,} replications were not computed.")
        return BatchResult(rows, plan.facts, self._options, plan.reasons, plan.parameters)
