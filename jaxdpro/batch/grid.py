"""A study for each cell of a grid of designs."""

import collections
import contextlib
import hashlib
import itertools
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpro import _limits
from jaxdpro._errors import InputError, JaxdproWarning, as_cause, check_fraction, unknown, warn
from jaxdpro._options import TestName
from jaxdpro.batch.estimates import read_truth
from jaxdpro.batch.grid_result import Cell, GridResult, Labels, in_words, refuse_taken_names
from jaxdpro.batch.results import summary_with_notes
from jaxdpro.batch.rivals import RivalFunctions
from jaxdpro.batch.simulation import Simulation
from jaxdpro.report.summary import values_of
from jaxdpro.runtime.compiling import float64_scope

Grid = Mapping[str, Iterable[Any]]


def _plain(value: Any) -> Any:
    """An array's one number as Python's own, which can also be a size."""
    return value.item() if getattr(value, "shape", None) == () else value


def _label(value: Any) -> Any:
    """A number or a text as it is, and anything else by a name that every run gives it."""
    value = _plain(value)
    if value is None or isinstance(value, str | Real):
        return value
    return getattr(value, "__name__", None) or re.sub(" at 0x[0-9a-fA-F]+", "", str(value))


def _labelled(key: str, values: Any) -> list[tuple[Any, Any]]:
    """Each value with its label. Those that would share one, as lambdas do, are numbered."""
    if not isinstance(_plain(values), Iterable) or isinstance(values, str | bytes | set):
        raise InputError(f"In `grid`, {key!r} must have a list of values, not {values!r}.")
    if isinstance(values, Mapping):
        return [(value, _label(name)) for name, value in values.items()]
    values = list(map(_plain, values))
    labels = list(map(_label, values))
    counts = collections.Counter(labels)
    return [
        (value, label if counts[label] == 1 or label is value else f"{label} #{place}")
        for place, (value, label) in enumerate(zip(values, labels, strict=True), 1)
    ]


class _Setting(NamedTuple):
    """A cell's arguments for `design`, their labels, and the number of the grid that has it."""

    values: Mapping[str, Any]
    labels: Labels
    grid: int


def _settings_of(grid: Any) -> list[_Setting]:
    """The last key varies fastest."""
    cells: list[_Setting] = []
    for number, part in enumerate(grid if isinstance(grid, list | tuple) and grid else [grid]):
        if not isinstance(part, Mapping) or not all(isinstance(key, str) for key in part):
            raise InputError('`grid` must be a dict of lists, such as {"n": [200, 400]}.')
        axes = [_labelled(key, values) for key, values in part.items()]
        for key in (key for key, axis in zip(part, axes, strict=True) if not axis):
            raise InputError(f"In `grid`, {key!r} has no values.")
        if len(cells) + np.prod([float(len(axis)) for axis in axes]) > _limits.CELLS:
            raise InputError(f"The grid has more than {_limits.CELLS:,} cells.")
        for pairs in itertools.product(*axes):
            chosen = dict(zip(part, pairs, strict=True))
            values = {key: value for key, (value, _) in chosen.items()}
            labels = {key: label for key, (_, label) in chosen.items()}
            cells.append(_Setting(values, labels, number))
    return cells


def _called(name: str, function: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    try:
        with float64_scope():
            return function(**values)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"`{name}` failed: {as_cause(error)}.") from error


def _file_of(labels: Labels, folder: str | os.PathLike[str]) -> Path:
    """Named by the cell alone, so that the grid may grow, and other options are refused."""
    if Path(folder).is_file():
        raise InputError(
            f"A grid's `checkpoint` is a folder with a file for each cell, and {str(folder)!r} is "
            "a file. Choose another path."
        )
    texts = {k: repr(float(v) + 0.0) if isinstance(v, Real) else str(v) for k, v in labels.items()}
    digest = hashlib.sha256(json.dumps(texts, sort_keys=True).encode()).hexdigest()[:12]
    words = "-".join(f"{key}={texts[key].removesuffix('.0')}" for key in sorted(texts))
    return Path(folder, f"{re.sub('[^0-9A-Za-z=.-]+', '_', words)[:80]}-{digest}.jsonl")


def _null_of(cell: _Setting, null: Any, cells: Sequence[_Setting]) -> int | None:
    """The number of the cell that is like this one, except that its model is true."""
    if null is None:
        return None
    if not isinstance(null, Mapping) or not null:
        raise InputError('`null` must say in which cells the model is true, as in {"delta": 0}.')
    labels = cell.labels
    for key in null.keys() - labels.keys():
        raise unknown("key of the grid", key, labels)
    wanted = {**labels, **{key: _label(value) for key, value in null.items()}}
    alike = [place for place, other in enumerate(cells) if other.labels == wanted]
    if not alike:
        raise InputError(f"The grid lacks the null cell that goes with it: {in_words(wanted)}.")
    return min(alike, key=lambda place: cells[place].grid != cell.grid)


class _Ready(NamedTuple):
    simulation: Simulation
    truth: np.ndarray | None
    null: int | None


