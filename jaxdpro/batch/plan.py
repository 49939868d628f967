"""Check stacked data once, then run them through the program in chunks of one fixed shape."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import REASONS, InputError, Status, reasons_with
from jaxdpro._options import Options
from jaxdpro.batch.program import (
    Programs,
    Records,
    Stack,
    run_stack,
)
from jaxdpro.batch.settings import (
    FIRST_STEP_OF_A_BATCH,
    Settings,
    check_test,
    programs_for,
    step_for,
)
from jaxdpro.batch.stacks import as_panels, label_codes, roles_of, usable, with_sampling_units
from jaxdpro.core.dependence import with_serial
from jaxdpro.data.design import cluster_codes, dependence_of
from jaxdpro.data.outcomes import Level, encode_levels, no_order
from jaxdpro.fitting.checks.doubts import Doubt
from jaxdpro.fitting.concentration import with_offset_column
from jaxdpro.fitting.fitted import Choices, refuse_stray_groups
from jaxdpro.fitting.panels import refuse_beside_effects, refuse_other_levels
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import rescuing_starts
from jaxdpro.inference.hypothesis import (
    check_conditioning,
)
from jaxdpro.models.base import Model, has_levels, require_model, sees_groups
from jaxdpro.models.binding import at_masses
from jaxdpro.models.families.panels import family_for, is_conditional
from jaxdpro.models.groups import Buckets
from jaxdpro.models.pytrees import Layout
from jaxdpro.runtime.arrays import pad_repeat
from jaxdpro.runtime.compiling import on_cpu
from jaxdpro.runtime.machine import (
    Advance,
    device_share,
    halving,
    in_threads,
    memory_bytes,
    require_memory,
    threads,
)

# A CPU is fastest on what stays in its cache.
_MOST_ON_A_CPU = 8
_MOST = 4096
# The host holds a chunk as drawn, as checked and as filled up, and draws the next ones meanwhile.
_HOST_COPIES = 8


def bytes_of_a_test(
    n: int, matrices: int, equations: int, scores: int, features: float, draws: int
) -> float:
    """The memory that one data set's test takes on the device."""
    columns = min(draws, 512)
    return 8.0 * (
        6 * matrices * n * n
        + ((2 + 2 * equations) * n + features) * columns
        + (8 * scores + 3 * features) * n
        + 16 * draws
    )


def sets_per_device(n: int, on_device: float, on_host: float, budget: float | None) -> int:
    """How many data sets of these sizes in bytes go to a device in one call.

    It does not depend on how many there are in all.
    """
    what = f"An exact test on {n:,} rows"
    way_out = "Loop over the test instead."
    devices = jax.local_device_count()
    in_flight = threads()
    if on_cpu():
        require_memory(on_device * in_flight, what, way_out)
        whole = min(device_share(), memory_bytes() / 2) if budget is None else budget
        return int(np.clip(whole / (on_device * in_flight * devices), 1, _MOST_ON_A_CPU))
    require_memory(_HOST_COPIES * on_host * devices, what, way_out, on_device)
    share = device_share() if budget is None else budget / devices
    fit_on_host = memory_bytes() / (2 * _HOST_COPIES * on_host * devices)
    # A power of two stays put as the free memory moves, and so does the compiled program.
    return 1 << int(np.clip(min(share / on_device, fit_on_host), 1, _MOST)).bit_length() - 1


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
        refuse_other_levels(len(levels))
    return family, ()


def _numbered(y: Any, levels: Sequence[Any]) -> tuple[Any, Any]:
    """The outcomes, with any levels as numbers; and which data sets have no other value."""
    if not levels:
        return y, True
    matches = np.stack([y == level for level in levels])
    return matches.argmax(0), matches.sum(0).min(1) > 0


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


def _rescued(programs: Programs, chunk: Stack) -> Records:
    """As in a single fit, more starts are tried where the only one left a parameter idle."""
    found = jax.device_get(run_stack(programs, chunk))
    step = programs.fit.step
    is_idle = (found.doubts & Doubt.IDLE.value) > 0
    if step.starts is not None or not is_idle.any():
        return found
    step = dataclasses.replace(step, starts=rescuing_starts(step.model))
    again = jax.device_get(run_stack(_with_fit(programs, step=step), chunk))
    return jax.tree.map(functools.partial(np.where, is_idle), again, found)


