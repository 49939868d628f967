"""Check stacked data once, then run them through the program in chunks of one fixed shape."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, unknown
from jaxdpro._options import FIELDS, Options, TestName
from jaxdpro._status import REASONS, Status, reasons_with
from jaxdpro.batch.choice import TESTS, check_test
from jaxdpro.batch.program import (
    DrawSettings,
    FitSettings,
    KernelSettings,
    Programs,
    Records,
    Stack,
    run_stack,
)
from jaxdpro.batch.sizing import bytes_of_a_test, sets_per_device
from jaxdpro.batch.stacks import cluster_codes, usable
from jaxdpro.core.kernels import is_line
from jaxdpro.data import treatment
from jaxdpro.fitting.indexing import refuse_reads_past_the_end
from jaxdpro.fitting.notes import refuse_too_few_rows
from jaxdpro.fitting.optimizers import check_optimizer
from jaxdpro.fitting.penalties import PenaltyChoice, read_penalty
from jaxdpro.fitting.problem import padded_sample
from jaxdpro.fitting.steps import check_steps
from jaxdpro.inference.conditioning import (
    Variables,
    check_conditioning,
    numbered,
    read_kernel,
    refuse_outcome,
)
from jaxdpro.inference.link import NEEDS_INDEXES
from jaxdpro.inference.selection import select
from jaxdpro.inference.survey import outline_of
from jaxdpro.inference.terms import KERNELS
from jaxdpro.models.base import Model
from jaxdpro.models.bound import at_masses, bind
from jaxdpro.models.contract import has_levels, projection_of, require_model
from jaxdpro.models.covariates import Layout
from jaxdpro.runtime.machine import in_threads
from jaxdpro.runtime.memory import halving
from jaxdpro.runtime.padding import pad_repeat


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a batch does with each data set."""

    model: Model
    options: Options
    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyChoice = None
    order: Sequence[treatment.Level] | None = None
    memory_budget: float | None = None
    test: TestName = "spec_test"

    def in_force(self) -> dict[str, Any]:
        return {"test": self.test, **self.options.in_force(*TESTS[self.test].unused)}


def read_settings(model: Model, given: Mapping[str, Any]) -> Settings:
    require_model(model)
    of_test = list(FIELDS)
    of_fit = [field.name for field in dataclasses.fields(Settings)][2:]
    for name in given.keys() - {*of_test, *of_fit}:
        raise unknown("option", name, [*of_test, *of_fit])
    options = Options.among(given).for_model(projection_of(model))
    settings = Settings(model, options, **{name: given[name] for name in of_fit if name in given})
    check_test(settings.test, given)
    budget = settings.memory_budget
    if budget is not None and not (isinstance(budget, Real) and 0 < budget < np.inf):
        raise InputError("memory_budget must be a positive number of bytes.")
    if options.method == "approximate":
        raise InputError(
            f'A batch is always exact. For method="approximate", loop over {settings.test}.'
        )
    return settings


