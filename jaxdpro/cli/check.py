"""`jaxdpro check`: whether this installation's devices give the known numbers, and how fast."""

import functools
import json
import platform
import time
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata, resources
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdpro import datasets
from jaxdpro._errors import as_cause
from jaxdpro._version import __version__
from jaxdpro.batch.simulation import simulate
from jaxdpro.core.kernels.base import forget_kernels
from jaxdpro.fitting.fit import Fit, fit
from jaxdpro.inference.specification import spec_test
from jaxdpro.models.families import Logit
from jaxdpro.runtime.machine import cores

COLUMNS = ["mage", "medu", "nprenatal"]
ROWS = 250
DRAWS = 199
REPLICATIONS = 32
_LIBRARIES = ("jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "formulaic")
# How far a value may be from its reference, as a share of the largest of its kind. Rounding moves
# the solver's last step by less. A matrix product in less than full precision moves more.
_IN_FLOAT64 = 1e-6
_IN_FLOAT32 = 1e-4

Values = Mapping[str, Any]


def sample(key: Array, rows: int = ROWS, columns: int = len(COLUMNS)) -> tuple[Array, Array]:
    uniform = jax.random.uniform(key, (rows, columns + 1))
    x = 4 * uniform[:, 1:] - 2
    return uniform[:, 0] < jax.nn.sigmoid(x[:, 0]), x


def _fitted() -> Fit:
    births = datasets.birthweight().head(ROWS)
    return fit(Logit(), y=births["smoker"], x=births[COLUMNS])


def _fit() -> Values:
    table = _fitted().table
    return {"estimates": table["estimate"], "std_errors": table["std_error"]}


def _test(**options: Any) -> Values:
    forget_kernels()  # or a matrix from another device would stand in for this one's
    result = spec_test(_fitted(), n_boot=DRAWS, **options)
    return {"statistic": result.statistic, "draws": result.draws[:8], "pvalue": result.pvalue}


def _batch() -> Values:
    study = simulate(Logit(), sample, reps=REPLICATIONS, n_boot=DRAWS)
    found = {"statistic": study.statistics, "pvalue": study.pvalues}
    return found | {"estimates": study.thetas[:, 1], "std_errors": study.std_errors[:, 1]}


# Each job with the name of its reference values, and its tolerance.
JOBS: dict[str, tuple[Callable[[], Values], str, float]] = {
    f"a fit on {ROWS} rows": (_fit, "fit", _IN_FLOAT64),
    "its test": (_test, "test", _IN_FLOAT64),
    "the test in float32": (lambda: _test(precision="float32"), "test", _IN_FLOAT32),
    "the approximate test": (lambda: _test(method="approximate"), "approximate", _IN_FLOAT32),
    f"{REPLICATIONS} replications": (_batch, "batch", _IN_FLOAT64),
}


def _test_of(rows: int, **options: Any) -> None:
    forget_kernels()
    y, x = map(np.asarray, sample(jax.random.key(0), rows, 10))
    spec_test(fit(Logit(), y=y, x=x), **options)


def _study_of(reps: int, rows: int, **options: Any) -> None:
    simulate(Logit(), functools.partial(sample, rows=rows, columns=10), reps=reps, **options)


# Jobs that are large enough to show a device's speed: a logit on ten covariates, with 999 draws.
TIMED: dict[str, Callable[[], None]] = {
    "a test on 1,536 rows": lambda: _test_of(1536),
    "the same in float32": lambda: _test_of(1536, precision="float32"),
    "a test on 100,000 rows": lambda: _test_of(100_000),
    "256 replications of 200 rows": lambda: _study_of(256, 200),
    "32 of 1,000 rows, arcsine kernel": lambda: _study_of(32, 1000, kernel="arcsine"),
}


def reference_values() -> dict[str, Values]:
    return json.loads(resources.files("jaxdpro").joinpath("cli/reference.json").read_bytes())


def differences(found: Values, expected: Values, tolerance: float) -> list[str]:
    """A phrase for each kind of value that is off. Rounding may move a p-value by one draw."""
    phrases = []
    for name, values in expected.items():
        gap = np.abs(np.asarray(found[name]) - values).max()
        allowed = 1.5 / (DRAWS + 1) if name == "pvalue" else tolerance * np.abs(values).max()
        if not gap <= allowed:
            phrases.append(f"{name} off by {gap:.2g}, where {allowed:.2g} is allowed")
    return phrases


def _kinds_of_device() -> Iterator[tuple[str, Any]]:
    """A name and a value for `jax.default_device`: one of each kind, and then all together."""
    default = jax.local_devices()
    try:
        host = jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        host = []
    firsts = {device.device_kind: device for device in reversed([*default, *host])}
    for kind, device in reversed(firsts.items()):
        yield f"{kind} ({device})", device
    if len(default) > 1:
        yield f"all {len(default)} {default[0].platform} devices together", None


def _outcome(job: Callable[[], Any], expected: Values, tolerance: float) -> tuple[bool, list[str]]:
    """Whether two runs of a job both agree with any reference; and the result and their times."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        try:
            found = job()
        except Exception as error:  # a driver can fail in any way, and the other devices may work
            return False, [f"FAILED: {as_cause(error)}", "", ""]
        seconds.append(f"{time.perf_counter() - began:.2f}")
        phrases = differences(found, expected, tolerance)
        if phrases:
            return False, [f"DIFFERS: {'; '.join(phrases)}", "", ""]
    return True, ["agrees" if expected else "ran", *seconds]


def _line(job: str, result: str, first: str, again: str) -> str:
    """A row of a Markdown table, which a terminal shows aligned."""
    return f"| {job:<32} | {result:<7} | {first:>8} | {again:>8} |"


def check(say: Callable[[str], None]) -> bool:
    """Report on the installation, a line at a time, and say whether every value agreed."""
    say(f"jaxdpro {__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES))
    say(f"Processor: {platform.machine()}, {cores()} core(s)")
    say(f"Devices: {', '.join(f'{d} ({d.device_kind})' for d in jax.local_devices())}")
    references = reference_values()
    jobs: dict[str, tuple[Callable[[], Any], Values, float]] = {
        label: (job, references[name], tolerance) for label, (job, name, tolerance) in JOBS.items()
    }
    jobs |= {label: (job, {}, 0.0) for label, job in TIMED.items()}
    at_fault = []
    for name, device in _kinds_of_device():
        say(f"\nOn {name}\n")
        say(_line("job", "result", "first, s", "again, s"))
        say(_line("---", "---", "---:", "---:"))
        with (
            jax.default_device(device),
            jax.default_prng_impl("threefry2x32"),
            jax.threefry_partitionable(True),
        ):
            for label, (job, expected, tolerance) in jobs.items():
                agrees, cells = _outcome(job, expected, tolerance)
                say(_line(label, *cells))
                at_fault += [name] * (not agrees)
    if at_fault:
        say(f"\nDo not trust results from {', or '.join(dict.fromkeys(at_fault))}.")
    else:
        say("\nEvery result agrees with its reference. The first times include any compiling.")
    return not at_fault
