"""Programs are compiled seldom, and none is stored unless the user or the command line asks."""

import os
import re
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.runtime import compiling
from jaxdpro.runtime.compiling import tuned_jit
from tests.helpers import ROOT, frame, logit_data

SCRIPT = """
import jax, jaxdpro as jd
from tests.helpers import logit_data
events, settings = [], dict(jax.config.values)
jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
y, x = logit_data()
fit = jd.fit(jd.Logit(), y=y, x=x)
print(repr((fit.loglik, jd.spec_test(fit).statistic, jd.diagnose(fit).pvalue)))
print(sum(event.endswith("cache_misses") for event in events))
assert settings == jax.config.values
"""
OWN_MODEL = """
import jax, jax.numpy as jnp, jaxdpro as jd
secret = jnp.array([0.123456789, 0.0, 0.0])
model = jd.Propensity(lambda b, x: jax.nn.sigmoid(x @ (b + secret)), jnp.zeros(3))
"""


def in_a_new_process(home, *arguments, **variables):
    ours = ("JAXDPRO_CACHE", "JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    environment |= {"HOME": str(home), **variables}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def programs_in(folder):
    return sorted(folder.rglob("*-cache"))


@pytest.mark.system
def test_with_the_cache_of_jax_a_script_that_is_run_again_compiles_nothing(tmp_path):
    plain, _ = in_a_new_process(tmp_path, "-c", SCRIPT)
    assert not list(tmp_path.iterdir())
    (first, compiled), (second, again) = (
        in_a_new_process(tmp_path, "-c", SCRIPT, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
        for _ in range(2)
    )
    assert (first, second, again) == (plain, plain, "0")
    assert int(compiled) > 0


@pytest.mark.system
def test_the_command_line_keeps_programs_unless_they_could_hold_a_users_data(tmp_path):
    def run(*flags, **variables):
        command = ["-m", "jaxdpro", "test", tmp_path / "data.csv", "t ~ a + b + c", "--no-misfit"]
        return in_a_new_process(tmp_path, *command, *flags, **variables)

    frame().to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "mine.py").write_text(OWN_MODEL)
    run("--model", f"{tmp_path / 'mine.py'}:model")
    plain = run(JAXDPRO_CACHE="")
    assert not programs_in(tmp_path)
    assert run() == plain
    kept = programs_in(tmp_path / ".cache/jaxdpro")
    assert kept
    frame(1).to_csv(tmp_path / "data.csv", index=False)
    assert run() != plain
    assert programs_in(tmp_path) == kept  # other data need no other program, so none holds any


@pytest.mark.parametrize("fault", [None, "open to others", "another's", "below a file"])
def test_the_command_line_uses_only_a_private_folder(fault, tmp_path, monkeypatch):
    from jaxdpro.cli.cache import turn_on_cache

    settings = {"jax_compilation_cache_dir": None}
    monkeypatch.setattr(
        jax, "config", type("", (), {"values": settings, "update": settings.__setitem__})
    )
    (folder := tmp_path / "programs").mkdir()
    folder.chmod(0o777 if fault == "open to others" else 0o700)
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXDPRO_CACHE", str(tmp_path / ("file" if fault == "below a file" else "")))
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + (fault == "another's"))
    turn_on_cache()
    assert settings["jax_compilation_cache_dir"] == (None if fault else str(folder))


class Line(NamedTuple):
    a: float
    b: float


@pytest.mark.system
@pytest.mark.parametrize("init", [Line(0.0, 1.0), (0.0, 1.0)], ids=["own class", "tuple"])
def test_models_that_differ_only_in_an_array_share_no_program(init):
    grid, x = np.linspace(-4, 4, 200), logit_data()[1][:, :1]
    y = 1 + 2 * x[:, 0] ** 2 + np.cos(np.arange(250))
    for table in (grid**2, np.sin(grid)):
        model = jd.Regression(lambda t, x, at=table: t[0] + t[1] * jnp.interp(x[0], grid, at), init)
        right = np.polyfit(np.interp(x[:, 0], grid, table), y, 1)
        assert_allclose(jd.fit(model, y=y, x=x).theta, right[::-1], rtol=1e-7)


def test_a_user_may_turn_jit_off():
    def run():
        y, x = logit_data()
        return jd.spec_test(jd.fit(jd.Logit(), y=y, x=x), n_boot=99).pvalue

    with jax.disable_jit():
        found = run()
    assert found == run()


STRICT = {
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_TRANSFER_GUARD": "disallow",
    "JAX_DEBUG_NANS": "1",
    "JAX_DEBUG_INFS": "1",
    "JAX_DEBUG_KEY_REUSE": "1",
    "JAX_CHECK_TRACER_LEAKS": "1",
    "JAX_LEGACY_PRNG_KEY": "error",
}
EVERY_ENTRY = """
import warnings, jax, numpy as np, jaxdpro as jd
from tests.helpers import INIT, frame, iv_data, iv_rho, propensity
warnings.simplefilter("ignore")
data = frame().assign(firm=np.arange(250) // 5)
fit = jd.fit(jd.Logit(), "t ~ a + b + c", data)
own = jd.fit(jd.Propensity(propensity, INIT), "t ~ a + b + c", data)
panel = jd.fit(jd.Poisson(), "w ~ a + b + c | firm", data)
y, x = iv_data()
iv = jd.fit(jd.Moments(iv_rho, [0, 0]), y=y, x=x)

def sample(key):
    x = jax.random.normal(key, (100, 3))
    return x[:, 0] > jax.random.logistic(jax.random.fold_in(key, 1), (100,)), x

print(own.table, own.predict(data.head()), panel.marginal_effects(), jd.spec_test(panel).pvalue)
print(jd.spec_test(fit, method="approximate").pvalue, jd.link_test(fit).pvalue)
diagnosis = jd.diagnose(fit)
diagnosis.plot(), jd.spec_test(fit).plot()
print(diagnosis.pvalue, jd.misfit(fit).estimate, jd.refine(fit).pvalue)
print(jd.treatment_effects(fit, "y", n_boot=19).table, jd.effect_shift(fit, "y", n_boot=19).table)
print(jd.confidence_set(iv, iv.table.index[1], n_boot=99).to_dict()["intervals"])
print(jd.single_index_test("y ~ a + b + c", data, n_boot=19).pvalue)
print(jd.spec_test(jd.from_predictions(fit.fitted, data.t, data[["a", "b"]])).pvalue)
print(jd.simulate(jd.Logit(), sample, reps=40, n_boot=19).pvalues)
"""


