"""Check stacked data once, then run them through the program in chunks of one fixed shape."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, unknown
from jaxdpro._options import FIELDS, Options
from jaxdpro._status import REASONS, Status, reasons_with
from jaxdpro.batch.program import (
    DrawSettings,
    FitSettings,
    KernelSettings,
    Programs,
    Records,
    Stack,
    run_stack,
)
from jaxdpro.batch.stacks import cluster_codes, usable
from jaxdpro.data import treatment
from jaxdpro.fitting.indexing import refuse_reads_past_the_end
from jaxdpro.fitting.notes import refuse_too_few_rows
from jaxdpro.fitting.penalties import PenaltyChoice, check_optimizer, read_penalty
from jaxdpro.fitting.problem import padded_sample
from jaxdpro.fitting.steps import check_steps
from jaxdpro.inference.conditioning import check_conditioning, numbered, read_kernel, refuse_outcome
from jaxdpro.inference.selection import select
from jaxdpro.models.base import Model
from jaxdpro.models.bound import bind
from jaxdpro.models.contract import has_levels, projection_of, require_model
from jaxdpro.models.covariates import Layout
from jaxdpro.runtime.compiling import on_cpu
from jaxdpro.runtime.machine import in_threads, threads
from jaxdpro.runtime.memory import require_memory
from jaxdpro.runtime.padding import pad_repeat


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a batch does with each data set."""

    model: Model
    options: Options
    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyChoice = None
    order: Sequence[treatment.Level] | None = None
    memory_budget: float = 1e9


def read_settings(model: Model, given: Mapping[str, Any]) -> Settings:
    require_model(model)
    of_test = list(FIELDS)
    of_fit = [field.name for field in dataclasses.fields(Settings)][2:]
    for name in given.keys() - {*of_test, *of_fit}:
        raise unknown("option", name, [*of_test, *of_fit])
    options = Options.among(given).for_model(projection_of(model))
    settings = Settings(model, options, **{name: given[name] for name in of_fit if name in given})
    if not (isinstance(settings.memory_budget, Real) and 0 < settings.memory_budget < np.inf):
        raise InputError("memory_budget must be a positive number of bytes.")
    if options.method == "approximate":
        raise InputError('A batch is always exact. For method="approximate", loop over spec_test.')
    return settings


class Plan:
    """The program's arguments for data like those of `probe`. A cluster's workers get it whole."""

    def __init__(self, settings: Settings, probe: Stack, layout: Layout | None = None) -> None:
        options, good = settings.options, usable(probe)
        if not good.any():
            raise InputError(f"No data set can be used. {REASONS[Status.BAD_DATA]}")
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

        binding = bind(
            settings.model, first.y, [f"x{j + 1}" for j in range(d)], self.levels, layout
        )
        model, names = binding.model, binding.parameter_names
        refuse_too_few_rows(len(names), n)
        self._per_device = _sets_per_device(
            settings,
            n,
            len(names)
            * max(len(self.levels), len(binding.equation_names) if model.distribution else 1),
        )
        sample = padded_sample(first.y, first.x, np.ones(n))
        refuse_reads_past_the_end(binding, sample)
        check_steps(model, binding.init, sample, names)
        penalty = read_penalty(settings.penalty, binding)
        check_optimizer(settings.optimizer, penalty)
        selection = select(
            options, binding.equation_names, "y", self.levels, has_order, bool(model.distribution)
        )[0]
        variables = numbered(first.x, "x")
        if first.condition_on is not None:
            variables = numbered(first.condition_on, "condition_on")
            refuse_outcome(first.y, variables)
        of_fit = FitSettings(
            binding.init,
            penalty.for_rows(n),
            selection,
            model,
            settings.optimizer,
            options.kernel == "propensity",
        )
        kernel = read_kernel(options.kernel, variables.points(options.standardize))
        self.programs = Programs(
            of_fit,
            KernelSettings(kernel, options.standardize, options.precision),
            DrawSettings(options.seed, options.n_boot, options.calibrate, options.multipliers),
        )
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

    def _run_chunk(self, stack: Stack) -> Records:
        """Test up to `chunk` data sets. One with bad data is flagged, and a good one stands in."""
        stack, good = self._encoded(stack)

        def filled(leaf: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
            return pad_repeat(
                np.where(good.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, stand_in), self.chunk
            )

        rows = run_stack(self.programs, jax.tree.map(filled, stack, self._stand_in))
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
        count, parts = len(stack.x), []
        chunks = (
            jax.tree.map(lambda leaf, first=first: leaf[first : first + self.chunk], stack)
            for first in range(0, count, self.chunk)
        )
        for part in in_threads(self._run_chunk, chunks, workers):
            parts.append(part)
            advance(len(part.pvalues) / count)
        return Records(*map(np.concatenate, zip(*parts, strict=True)))


def _sets_per_device(settings: Settings, n: int, scores: int) -> int:
    """Within the budget, and the same however many there are in all."""
    if n > _limits.EXACT_ROWS and settings.options.method != "exact":
        raise InputError(
            f"A batch is exact, which takes minutes for each data set of {n:,} rows. Loop over "
            'spec_test, which approximates, or insist with method="exact".'
        )
    draws = settings.options.n_boot
    each = 8.0 * (6 * n * n + 4 * n * min(draws, 512) + 8 * n * scores + 16 * draws)
    require_memory(each * threads(), f"An exact test on {n:,} rows", "Loop over spec_test instead.")
    devices = jax.local_device_count()
    most = 8 if on_cpu() else 1024  # a CPU is fastest on what stays in its cache
    return int(np.clip(settings.memory_budget / (each * threads() * devices), 1, most))
