"""Check stacked data once, then run them through the program in chunks of one fixed shape."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import REASONS, InputError, Status, check_choice, reasons_with, unknown
from jaxdpro._options import FIELDS, Options, TestName, choices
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
from jaxdpro.data.outcomes import Level, encode_levels, no_order
from jaxdpro.fitting.checks.functions import check_steps
from jaxdpro.fitting.fitted import set_up
from jaxdpro.fitting.penalties import PenaltyChoice
from jaxdpro.fitting.solver import padded_sample
from jaxdpro.inference.diagnosis.battery import kernels_of, outline_of
from jaxdpro.inference.hypothesis import (
    Variables,
    check_conditioning,
    numbered,
    read_kernel,
    refuse_outcome,
    refuse_propensity_kernel,
    select,
)
from jaxdpro.inference.specification import NEEDS_INDEXES
from jaxdpro.models.base import Model, has_levels, projection_of, require_model
from jaxdpro.models.binding import at_masses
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

TESTS = {"spec_test": "specification tests", "link_test": "link tests", "diagnose": "diagnoses"}


def check_test(test: str, given: Mapping[str, Any]) -> None:
    """Refuse an unknown test, and an option that the test has no use for."""
    check_choice("test", test, choices(TestName))
    if test != "spec_test":
        refuse_propensity_kernel(given.get("kernel", Options.kernel), test)
    if test == "link_test" and given.get("condition_on") is not None:
        raise InputError('`condition_on` has no effect with test="link_test". Leave it out.')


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


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a batch does with each data set."""

    model: Model
    options: Options
    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyChoice = None
    order: Sequence[Level] | None = None
    memory_budget: float | None = None
    test: TestName = "spec_test"

    def in_force(self) -> dict[str, Any]:
        # Checkpoints of the other tests name no kernel, unless it is not the paper's.
        quiet = () if self.test == "spec_test" else ("kernel",)
        return {"test": self.test, **self.options.in_force(*quiet)}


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
        options = settings.options
        good = usable(probe)
        if not good.any():
            raise InputError(f"No data set can be used. {REASONS[Status.BAD_DATA]}")
        check_test(settings.test, probe._asdict())
        check_conditioning(options.kernel, probe.condition_on)
        _, n, d = probe.x.shape
        self.levels: tuple[Any, ...] = ()
        has_order = True
        if has_levels(settings.model):
            labels = pd.Series(pd.unique(probe.y[good].ravel()))
            _, self.levels, has_order, _ = encode_levels(labels, "y", settings.order)
        if settings.model.outcome == "ordered" and not has_order:
            raise no_order("y", self.levels, repr(settings.model))
        self._stand_in = self._encoded(jax.tree.map(lambda leaf: leaf[[good.argmax()]], probe))[0]
        first = jax.tree.map(lambda leaf: leaf[0], self._stand_in)

        columns = [f"x{j + 1}" for j in range(d)]
        model, estimation = set_up(
            settings.model,
            first.y,
            first.x,
            columns,
            self.levels,
            layout,
            settings.optimizer,
            settings.penalty,
        )
        names = model.parameter_names
        self._masses = model.masses
        if settings.test == "link_test" and model.index is None:
            raise InputError(NEEDS_INDEXES)
        check_steps(model, model.init, padded_sample(first.y, first.x, np.ones(n)), names)
        penalty = estimation.penalty
        selection, equations = select(
            options, model.equation_names, "y", self.levels, has_order, model.on_one_scale
        )
        variables = Variables(np.asarray(first.x), columns)
        if first.condition_on is not None:
            variables = numbered(first.condition_on, "condition_on")
            refuse_outcome(first.y, variables)
        points = variables.points(options.standardize)
        outline = None
        on: Any = "fitted" if options.kernel == "propensity" else "variables"
        if settings.test == "link_test":
            on = "indexes"
            indexes = model.index.shapes.size  # type: ignore[union-attr]
            points = np.random.default_rng(0).normal(size=(n, indexes))  # they are not known yet
        elif settings.test == "diagnose":
            outline = outline_of(model, options, variables.names, columns, equations)
        kernels = (
            kernels_of(options, points) if outline else {"": read_kernel(options.kernel, points)}
        )
        of_fit = model.init, penalty.for_rows(n), selection, model, settings.optimizer
        self.programs = Programs(
            FitSettings(*of_fit, on, outline is not None),
            KernelSettings(tuple(kernels.values()), options.standardize, options.precision),
            DrawSettings(
                options.seed,
                options.n_boot,
                options.calibrate,
                options.multipliers,
                outline,
                tuple(kernels),
            ),
        )
        if matrices := sum(
            on == "fitted" or kernel.rank(points) is None for kernel in kernels.values()
        ):
            _refuse_many_rows(n, options, settings.test)
        count = max(len(self.levels), len(model.equation_names))
        needed = bytes_of_a_test(
            n,
            matrices,
            count,
            len(names) * count,
            outline.features if outline else 0,
            options.n_boot,
        )
        needed += outline.draws_bytes(options.n_boot) if outline else 0
        on_host = sum(leaf.nbytes for leaf in jax.tree.leaves(self._stand_in))
        self._per_device = sets_per_device(n, needed, on_host, settings.memory_budget)
        self.reasons = reasons_with(model.fault_messages)
        self.facts = {"model": model.name, "rows": n, "columns": d}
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
        size = per_device * jax.local_device_count()
        parts = []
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
