"""A bootstrap for many processes that are nearly alike, as a model's are along one parameter.

A process is w(V) = W V for some matrix W, so every quadratic form of every draw is linear in W ⊗ W.
Where that is a combination of earlier ones, so are the forms, and nothing needs to be drawn. A
model that is linear in the parameter needs about four runs in all, and a smooth one under twenty.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxdpro.core.bootstrap import Bootstrap, Bootstrapped, Execution
from jaxdpro.core.projection import Process
from jaxdpro.runtime.arrays import group_sums

# A sketch has so many squared sums of w, over random groups of rows. Few rows need several columns.
_SUMS = 256
_COLUMNS = 8
_MANY_ROWS = 4096
# With no more runs than this, far fewer than a sketch's numbers, no match can be an accident.
_MOST_RUNS = 48
# A combination must give the sketch to this share of its length, which no p-value can show.
_MATCHED = 1e-10
# Coefficients with a larger sum would magnify the runs' rounding errors.
_MOST_MAGNIFIED = 50.0


class _Run(NamedTuple):
    sketch: Float[np.ndarray, "equations numbers"]
    forms: Bootstrapped


@functools.lru_cache(1)
def _probes(rows: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    columns = 1 if rows > _MANY_ROWS else _COLUMNS
    return generator.normal(size=(rows, columns)), generator.permutation(rows) % (_SUMS // columns)


def _sketch(process: Process) -> Float[np.ndarray, "equations numbers"]:
    """Some random linear measurements of W ⊗ W."""
    multipliers, groups = _probes(process.residuals.shape[1])
    w = np.asarray(process.of(multipliers))
    return np.stack([np.ravel(group_sums(own, groups, _SUMS // w.shape[2])) ** 2 for own in w])


def _coefficients(known: Float[np.ndarray, "runs numbers"], wanted: np.ndarray) -> np.ndarray:
    """The combination of the known sketches that gives the wanted one. It is NaN if none does."""
    sizes = np.linalg.norm(known, axis=1)
    size = np.linalg.norm(wanted)
    if not (0 < size < np.inf and sizes.all()):
        return np.full(len(known), np.nan)
    basis = known.T / sizes
    shares = np.linalg.lstsq(basis, wanted / size, _MATCHED / _MOST_MAGNIFIED)[0]
    is_matched = np.linalg.norm(basis @ shares - wanted / size) <= _MATCHED
    is_safe = is_matched and np.abs(shares).sum() <= _MOST_MAGNIFIED
    return shares * size / sizes * (1 if is_safe else np.nan)


class RelatedBootstrap:
    """Another bootstrap, which is run only for a process that earlier ones do not determine."""

    def __init__(self, bootstrap: Bootstrap) -> None:
        self._bootstrap = bootstrap
        self._runs: dict[tuple[object, ...], list[_Run]] = {}
        self.precision = bootstrap.precision
        self.computation = bootstrap.computation

    def __call__(self, process: Process, n_boot: int, centred: bool = True) -> Bootstrapped:
        leaves, kind = jax.tree.flatten(process.dependence)
        key = (n_boot, centred, kind, *(np.asarray(leaf).tobytes() for leaf in leaves))
        runs = self._runs.setdefault(key, [])
        sketch = _sketch(process)
        if runs:
            known = np.stack([run.sketch for run in runs], 1)
            found = np.stack(list(map(_coefficients, known, sketch)))
            if np.isfinite(found).all():
                combined = functools.partial(np.einsum, "er,resc->esc", found)
                return jax.tree.map(lambda *parts: combined(parts), *(run.forms for run in runs))
        forms = self._bootstrap(process, n_boot, centred)
        if all(np.isfinite(part).all() for part in jax.tree.leaves((sketch**2, forms))):
            runs[:] = [*runs[1 - _MOST_RUNS :], _Run(sketch, forms)]
        return forms


def remembering(execution: Execution) -> Execution:
    """An execution for tests that all have the first one's kernels and rows."""
    ready: list[Bootstrap] = []

    def prepare(*arguments: Any) -> Bootstrap:
        if not ready:
            ready.append(RelatedBootstrap(execution(*arguments)))
        return ready[0]

    return prepare