def _made_ready(
    design: Callable[..., Any],
    cell: _Setting,
    cells: Sequence[_Setting],
    shared: Mapping[str, Any],
) -> _Ready:
    values, labels, _ = cell
    made = _called("design", design, values)
    is_valid = isinstance(made, tuple | list) and len(made) in (2, 3)
    if not is_valid or (len(made) == 3 and not isinstance(made[2], Mapping)):
        raise InputError("A design must return (model, sample), or (model, sample, options).")
    model, sample, *own = made
    folder = shared["checkpoint"]
    options = {**shared, "checkpoint": None if folder is None else _file_of(labels, folder)}
    options.update(*own)
    null = _null_of(cell, options.pop("null"), cells)
    truth = options.pop("truth")
    reps, client, checkpoint = (options.pop(name) for name in ("reps", "client", "checkpoint"))
    simulation = Simulation(model, sample, reps, client, checkpoint, options)
    # A module that serves as θ can be called too, and is no function of the cell.
    if callable(truth) and jax.tree_util.treedef_is_leaf(jax.tree.structure(truth)):
        truth = _called("truth", truth, values)
    true = None if truth is None else read_truth(truth, simulation.study.plan.parameters)
    return _Ready(simulation, true, null)


@contextlib.contextmanager
def _in_cell(labels: Labels, notes: list[str]) -> Iterator[None]:
    """Errors name the cell. Our warnings do too, and are added to the notes."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxdproWarning)
            yield
    except InputError as error:
        raise InputError(f"In the cell {in_words(labels)}: {error}") from error
    for said in caught:
        if said.category is JaxdproWarning:
            notes.append(f"{in_words(labels)}: {said.message}")
            warn(notes[-1:])
        else:
            warnings.warn_explicit(said.message, said.category, said.filename, said.lineno)


def simulate_grid(
    design: Callable[..., Any],
    grid: Grid | Sequence[Grid],
    *,
    reps: int,
    seed: int = 0,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    test: TestName = "spec_test",
    rivals: RivalFunctions | None = None,
    truth: Any = None,
    null: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> GridResult:
    """Run `simulate` for every combination of a design's settings, and tabulate the results.

    Every cell is checked before the first one runs. All have the same seed, so they share their
    random numbers, and a power curve is smoother than its standard errors suggest.

    Args:
        design: `design(**cell)` returns `(model, sample)`. It may add a dict of keywords for that
            cell alone, such as {"kernel": "arcsine"}, which replace those given here.
        grid: a dict with a list of values for each argument of `design`. A dict in place of a list
            gives the values names. A list of grids runs the cells of each.
        reps, seed, client, test, rivals: as for `simulate`.
        checkpoint: a folder, with a file for each cell. The grid may gain cells between runs.
        truth: the true θ, as `BatchResult.summary` takes it; or a function `truth(**cell)` that
            returns it. The table then has each parameter's bias and coverage.
        null: the cells in which the model is true, such as {"delta": 0}. Each other cell then has
            its size-adjusted power, at the critical value of the null cell that is otherwise alike.
        alpha: the level of the tests, and 1 less that of the intervals.
        **options: as for `simulate`.

    Returns:
        A table with a row for each cell, its power curves, and each cell's own result.

    Example:
        >>> def design(bend):  # the probit is true where bend is 0
        ...     def sample(key):
        ...         x = jax.random.normal(key, (250, 4))  # the last column is the error
        ...         return x[:, 0] + bend * x[:, 0] ** 2 > x[:, 3], x[:, :3]
        ...
        ...     return jd.Probit(), sample
        >>> grid = {"bend": [0, 0.6]}
        >>> study = jd.simulate_grid(design, grid, reps=64, n_boot=199, null={"bend": 0})
        >>> study.table[["bend", "rejection_rate", "adjusted_power"]].round(2)
           bend  rejection_rate  adjusted_power
        0   0.0            0.03             NaN
        1   0.6            0.98            0.98
    """
    alpha = check_fraction("alpha", alpha)
    if not callable(design):
        raise InputError("`design` must be a function from a cell's values to (model, sample).")
    shared = {"reps": reps, "seed": seed, "client": client, "checkpoint": checkpoint, "test": test}
    shared |= {"rivals": rivals, "truth": truth, "null": null, **options}
    settings = _settings_of(grid)
    refuse_taken_names({key for setting in settings for key in setting.labels})
    notes: list[str] = []
    ready = []
    for setting in settings:
        with _in_cell(setting.labels, notes):
            ready.append(_made_ready(design, setting, settings, shared))
    cells: list[Cell] = []
    for (_, labels, _), (simulation, true, null_cell) in zip(settings, ready, strict=True):
        with _in_cell(labels, notes):
            result = simulation.run(f"Cell {len(cells) + 1} of {len(ready)}")
            warn(values_of(result)["notes"])
            if true is not None:
                warn(summary_with_notes(result, None, alpha)[1])
        cells.append(Cell(labels, result, true, null_cell))
    return GridResult(tuple(cells), alpha, tuple(notes))
