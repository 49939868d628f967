"""Check stacked data once, then run them through the program in chunks of one fixed shape."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdpro._errors import REASONS, InputError, Status, reasons_with
from jaxdpro.batch.estimates import parameter_layout, shown_template
from jaxdpro.batch.program import Programs, compiled_steps, first_steps_arrays, run_stack
from jaxdpro.batch.records import Records, joined
from jaxdpro.batch.rivals import rival_pvalues, traced_rivals
from jaxdpro.batch.settings import FIRST_STEP_OF_A_BATCH, Settings, check_test, programs_for
from jaxdpro.batch.sizing import Sizing, bytes_of_a_test, is_brief
from jaxdpro.data.outcomes import Level, encode_levels, no_order
from jaxdpro.fitting.checks.doubts import Doubt, refuse_too_few_rows
from jaxdpro.fitting.setup import Choices
from jaxdpro.fitting.starts import Start, rescued
from jaxdpro.inference.asking import check_conditioning
from jaxdpro.models.base import Model, has_levels, require_model, sees_groups
from jaxdpro.models.families.panels import Roles
from jaxdpro.models.groups import Buckets
from jaxdpro.models.pytrees import Layout
from jaxdpro.pure.arrays import (
    Arrangement,
    Arrays,
    Coding,
    coded,
    data_of,
    group_codes,
    in_use,
    is_numeric,
    roles_of,
    rows_and_units,
    usable,
)
from jaxdpro.pure.steps import FitStep, arranged, step_for
from jaxdpro.runtime.arrays import AnyArray, namespace_of, where_chosen, where_needed
from jaxdpro.runtime.checking import statuses
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.devices import device_count
from jaxdpro.runtime.machine import Advance, halving, in_threads


def _levels_in(
    model: Model, y: Any, good: np.ndarray, order: Sequence[Level] | None
) -> tuple[tuple[Any, ...], bool]:
    """A treatment's levels in the `good` data sets, and whether they have an order."""
    if not has_levels(model):
        return (), True
    _, levels, has_order, _ = encode_levels(pd.Series(pd.unique(y[good].ravel())), "y", order)
    if model.outcome == "ordered" and not has_order:
        raise no_order("y", levels, repr(model))
    return levels, has_order


def _first_steps_levels(model: Model | None, probe: Arrays, good: np.ndarray) -> tuple[Any, ...]:
    """The levels of a first step's outcome. It refuses a step without data, or data without one."""
    if (model is None) != (probe.first_step is None):
        raise InputError(FIRST_STEP_OF_A_BATCH)
    if model is None or probe.first_step is None:
        return ()
    if sees_groups(require_model(model)):
        raise InputError("In a batch, a first step cannot be a GroupMoments. Loop over `fit`.")
    return _levels_in(model, probe.first_step[0], good, None)[0]


def _one(stack: Arrays, place: Any) -> Arrays:
    return jax.tree.map(operator.itemgetter(place), stack)


def _buckets_for(sets: list[Arrays], arrangement: Arrangement, is_study: bool) -> Buckets:
    """Room for these data sets' groups. A study's later ones may keep units that these dropped."""
    codes = []
    for arrays in sets:
        with statuses():  # one that cannot be used will fail in its turn
            present, units = rows_and_units(arrays, arrangement.limits)
        codes.append(group_codes(present, units))
        if is_study and arrays.absorb is not None:
            codes.append(group_codes(in_use(arrays), units))
    return Buckets.covering(codes, is_study)


def _first_usable(stack: Arrays, good: np.ndarray, arrangement: Arrangement) -> int:
    """The first good data set whose labels can be used. If none can, the batch is refused."""
    objections = []
    for place in np.flatnonzero(good).tolist():
        try:
            data_of(_one(stack, place), arrangement)
        except InputError as error:
            objections.append(error)
        else:
            return place
    raise objections[0]


def _first_step_for(
    settings: Settings, first: Arrays, levels: Sequence[Any], periods: int | None
) -> FitStep | None:
    if settings.first_step is None:
        return None
    arrays = first_steps_arrays(first)
    arrangement = Arrangement(Roles(arrays.x.shape[1]), settings.extent, periods=periods)
    return step_for(settings.first_step, arrays, arrangement, levels, None, Choices())[0]


