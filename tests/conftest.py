import gc
import os

# Set before NumPy loads: the test processes would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXDPRO_CACHE"] = ""
# Only the kernels need an optimising compiler here, and they ask for one. It would double the time.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # nothing reads them, and they slow lowering
# The cores are already busy, so compiling a program in parts only adds work.
os.environ["XLA_FLAGS"] = f"--xla_cpu_parallel_codegen_split_count=1 {os.getenv('XLA_FLAGS', '')}"

import jax
import pytest

import jaxdpro as jd

LONGEST = (
    "resilience",
    "influence",
    "examples_and_docs",
    "size_and_power",
    "distributions",
    "cli",
    "golden",
    "pickles",
    "large",
)
SHORTEST = ("data", "io", "runtime", "report", "core")


def pytest_collection_modifyitems(items):
    """The longest files first and short ones last, so that the workers finish together."""

    def place(item):
        is_long = item.path.stem.removeprefix("test_") in LONGEST
        return -1 if is_long else int(item.path.parent.name in SHORTEST)

    items.sort(key=place)


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """The workers of one run, and the processes that they start, compile each program once.

    TEST_PROGRAMS names a folder that several runs share, as those of `make` do.
    """
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("TEST_PROGRAMS", str(folder))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX's caches hold millions of objects, which every full collection would walk again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def births():
    return jd.datasets.birthweight()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def usual_errors(monkeypatch):
    """A single fit keeps the usual sandwich, so that it can be compared with other software's."""
    from jaxdpro.fitting.covariance import covariance

    def uncorrected(*arguments):
        with monkeypatch.context() as patch:  # a batch's program must not be traced under it
            patch.setattr("jaxdpro.fitting.covariance._LONGER", 1e9)
            return covariance(*arguments)

    monkeypatch.setattr("jaxdpro.fitting.fitted.covariance", uncorrected)


@pytest.fixture
def rescaling_alone(monkeypatch):
    """A single test has no model of the variance, so of the calibration only the length is left."""
    from jaxdpro.inference.variances import with_variances

    def on_the_host(equations, *others):
        is_traced = isinstance(equations.residuals, jax.core.Tracer)
        return with_variances(equations, *others) if is_traced else equations

    monkeypatch.setattr("jaxdpro.inference.hypothesis.with_variances", on_the_host)


@pytest.fixture
def released_calibration(monkeypatch, rescaling_alone):
    """On the host, the probes are as long and the features' floor as high as they were in 1.1.0."""
    from jaxdpro.core.calibration import Calibration, variance_inflation

    def probe(self, process, shorter=Calibration._probe):
        if isinstance(process.residuals, jax.core.Tracer):
            return shorter(self, process)
        return self.bootstrap(process, 252, centred=False).drawn

    def in_full(expected, seen, share=None):
        shares = () if isinstance(seen, jax.core.Tracer) else (1,)
        return variance_inflation(expected, seen, *shares)

    monkeypatch.setattr(Calibration, "_probe", probe)
    monkeypatch.setattr("jaxdpro.inference.diagnosis.weighted.variance_inflation", in_full)


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program compiled or read from disk. None is dropped."""
    monkeypatch.setattr("jaxdpro.runtime.compiling._MOST_MAPS", float("inf"))
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda value: value + 1)(1)
    assert events, "the listener hears nothing"
    events.clear()
    return events


@pytest.fixture(
    params=[
        pytest.param(200, marks=pytest.mark.slow),
        pytest.param(2000, marks=pytest.mark.statistical),
    ]
)
def reps(request):
    """A simulation's replications: few for the slow tier, and many for the statistical one."""
    return request.param
