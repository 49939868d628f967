"""Check stacked data once, then run them through the program in chunks of one fixed shape."""

import dataclasses
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, unknown
from jaxdpro.batch.program import Rows, Shared, Stack, Static, compiled_stack
from jaxdpro.core.machine import in_threads, require_memory, threads
from jaxdpro.core.points import centred
from jaxdpro.core.runtime import on_cpu, pad_repeat
from jaxdpro.data import treatment
from jaxdpro.fitting import checks
from jaxdpro.fitting.estimate import Status
from jaxdpro.fitting.fit import check_optimizer, require_model
from jaxdpro.fitting.penalties import read_penalty
from jaxdpro.fitting.problem import padded_sample
from jaxdpro.fitting.steps import check_steps
from jaxdpro.inference.conditioning import check_conditioning, read_kernel
from jaxdpro.inference.marks import equalizes, select
from jaxdpro.inference.options import Options
from jaxdpro.models.base import Model


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a batch does with each data set."""

    model: Model
    options: Options
    optimizer: Any = None
    penalty: Any = None
    order: Any = None
    memory_budget: float = 1e9


def read_settings(model: Model, given: Mapping[str, Any]) -> Settings:
    require_model(model)
    of_test = [field.name for field in dataclasses.fields(Options)]
    of_fit = [field.name for field in dataclasses.fields(Settings)][2:]
    for name in given.keys() - {*of_test, *of_fit}:
        raise unknown("option", name, [*of_test, *of_fit])
    options = Options.among(given)
    settings = Settings(model, options, **{name: given[name] for name in of_fit if name in given})
    if not (isinstance(settings.memory_budget, Real) and 0 < settings.memory_budget < np.inf):
        raise InputError("memory_budget must be a positive number of bytes.")
    if options.method == "approximate":
        raise InputError('A batch is always exact. For method="approximate", loop over spec_test.')
    return settings


def read_stack(model: Model, stack: Stack) -> Stack:
    """NumPy arrays whose first two axes are the same (data sets, rows)."""

    def array(value: Any, what: str, labels: bool = False) -> np.ndarray:
        try:
            return np.asarray(value, None if labels else float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`{what}` must be a numeric array of equally sized data sets."
            ) from error

    x, condition_on = (
        None
        if value is None
        else np.atleast_3d(array(value, name))
        if np.ndim(value) > 1
        else np.empty(0)
        for name, value in (("x", stack.x), ("condition_on", stack.condition_on))
    )
    if x is None or x.ndim != 3 or not x.size:
        raise InputError(
            f"`x` must have shape (data sets, rows, columns), not {np.shape(stack.x)}."
        )
    y = jax.tree.map(lambda leaf: array(leaf, "y", model._discrete), stack.y, is_leaf=_is_list)
    weights = None if stack.weights is None else array(stack.weights, "weights")
    clusters = None if stack.clusters is None else array(stack.clusters, "clusters", labels=True)
    read = Stack(y, x, weights, clusters, condition_on)
    for name, value in read._asdict().items():
        flat = name in ("weights", "clusters") or (name == "y" and model._discrete)
        for leaf in jax.tree.leaves(value):
            if leaf.shape[:2] != x.shape[:2] or (flat and leaf.ndim != 2):
                raise InputError(
                    f"Mismatched lengths: `{name}` has shape {leaf.shape}, and x has "
                    f"{len(x):,} data "
                    f"sets of {x.shape[1]:,} rows."
                )
    return read


def _is_list(node: Any) -> bool:
    return isinstance(node, list)


def _usable(stack: Stack) -> np.ndarray:
    good = np.ones(len(stack.x), bool)
    for leaf in jax.tree.leaves(stack):
        bad = ~np.isfinite(leaf) if leaf.dtype.kind == "f" else pd.isna(leaf)
        good &= ~bad.reshape(len(good), -1).any(1)
    if stack.weights is not None:
        good &= (stack.weights >= 0).all(1) & (stack.weights > 0).any(1)
    return good


class Plan:
    """The program's arguments for data like those of `probe`."""

    def __init__(self, settings: Settings, probe: Stack) -> None:
        options, good = settings.options, _usable(probe)
        if not good.any():
            raise InputError(f"No data set can be used. {checks.REASONS[Status.BAD_DATA]}")
        check_conditioning(options.kernel, probe.condition_on)
        _, n, d = probe.x.shape
        self.levels: tuple[Any, ...] = ()
        has_order = True
        if settings.model._discrete:
            labels = pd.Series(pd.unique(probe.y[good].ravel()))
            _, self.levels, has_order = treatment.encode(labels, "y", settings.order)
        if settings.model._ordered and not has_order:
            raise treatment.no_order("y", self.levels, repr(settings.model))
        self._stand_in = self._encoded(jax.tree.map(lambda leaf: leaf[[good.argmax()]], probe))[0]
        first = jax.tree.map(lambda leaf: leaf[0], self._stand_in)

        model = settings.model._bound(first.y, d, len(self.levels))
        names = model._parameter_names([f"x{j + 1}" for j in range(d)], self.levels)
        checks.refuse_too_few_rows(len(names), n)
        self.chunk = _chunk_size(settings, n, len(names) * max(len(self.levels), 1))
        check_steps(model, model._init, padded_sample(first.y, first.x, np.ones(n)), names)
        penalty, penalty_name = read_penalty(settings.penalty, model, names, n)
        check_optimizer(settings.optimizer, penalty)
        selection, tested = select(options, model._equation_names(), "y", self.levels, has_order)
        points = first.x if first.condition_on is None else first.condition_on
        self.static = Static(
            model,
            settings.optimizer,
            read_kernel(options.kernel, centred(points, np.ones(n, bool), options.standardize)),
            options.kernel == "propensity",
            options.n_boot,
            options.standardize,
            options.calibrate,
            equalizes(self.levels, tested),
            options.multipliers,
            options.precision,
        )
        self.shared = Shared(options.seed, model._init, penalty, selection)
        self.facts = {"model": model._name, "rows": n, "columns": d}
        self.facts |= {"penalty": penalty_name} if penalty_name else {}

    def _encoded(self, stack: Stack) -> tuple[Stack, np.ndarray]:
        """Levels and clusters as numbers from 0, and which data sets can be used."""
        good = _usable(stack)
        if self.levels:
            matches = np.stack([stack.y == level for level in self.levels])
            good &= matches.sum(0).min(1) > 0
            stack = stack._replace(y=matches.argmax(0))
        if stack.clusters is not None:
            stack = stack._replace(clusters=np.stack([pd.factorize(c)[0] for c in stack.clusters]))
        return stack, good

    def _run_chunk(self, stack: Stack) -> Rows:
        """Test up to `chunk` data sets. One with bad data is flagged, and a good one stands in."""
        stack, good = self._encoded(stack)

        def filled(leaf: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
            return pad_repeat(
                np.where(good.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, stand_in), self.chunk
            )

        rows = compiled_stack(self.static, self.shared, jax.tree.map(filled, stack, self._stand_in))
        flagged = Rows(np.nan, np.nan, int(Status.BAD_DATA), 0)
        return Rows(
            *(
                np.where(good, np.asarray(a)[: len(good)], b)
                for a, b in zip(rows, flagged, strict=True)
            )
        )

    def run(
        self, stack: Stack, workers: int = 1, advance: Callable[[float], None] = lambda share: None
    ) -> Rows:
        count, parts = len(stack.x), []
        chunks = (
            jax.tree.map(lambda leaf, first=first: leaf[first : first + self.chunk], stack)
            for first in range(0, count, self.chunk)
        )
        for part in in_threads(self._run_chunk, chunks, workers):
            parts.append(part)
            advance(len(part.pvalues) / count)
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _chunk_size(settings: Settings, n: int, scores: int) -> int:
    """Data sets per call: within the budget, and the same however many there are in all."""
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
    return int(np.clip(settings.memory_budget / (each * threads() * devices), 1, most)) * devices