class Plan:
    """The program's arguments for data like those of `probe`. A cluster's workers get it whole."""

    def __init__(self, settings: Settings, probe: Stack, layout: Layout | None = None) -> None:
        options, good = settings.options, usable(probe)
        if not good.any():
            raise InputError(f"No data set can be used. {REASONS[Status.BAD_DATA]}")
        check_test(settings.test, probe._asdict())
        check_conditioning(options.kernel, probe.condition_on)
        _, n, d = probe.x.shape
        self.levels: tuple[Any, ...] = ()
        has_order = True
        if has_levels(settings.model):
            labels = pd.Series(pd.unique(probe.y[good].ravel()))
            _, self.levels, has_order, _ = treatment.encode(labels, "y", settings.order)
        if settings.model.outcome == "ordered" and not has_order:
            raise treatment.no_order("y", self.levels, repr(settings.model))
        self._stand_in = self._encoded(jax.tree.map(lambda leaf: leaf[[good.argmax()]], probe))[0]
        first = jax.tree.map(lambda leaf: leaf[0], self._stand_in)

        columns = [f"x{j + 1}" for j in range(d)]
        binding = bind(settings.model, first.y, columns, self.levels, layout)
        model, names, self._masses = binding.model, binding.parameter_names, binding.masses
        refuse_too_few_rows(len(names), n)
        if settings.test == "link_test" and model.index is None:
            raise InputError(NEEDS_INDEXES)
        sample = padded_sample(first.y, first.x, np.ones(n))
        refuse_reads_past_the_end(binding, sample)
        check_steps(model, binding.init, sample, names)
        penalty = read_penalty(settings.penalty, binding)
        check_optimizer(settings.optimizer, penalty, binding)
        selection, equations = select(
            options, binding.equation_names, "y", self.levels, has_order, bool(model.distribution)
        )
        variables = Variables(np.asarray(first.x), columns)
        if first.condition_on is not None:
            variables = numbered(first.condition_on, "condition_on")
            refuse_outcome(first.y, variables)
        points, outline = variables.points(options.standardize), None
        kernels: tuple[Any, ...] = (read_kernel(options.kernel, points),)
        on: Any = "fitted" if options.kernel == "propensity" else "variables"
        if settings.test == "link_test":
            on, points = "indexes", np.empty((n, model.index.shapes.size))  # type: ignore[union-attr]
        elif settings.test == "diagnose":
            kernels, outline = (
                KERNELS,
                outline_of(model, options, variables.names, columns, equations),
            )
        of_fit = binding.init, penalty.for_rows(n), selection, model, settings.optimizer
        self.programs = Programs(
            FitSettings(*of_fit, on, outline is not None),
            KernelSettings(kernels, options.standardize, options.precision),
            DrawSettings(
                options.seed, options.n_boot, options.calibrate, options.multipliers, outline
            ),
        )
        if matrices := sum(on == "fitted" or not is_line(kernel, points) for kernel in kernels):
            _refuse_many_rows(n, options, settings.test)
        scores = len(names) * max(len(self.levels), len(binding.equation_names))
        needed = bytes_of_a_test(
            n, matrices, scores, outline.features if outline else 0, options.n_boot
        )
        needed += outline.draws_bytes(options.n_boot) if outline else 0
        on_host = sum(leaf.nbytes for leaf in jax.tree.leaves(self._stand_in))
        self._per_device = sets_per_device(n, needed, on_host, settings.memory_budget)
        self.reasons = reasons_with(model.fault_messages)
        self.facts = {"model": binding.name, "rows": n, "columns": d}
        self.facts |= {"penalty": name} if (name := penalty.name(n)) else {}

    @property
    def chunk(self) -> int:
        """Data sets per call. Each device's share is the same everywhere, and so are its digits."""
        return self._per_device * jax.local_device_count()

    def _encoded(self, stack: Stack) -> tuple[Stack, np.ndarray]:
        """Levels and clusters as numbers from 0, and which data sets can be used."""
        good = usable(stack)
        if self.levels:
            matches = np.stack([stack.y == level for level in self.levels])
            good &= matches.sum(0).min(1) > 0
            stack = stack._replace(y=matches.argmax(0))
        if stack.clusters is not None:
            weights = [None] * len(good) if stack.weights is None else stack.weights
            codes = np.stack(list(map(cluster_codes, stack.clusters, weights)))
            stack = stack._replace(clusters=codes)
        return stack, good

    def _tested(self, stack: Stack, per_device: int) -> Records:
        """A chunk that had to be halved stays so for the rest of the batch."""
        self._per_device = min(self._per_device, per_device)
        size, parts = per_device * jax.local_device_count(), []
        for first in range(0, len(stack.x), size):
            chunk = jax.tree.map(lambda v, at=first: pad_repeat(v[at : at + size], size), stack)
            parts.append(jax.device_get(run_stack(self.programs, chunk)))
        return Records(*map(np.concatenate, zip(*parts, strict=True)))

    def _run_chunk(self, stack: Stack) -> Records:
        """A data set with bad data is flagged, and a good one stands in."""
        stack, good = self._encoded(stack)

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

    def run(
        self, stack: Stack, workers: int = 1, advance: Callable[[float], None] = lambda share: None
    ) -> Records:
        count, size, parts = len(stack.x), self.chunk, []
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
