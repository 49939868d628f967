"""Check stacked data once, then run them through the program in chunks of one fixed shape."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import REASONS, InputError, Status, reasons_with, warn
from jaxdpro._options import Options
from jaxdpro.batch.estimates import parameter_layout, shown_template
from jaxdpro.batch.program import (
    Programs,
    Records,
    Stack,
    compiled_steps,
    joined,
    run_stack,
    where_chosen,
)
from jaxdpro.batch.rivals import rival_pvalues, traced_rivals
from jaxdpro.batch.settings import (
    FIRST_STEP_OF_A_BATCH,
    Settings,
    check_test,
    programs_for,
    step_for,
)
from jaxdpro.batch.sizing import Sizing, bytes_of_a_test, is_brief
from jaxdpro.batch.stacks import (
    Coding,
    as_panels,
    coded,
    is_numeric,
    label_codes,
    roles_of,
    screened,
    sizes_of_strata,
    usable,
    with_sampling_units,
)
from jaxdpro.core.dependence import with_serial
from jaxdpro.data.design import cluster_codes, dependence_of
from jaxdpro.data.outcomes import Level, encode_levels, no_order
from jaxdpro.fitting.checks.doubts import Doubt
from jaxdpro.fitting.concentration import with_offset_column
from jaxdpro.fitting.fitted import Choices, refuse_stray_groups
from jaxdpro.fitting.panels import refuse_beside_effects, refuse_other_levels
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import rescuing_starts
from jaxdpro.inference.hypothesis import check_conditioning
from jaxdpro.models.base import Model, has_levels, require_model, sees_groups
from jaxdpro.models.families.panels import family_for, is_conditional
from jaxdpro.models.groups import Buckets
from jaxdpro.models.pytrees import Layout
from jaxdpro.runtime.devices import device_count
from jaxdpro.runtime.machine import (
    Advance,
    halving,
    in_threads,
)

_LABELS = ("clusters", "groups", "strata", "absorb")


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


def _first_steps_levels(model: Model | None, probe: Stack, good: np.ndarray) -> tuple[Any, ...]:
    """The levels of a first step's outcome. It refuses a step without data, or data without one."""
    if (model is None) != (probe.first_step is None):
        raise InputError(FIRST_STEP_OF_A_BATCH)
    if model is None or probe.first_step is None:
        return ()
    if sees_groups(require_model(model)):
        raise InputError("In a batch, a first step cannot be a GroupMoments. Loop over `fit`.")
    return _levels_in(model, probe.first_step[0], good, None)[0]


def _family_of(
    settings: Settings, probe: Stack, levels: tuple[Any, ...]
) -> tuple[Model, tuple[Any, ...]]:
    """What the model and its levels become under any absorbed effects or instruments."""
    if (roles := roles_of(probe)) is None:
        return settings.model, levels
    family = family_for(settings.model, roles, offset=False)
    held = {name: getattr(settings, name) for name in ("penalty", "first_step", "fixed")}
    refuse_beside_effects(roles.factors > 0, **held)
    if is_conditional(family):
        refuse_other_levels(levels)
    return family, ()


def _bytes_needed(programs: Programs, settings: Settings, n: int) -> float:
    """The memory of one data set's test. It refuses one that needs a matrix on many rows."""
    model = programs.fit.step.model
    outlines = programs.draws.outlines
    n_boot = settings.options.n_boot
    matrices = sum(
        programs.fit.on == "fitted" or kernel.rank(np.zeros((n, len(own.names)))) is None
        for own, kernels in zip(programs.fit.sets, programs.kernel.kernels, strict=True)
        for kernel in kernels
    )
    if matrices:
        _refuse_many_rows(n, settings.options, settings.test)
    count = max(model.levels, len(model.equation_names))
    features = sum(outline.features for outline in outlines)
    needed = bytes_of_a_test(n, matrices, count, len(model.held) * count, features, n_boot)
    return needed + sum(outline.draws_bytes(n_boot) for outline in outlines)


def _with_fit(programs: Programs, **changes: Any) -> Programs:
    return programs._replace(fit=dataclasses.replace(programs.fit, **changes))


def _rescued(programs: Programs, chunk: Stack, steps: Sequence[Callable[..., Any]]) -> Records:
    """As in a single fit, more starts are tried where the only one left a parameter idle."""
    found = jax.device_get(run_stack(programs, chunk, steps))
    step = programs.fit.step
    is_idle = (found.doubts & Doubt.IDLE.value) > 0
    if step.starts is not None or not is_idle.any():
        return found
    step = dataclasses.replace(step, starts=rescuing_starts(step.model))
    again = jax.device_get(run_stack(_with_fit(programs, step=step), chunk, steps))
    return where_chosen(is_idle, again, found)