def _bytes_needed(programs: Programs, n: int) -> float:
    """The memory of one data set's test. One that is run in turn asks for its own."""
    model = programs.fit.step.model
    count = max(model.levels, len(model.equation_names))
    scores = len(model.held) * count
    if programs.in_turn is not None:
        return bytes_of_a_test(n, 0, count, scores, 0, 1)
    outlines = programs.draws.outlines
    n_boot = programs.draws.options.n_boot
    features = sum(outline.features for outline in outlines)
    needed = bytes_of_a_test(n, programs.matrices, count, scores, features, n_boot)
    return needed + sum(outline.draws_bytes(n_boot) for outline in outlines)


def _has(found: Records, doubt: Doubt) -> np.ndarray:
    return (np.asarray(found.doubts) & doubt.value) > 0


def _screened(
    stack: Arrays, picks: AnyArray, stand_in: Arrays, coding: Coding
) -> tuple[Arrays, Arrays, Any]:
    """Some data sets, as given and as `coded`; and which can be used.

    A good one stands in for each that has bad data.
    """
    chunk = _one(stack, picks)
    good = coded(chunk, coding)[1]
    chunk = where_chosen(good, chunk, stand_in)
    return chunk, coded(chunk, coding)[0], good


_screened_on_device = tuned_jit(_screened, static=("coding",), quick_compile=True, optimize=False)


def _for_rivals(given: Arrays, values: Arrays) -> Arrays:
    """The arrays as they were given. A program cannot take text, so levels come as their codes."""
    return given if all(map(is_numeric, jax.tree.leaves(given.y))) else given._replace(y=values.y)