class Plan:
    """The program's arguments for data like those of `probe`. A cluster's workers get it whole."""

    def __init__(
        self, settings: Settings, probe: Stack, layout: Layout | None = None, is_all: bool = True
    ) -> None:
        """The `probe` may be all the data sets, or only the first of many."""
        good = usable(probe)
        if not good.any():
            raise InputError(f"No data set can be used. {REASONS[Status.BAD_DATA]}")
        check_test(settings.test, probe._asdict())
        check_conditioning(
            settings.options.kernel, probe.condition_on, probe.endogenous is not None
        )
        refuse_stray_groups(settings.model, probe.groups)
        self.levels, has_order = _levels_in(settings.model, probe.y, good, settings.order)
        self._first_levels = _first_steps_levels(settings.first_step, probe, good)
        family, levels = _family_of(settings, probe, self.levels)
        self._family = family
        absorbs = probe.absorb is not None
        numbered, good = as_panels(
            probe._replace(y=_numbered(probe.y, self.levels)[0]), good, family
        )
        if not good.any():
            raise InputError("No data set has two clusters left once its effects are absorbed.")
        self._buckets = None
        if sees_groups(family):
            groups = label_codes(numbered.groups, numbered)[good]
            if probe.absorb is not None and not is_all:  # others may keep units that these dropped
                groups = np.vstack([groups, label_codes(probe.absorb[..., 0], probe)[good]])
            self._buckets = Buckets.covering(list(groups), not is_all)
        self._stand_in = self.encoded(jax.tree.map(lambda leaf: leaf[[good.argmax()]], probe))[0]
        first = jax.tree.map(lambda leaf: leaf[0], self._stand_in)
        n, d = first.x.shape
        dependence = dependence_of(n, first.clusters, first.strata, True)
        lag = with_serial(dependence, settings.serial).lag
        sample = Sample(
            first.y,
            with_offset_column(first.x, not absorbs),
            np.ones(n) if first.weights is None else first.weights,
            None,
            first.groups,
        )
        earlier = None
        if settings.first_step is not None:
            of_first = Sample(first.first_step[0], first.first_step[1], sample.weights)
            earlier, _ = step_for(
                settings.first_step, of_first, self._first_levels, None, Choices()
            )
        choices = Choices(
            settings.optimizer,
            settings.penalty,
            settings.starts,
            settings.fixed,
            earlier and earlier.init,
        )
        step, estimation = step_for(family, sample, levels, layout, choices)
        model = step.model
        self._masses = model.masses
        self.programs = programs_for(settings, step, earlier, first, sample, levels, has_order, lag)
        self._is_oblique_chosen = settings.options.oblique is not None
        on_host = sum(leaf.nbytes for leaf in jax.tree.leaves(self._stand_in))
        needed = _bytes_needed(self.programs, settings, n)
        self._per_device = sets_per_device(n, needed, on_host, settings.memory_budget)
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
        }
        self.facts = {name: value for name, value in facts.items() if value is not None}

    @property
    def chunk(self) -> int:
        """Data sets per call. Each device's share is the same everywhere, and so are its digits."""
        return self._per_device * jax.local_device_count()

    def encoded(self, stack: Stack) -> tuple[Stack, np.ndarray]:
        """Levels and clusters as numbers, groups as places; and which data sets can be used."""
        good = usable(stack)
        y, is_known = _numbered(stack.y, self.levels)
        good &= is_known
        if stack.first_step is not None:
            outcomes, is_known = _numbered(stack.first_step[0], self._first_levels)
            good &= is_known
            stack = stack._replace(first_step=(outcomes, stack.first_step[1]))
        may_part = stack.clusters is not None
        stack, good = as_panels(stack._replace(y=y), good, self._family)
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
        return stack._replace(groups=places), good

    def _tested(self, stack: Stack, per_device: int) -> Records:
        """A chunk that had to be halved stays so for the rest of the batch."""
        self._per_device = min(self._per_device, per_device)
        size = per_device * jax.local_device_count()
        parts = []
        for first in range(0, len(stack.x), size):
            chunk = jax.tree.map(lambda v, at=first: pad_repeat(v[at : at + size], size), stack)
            parts.append(self._as_each_needs(chunk))
        return Records(*map(np.concatenate, zip(*parts, strict=True)))

    def _as_each_needs(self, chunk: Stack) -> Records:
        """As in a single test, each data set decides whether it is oblique, unless that is chosen.

        A program has one projection. The one that most of a chunk needed goes first in the next.
        """
        programs = self.programs
        found = _rescued(programs, chunk)
        is_needed = (found.doubts & Doubt.NEEDS_OBLIQUE.value) > 0
        differs = (is_needed != programs.fit.oblique) & (found.statuses == 0)
        if self._is_oblique_chosen or not differs.any():
            return found
        other = _with_fit(programs, oblique=not programs.fit.oblique)
        if differs.mean() > 0.5:
            self.programs = other
        return jax.tree.map(functools.partial(np.where, differs), _rescued(other, chunk), found)

    def _run_chunk(self, stack: Stack) -> Records:
        """A data set with bad data is flagged, and a good one stands in."""
        stack, good = self.encoded(stack)

        def filled(leaf: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
            return np.where(good.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, stand_in)

        stack = jax.tree.map(filled, stack, self._stand_in)
        stack = stack._replace(y=at_masses(stack.y, self._masses))
        rows = halving(functools.partial(self._tested, stack), self._per_device)
        flagged = (np.nan, np.nan, int(Status.BAD_DATA), 0)
        return Records(
            *(
                np.where(good, np.asarray(a)[: len(good)], b)
                for a, b in zip(rows, flagged, strict=True)
            )
        )

    def run(self, stack: Stack, workers: int = 1, advance: Advance = lambda share: None) -> Records:
        count = len(stack.x)
        size = self.chunk
        parts = []
        chunks = (
            jax.tree.map(lambda leaf, first=first: leaf[first : first + size], stack)
            for first in range(0, count, size)
        )
        for part in in_threads(self._run_chunk, chunks, workers):
            parts.append(part)
            advance(len(part.pvalues) / count)
        return Records(*map(np.concatenate, zip(*parts, strict=True)))


def _refuse_many_rows(n: int, options: Options, test: str) -> None:
    if n > _limits.EXACT_ROWS and options.method != "exact":
        raise InputError(
            f"A batch is exact, which takes minutes for each data set of {n:,} rows. Loop over "
            f'{test}, which approximates, or insist with method="exact".'
        )