def _for_rivals(given: Stack, values: Stack) -> Stack:
    """The arrays as they were given. A program cannot take text, so that comes as its codes."""

    def as_numbers(name: str) -> Any:
        arrays = getattr(given, name)
        if all(map(is_numeric, jax.tree.leaves(arrays))):
            return arrays
        if name not in _LABELS:
            return getattr(values, name)
        return np.stack([pd.factorize(own.ravel())[0].reshape(own.shape) for own in arrays])

    return Stack(*map(as_numbers, Stack._fields))


class Plan:
    """The program's arguments for data like those of `probe`. A cluster's workers get it whole.

    What depends on the machine is left out of that, and each finds it for itself.
    """

    def __init__(
        self, settings: Settings, probe: Stack, layout: Layout | None = None, reps: int = 0
    ) -> None:
        """The `probe` is all the data sets, or else the first of a study of up to `reps`."""
        good = usable(probe)
        if not good.any():
            raise InputError(f"No data set can be used. {REASONS[Status.BAD_DATA]}")
        check_test(settings.test, probe._asdict())
        check_conditioning(
            settings.options.kernel, probe.condition_on, probe.endogenous is not None
        )
        refuse_stray_groups(settings.model, probe.groups)
        given_levels, has_order = _levels_in(settings.model, probe.y, good, settings.order)
        first_levels = _first_steps_levels(settings.first_step, probe, good)
        self._coding = Coding(given_levels, first_levels)
        family, levels = _family_of(settings, probe, given_levels)
        self._family = family
        absorbs = probe.absorb is not None
        panels, good = as_panels(*coded(probe, self._coding), family)
        if not good.any():
            raise InputError("No data set has two clusters left once its effects are absorbed.")
        self._buckets = None
        if sees_groups(family):
            groups = label_codes(panels.groups, panels)[good]
            if probe.absorb is not None and reps:  # others may keep units that these dropped
                groups = np.vstack([groups, label_codes(probe.absorb[..., 0], probe)[good]])
            self._buckets = Buckets.covering(list(groups), reps > 0)
        self._stand_in = self._first_usable(probe, good)
        given, first = jax.tree.map(
            lambda leaf: leaf[0], self._chunk_of(self._stand_in, np.zeros(1, int), True)[:2]
        )
        n, d = first.x.shape
        dependence = dependence_of(
            n, first.clusters, None if first.strata is None else first.strata[:, 0], True
        )
        lag = with_serial(dependence, settings.serial).lag
        sample = Sample(
            first.y,
            with_offset_column(first.x, not absorbs),
            np.ones(n) if first.weights is None else first.weights,
            None if first.groups is None else dependence,
            first.groups,
        )
        earlier = None
        if settings.first_step is not None:
            of_first = Sample(first.first_step[0], first.first_step[1], sample.weights)
            earlier, _ = step_for(settings.first_step, of_first, first_levels, None, Choices())
        choices = Choices(
            settings.optimizer,
            settings.penalty,
            settings.starts,
            settings.fixed,
            earlier and earlier.init,
        )
        step, estimation = step_for(family, sample, levels, layout, choices)
        model = step.model
        self._coding = self._coding._replace(masses=tuple(model.masses))
        self.programs = programs_for(settings, step, earlier, first, sample, levels, has_order, lag)
        self._is_oblique_chosen = settings.options.oblique is not None
        on_host = sum(leaf.nbytes for leaf in jax.tree.leaves(self._stand_in))
        needed = _bytes_needed(self.programs, settings, n)
        self._needs = (n, needed, on_host, settings.memory_budget)
        # A built-in family's program serves later batches too, so optimising it pays.
        self._optimize_fit = model.built_in or not is_brief(reps or len(probe.x), n)
        self.parameters = parameter_layout(model, sample, absorbs)
        template = shown_template(model, absorbs)
        self._rivals = traced_rivals(settings.rivals or {}, given, layout, template)
        self.reasons = reasons_with(model.fault_messages)
        gives_clusters = absorbs and probe.clusters is None
        facts = {
            "model": model.name,
            "rows": n,
            "columns": d,
            "penalty": estimation.penalty.name(n),
            "serial": lag,
            "absorbed factors": None if probe.absorb is None else probe.absorb.shape[2],
            "clustered on": "the first absorbed factor" if gives_clusters else None,
            "first step": earlier and earlier.model.name,
            "starts": None if step.starts is None else len(step.starts) + 1,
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

    def _with_units(self, stack: Stack) -> tuple[Stack, np.ndarray]:
        """Labels as numbers and groups as places, made on the host; and which sets can be used."""
        good = np.ones(len(stack.x), bool)
        if self._buckets is None and all(getattr(stack, name) is None for name in _LABELS):
            return stack, good
        stack = stack._replace(
            **jax.device_get({name: getattr(stack, name) for name in (*_LABELS, "weights")})
        )
        may_part = stack.clusters is not None
        sizes = None if stack.strata is None else sizes_of_strata(stack)
        stack, good = as_panels(stack, good, self._family)
        clusters = None if stack.clusters is None else label_codes(stack.clusters, stack).clip(0)
        places = None
        if self._buckets is not None:
            groups = np.where(good[:, None], label_codes(stack.groups, stack), -1)
            places = jax.tree.map(lambda *sets: np.stack(sets), *map(self._buckets.places, groups))
            if stack.groups is not None and clusters is None:
                clusters = groups.clip(0)
                good &= clusters.any(1)
            elif clusters is not None:
                for of_clusters, of_groups in zip(clusters, groups, strict=True):
                    cluster_codes(of_clusters[of_groups >= 0], of_groups[of_groups >= 0])
        stack = with_sampling_units(stack._replace(clusters=clusters), good, may_part)
        strata = None if sizes is None else np.stack([np.asarray(stack.strata), sizes], 2)
        return stack._replace(groups=places, strata=strata), good

    def _objections(self, stack: Stack) -> Iterator[InputError | None]:
        """For each data set, any reason why its labels cannot be used."""
        for r in range(len(stack.x)):
            try:
                self._with_units(jax.tree.map(operator.itemgetter(np.s_[r : r + 1]), stack))
            except InputError as error:
                yield error
            else:
                yield None

    def _first_usable(self, probe: Stack, good: np.ndarray) -> Stack:
        """The first good data set whose labels can be used. If none can, the study is refused."""
        objections = []
        for r in np.flatnonzero(good):
            one = jax.tree.map(operator.itemgetter(np.s_[r : r + 1]), probe)
            objection = next(self._objections(coded(one, self._coding)[0]))
            if objection is None:
                return one
            objections.append(objection)
        raise objections[0]

    def _chunk_of(
        self, stack: Stack, picks: np.ndarray, for_rivals: bool
    ) -> tuple[Stack | None, Stack, np.ndarray]:
        """Some data sets, for any rivals and for the program; and which of them can be used."""
        good = np.ones(len(picks), bool)
        while True:  # a good data set stands in for each whose labels cannot be used
            given, values, good = screened(stack, picks, good, self._stand_in, self._coding)
            try:
                chunk, has_units = self._with_units(values)
            except InputError:
                objections = list(self._objections(values))
                has_units = np.array([objection is None for objection in objections])
                if has_units[good].all():
                    raise
                warn({f"A data set counts as failed. {error}" for error in objections if error})
            if has_units[good].all():
                break
            good = good & has_units
        return _for_rivals(given, values) if for_rivals else None, chunk, good

    def _as_each_needs(self, chunk: Stack, steps: Sequence[Callable[..., Any]]) -> Records:
        """As in a single test, each data set decides whether it is oblique, unless that is chosen.

        A program has one projection. The one that most of a chunk needed goes first in the next.
        """
        programs = self.programs
        found = _rescued(programs, chunk, steps)
        is_needed = (found.doubts & Doubt.NEEDS_OBLIQUE.value) > 0
        differs = (is_needed != programs.fit.oblique) & (found.statuses == 0)
        if self._is_oblique_chosen or not differs.any():
            return found
        other = _with_fit(programs, oblique=not programs.fit.oblique)
        if differs.mean() > 0.5:
            self.programs = other
        return where_chosen(differs, _rescued(other, chunk, steps), found)

    def _run_chunk(self, stack: Stack, picks: np.ndarray, first: int) -> Records:
        """A data set with bad data is flagged, and a good one stands in."""
        given, chunk, good = self._chunk_of(stack, picks, bool(self._rivals))
        found = self._as_each_needs(chunk, self._steps)
        flagged = Records(np.nan, np.nan, int(Status.BAD_DATA), 0, np.nan, np.nan)  # type: ignore[arg-type]
        found = where_chosen(good, found, flagged)
        seed = self.programs.draws.seed
        rivals = rival_pvalues(self._rivals, seed, first + picks, given, found.thetas)
        return found._replace(rivals=rivals)

    def run(
        self,
        stack: Stack,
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


def _refuse_many_rows(n: int, options: Options, test: str) -> None:
    if n > _limits.EXACT_ROWS and options.method != "exact":
        raise InputError(
            f"A batch is exact, which takes minutes for each data set of {n:,} rows. Loop over "
            f'{test}, which approximates, or insist with method="exact".'
        )