@pytest.mark.system
def test_strict_settings_of_the_users_change_nothing(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": os.environ["JAX_COMPILATION_CACHE_DIR"]}
    plain, strict = (
        in_a_new_process(tmp_path, "-c", EVERY_ENTRY, **cache, **settings)
        for settings in ({}, STRICT)
    )
    assert strict == plain


def test_one_more_column_compiles_nothing(compilations):
    y, x = logit_data(n=500, d=7)
    for d in (5, 6, 7):
        fit = jd.fit(jd.Logit(), y=y, x=x[:, :d])
        jd.spec_test(fit), jd.diagnose(fit)
        assert d == 5 or not compilations
        compilations.clear()


def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    traces = []
    monkeypatch.setattr("jaxdpro.runtime.compiling._LOADED", {})
    monkeypatch.setattr("jaxdpro.runtime.compiling._COUNT_EVERY", 1)
    monkeypatch.setattr("jaxdpro.runtime.compiling._MOST_MAPS", np.inf)
    shifted = tuned_jit(lambda v, by: (traces.append(by), v + by)[1], static=("by",))
    for by in (1, 2, 1):
        shifted(np.zeros(2), by)
    monkeypatch.setattr("jaxdpro.runtime.compiling._MOST_MAPS", 0)
    assert [shifted(np.zeros(2), by)[0] for by in (2, 3, 1)] == [2, 3, 1]
    assert traces == [1, 2, 3, 1]


@pytest.mark.system
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the memory maps")
def test_programs_that_jax_itself_keeps_are_dropped_too():
    code = """
import jax, numpy as np
from jaxdpro.runtime import compiling

kept = [jax.jit(lambda v, by=by: v + by) for by in range(40)]
for function in kept:
    function(np.zeros(2))
before = compiling._memory_maps()
compiling._MOST_MAPS = before - 1
compiling._forget_if_crowded()
print(before - compiling._memory_maps())
"""
    assert int(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT)) >= 40


def test_a_forked_child_is_told_to_spawn_and_one_forked_before_jax_ran_is_not():
    code = """
import multiprocessing, warnings, jaxdpro as jd
from tests.helpers import logit_data
warnings.simplefilter("ignore")

def job():
    y, x = logit_data()
    return jd.fit(jd.Logit(), y=y, x=x).n

for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(job).get(120))
        except RuntimeError as error:
            print(error)
    job()
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    before, after = printed.splitlines()
    assert (before, '"spawn"' in after) == ("250", True)


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs that are compiled from now on."""
    names = []
    plain = compiling._compiled

    def counting(lowered, options):
        names.append(re.search(r"module @jit_(\w+)", lowered.as_text())[1])
        return plain(lowered, options)

    monkeypatch.setattr(compiling, "_compiled", counting)
    return names


def curved(power):
    def propensity(theta, x):
        return jax.nn.sigmoid(theta["a"] + x @ theta["b"] + theta["c"] * jnp.abs(x[0]) ** power)

    return jd.Propensity(propensity, {"a": 0.0, "b": np.zeros(3), "c": 0.0})


@pytest.mark.slow
def test_after_an_edit_only_what_calls_the_function_compiles_again(compiled):
    y, x = logit_data()
    found = []
    for power in (1.7, 2.3):
        compiled.clear()
        single = jd.spec_test(jd.fit(curved(power), y=y, x=x), n_boot=19)
        batch = jd.spec_test_batch(curved(power), y=y[None], x=x[None], n_boot=19)
        assert batch.statistics[0] == pytest.approx(single.statistic)
        found.append(single.statistic)
    assert found[0] != pytest.approx(found[1])
    assert set(compiled) == {"optimum", "_values_and_slopes", "_jacobian", "batch_of_fits"}
    assert (compiled.count("optimum"), compiled.count("batch_of_fits")) == (1, 1)


@pytest.mark.slow
def test_a_set_for_a_second_parameter_compiles_nothing(compiled):
    fit = jd.fit(jd.Logit(), "t ~ a + b + c", frame())
    jd.confidence_set(fit, "a", n_boot=99)
    compiled.clear()
    found = jd.confidence_set(fit, "b", grid=[0.1], n_boot=99, condition_on=["b"])
    assert compiled == []
    held = jd.fit(jd.Logit(), "t ~ a + c + offset(0.1 * b)", frame())
    expected = jd.spec_test(held, condition_on="b", n_boot=99, oblique=False)
    assert found.table.statistic[0] == pytest.approx(expected.statistic)