class Plan:
    """The program's arguments for data like those of `probe`. A cluster's workers get it whole.

    What depends on the machine is left out of that, and each finds it for itself.
    """

    def __init__(
        self, settings: Settings, probe: Arrays, layout: Layout | None = None, reps: int = 0
    ) -> None:
        """The `probe` is all the data sets, or else the first of a study of up to `reps`."""
        good = usable(probe)
        if not good.any():
            raise InputError(f"No data set can be used. {REASONS[Status.BAD_DATA]}")
        check_test(settings.test, probe._asdict())
        check_conditioning(
            settings.options.kernel, probe.condition_on, probe.endogenous is not None
        )
        levels, has_order = _levels_in(settings.model, probe.y, good, settings.order)
        self._coding = Coding(levels, _first_steps_levels(settings.first_step, probe, good))
        roles = roles_of(probe)
        family, arrangement = arranged(settings.model, probe, roles, levels, settings.extent)
        values, good = coded(probe, self._coding)
        if sees_groups(family):
            sets = [_one(values, place) for place in np.flatnonzero(good)]
            arrangement = arrangement._replace(buckets=_buckets_for(sets, arrangement, reps > 0))
        place = _first_usable(values, good, arrangement)
        self._stand_in = _one(probe, [place])
        first = _one(values, place)

        earlier = _first_step_for(settings, first, self._coding.first_levels, arrangement.periods)
        choices = Choices(
            settings.optimizer,
            settings.penalty,
            settings.starts,
            settings.fixed,
            earlier and earlier.model.init,
            settings.theta,
        )
        step, estimation = step_for(family, first, arrangement, levels, layout, choices)
        model = step.model
        data = data_of(first, arrangement)
        n, d = first.x.shape
        refuse_too_few_rows(len(model.held), n if first.counts is None else int(first.counts.sum()))
        self.programs = programs_for(settings, step, earlier, first, levels, has_order)
        self._is_oblique_chosen = settings.options.oblique is not None
        on_host = sum(leaf.nbytes for leaf in jax.tree.leaves(self._stand_in))
        self._needs = (n, _bytes_needed(self.programs, n), on_host, settings.memory_budget)
        # A built-in family's program serves later batches too, so optimising it pays.
        self._optimize_fit = model.built_in or not is_brief(reps or len(probe.x), n)
        self.parameters = parameter_layout(model, data.sample(model), roles)
        given = _for_rivals(_one(probe, place), first)
        self._rivals = traced_rivals(
            settings.rivals or {}, given, layout, shown_template(model, roles)
        )
        self.reasons = reasons_with(model.fault_messages)
        gives_clusters = roles.factors and probe.clusters is probe.time is probe.location is None
        facts: dict[str, Any] = {
            "model": model.name,
            "rows": n,
            "columns": d - roles.offset,
            "offset": roles.offset or None,
            "penalty": estimation.penalty.name(n),
            "theta": None if settings.theta is None else "given",
            "serial": data.sampling.dependence.lag,
            "reach": data.sampling.dependence.reach,
            "absorbed factors": roles.factors or None,
            "clustered on": "the first absorbed factor" if gives_clusters else None,
            "first step": earlier and earlier.model.name,
            "starts": None if estimation.starts is None else len(estimation.starts) + 1,
            "fixed": [model.parameter_names[j] for j in model.fixed] or None,
            "thresholds": [model.parameter_names[j] for j in model.thresholds] or None,
            "rivals": [rival.name for rival in self._rivals] or None,
        }
        self.facts = {name: value for name, value in facts.items() if value is not None}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("sizing", "_steps")}

    @functools.cached_property
    def sizing(self) -> Sizing:
        return Sizing.of(*self._needs)

    @functools.cached_property
    def _steps(self) -> list[Callable[..., Any]]:
        return compiled_steps(self._optimize_fit)

    def chunk_of(self, stack: Arrays, picks: np.ndarray) -> tuple[Arrays, Arrays, np.ndarray]:
        """Some data sets, for any rivals and for the program; and which of them can be used.

        Those that were drawn on a device stay there.
        """
        screen = _screened if namespace_of(stack) is np else _screened_on_device
        given, values, good = screen(stack, picks, self._stand_in, self._coding)
        return _for_rivals(given, values), values, np.asarray(good)

    def _run_programs(self, programs: Programs, chunk: Arrays) -> Records:
        step = programs.fit.step

        def attempt(start: Start) -> Records:
            fit = programs.fit._replace(step=dataclasses.replace(step, start=start))
            return run_stack(programs._replace(fit=fit), chunk, self._steps)

        return rescued(attempt, step.start, lambda found: _has(found, Doubt.IDLE))

    def _as_each_needs(self, chunk: Arrays) -> Records:
        """As in a single test, each data set decides whether it is oblique, unless that is chosen.

        A program has one projection. The one that most of a chunk needed goes first in the next.
        """
        programs = self.programs
        found = self._run_programs(programs, chunk)
        if self._is_oblique_chosen:
            return found
        question = programs.asking.question
        differs = (_has(found, Doubt.NEEDS_OBLIQUE) != question.oblique) & (found.statuses == 0)
        question = dataclasses.replace(question, oblique=not question.oblique)
        other = programs._replace(asking=dataclasses.replace(programs.asking, question=question))
        if differs.mean() > 0.5:
            self.programs = other
        return where_needed(differs, lambda: self._run_programs(other, chunk), found)

    def _run_chunk(self, stack: Arrays, picks: np.ndarray, first: int) -> Records:
        """A data set with bad data is flagged, and a good one stands in."""
        given, chunk, good = self.chunk_of(stack, picks)
        found = self._as_each_needs(chunk)
        unknown = jax.tree.map(lambda _: np.nan, found)
        flagged = unknown._replace(statuses=int(Status.BAD_DATA), doubts=0)
        found = where_chosen(good, found, flagged)
        seed = self.programs.draws.seed
        rivals = rival_pvalues(self._rivals, seed, first + picks, given, np.asarray(found.thetas))
        return found._replace(rivals=rivals)

    def run(
        self,
        stack: Arrays,
        count: int,
        first: int = 0,
        *,
        workers: int = 1,
        advance: Advance = lambda share: None,
    ) -> Records:
        """The records of the stack's leading `count` data sets, which are numbered from `first`."""

        def of_range(start: int, stop: int, per_device: int) -> Records:
            """A chunk that had to be halved stays so for the rest of the batch."""
            if per_device < self.sizing.share_of(len(stack.x)):
                self.sizing = self.sizing._replace(per_device=per_device)
            size = per_device * device_count()
            picks = ((at + np.arange(size)) % count for at in range(start, stop, size))
            parts = [self._run_chunk(stack, some, first) for some in picks]
            return joined(parts).of(slice(stop - start))

        size = self.sizing.share_of(len(stack.x)) * device_count()

        def of_chunk(start: int) -> Records:
            attempt = functools.partial(of_range, start, min(start + size, count))
            return halving(attempt, self.sizing.share_of(len(stack.x)))

        parts = []
        for part in in_threads(of_chunk, range(0, count, size), workers):
            parts.append(part)
            advance(len(part.pvalues) / count)
        return joined(parts)
