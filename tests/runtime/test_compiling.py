"""Programs are compiled seldom, and a stored one is never the wrong one."""

import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.runtime.compiling import _path, read_stored, tuned_jit, write_stored
from tests.helpers import ROOT, logit_data

SCRIPT = """
import jax, jaxdpro as jd
from tests.helpers import logit_data
events, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **k: events.append(event))
y, x = logit_data()
fit = jd.fit(jd.Logit(), y=y, x=x)
print(repr((fit.loglik, jd.spec_test(fit).statistic, jd.diagnose(fit).pvalue)))
print(sum(event.endswith("backend_compile_duration") for event in events))
assert settings == jax.config.values
"""


@pytest.fixture
def folder(compilations, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDPRO_CACHE", str(tmp_path / "programs"))
    for runs_once in (True, False):  # these learn which options the compiler has
        tuned_jit(lambda v: -v, runs_once=runs_once)(np.zeros(1))
    compilations.clear()
    return tmp_path / "programs"


def scaled(value, by):
    return value * np.array([by, 0.0])


scaled.__module__ = "jaxdpro.as_if"  # only the library's own functions are stored


def in_a_new_run(by=1.0):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdpro.runtime.compiling._LOADED", {})
        return np.asarray(tuned_jit(scaled, static=("by",))(np.ones(2), by))[0]


def run_script(**variables):
    """What it prints, and how many programs it compiled or took from JAX's cache."""
    command, environment = [sys.executable, "-c", SCRIPT], os.environ | variables
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True).splitlines()


@pytest.mark.system
def test_a_script_that_is_run_again_compiles_nothing_and_prints_the_same(tmp_path):
    (first, compiled), (second, again) = (run_script(JAXDPRO_CACHE=str(tmp_path)) for _ in range(2))
    assert (second, again) == (first, "0")
    assert int(compiled) > 0


@pytest.mark.system
def test_it_stands_aside_for_the_cache_of_jax_even_once_that_is_unset(tmp_path):
    code = """
import jax, numpy as np
from jaxdpro.core.kernels.half_spaces import _sums_below
shapes = (4, 2), (3, 4), (1, 2, 5), (1, 5)
_sums_below(*map(np.ones, shapes))
jax.config.update("jax_compilation_cache_dir", None)
print(_sums_below(*map(np.zeros, shapes[:1]), *map(np.ones, shapes[1:])).sum())
"""
    environment = os.environ | {
        "JAXDPRO_CACHE": str(tmp_path / "ours"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for _ in range(3):
        printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
        assert float(printed) == 60
    assert any((tmp_path / "theirs").iterdir())
    assert not any((tmp_path / "ours").iterdir())


def test_a_stored_program_is_used_for_the_same_function_alone(folder, compilations):
    assert [in_a_new_run(2), in_a_new_run(2), in_a_new_run(3)] == [2, 2, 3]
    assert len(compilations) == len(list(folder.iterdir())) == 2


class Line(NamedTuple):
    a: float
    b: float


@pytest.mark.system
@pytest.mark.parametrize("init", [Line(0.0, 1.0), (0.0, 1.0)], ids=["own class", "tuple"])
def test_nothing_of_a_users_is_stored_or_shared(init, folder):
    grid, x = np.linspace(-4, 4, 200), logit_data()[1][:, :1]
    y = 1 + 2 * x[:, 0] ** 2 + np.cos(np.arange(250))
    for table in (grid**2, np.sin(grid)):
        model = jd.Regression(lambda t, x, at=table: t[0] + t[1] * jnp.interp(x[0], grid, at), init)
        right = np.polyfit(np.interp(x[:, 0], grid, table), y, 1)
        assert_allclose(jd.fit(model, y=y, x=x).theta, right[::-1], rtol=1e-7)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("harm", ["emptied", "cut", "flipped", "swapped", "open to others"])
def test_a_file_that_cannot_be_trusted_is_compiled_again(harm, folder, compilations):
    in_a_new_run(2)
    (path,) = folder.iterdir()
    in_a_new_run(3)
    (other,) = set(folder.iterdir()) - {path}
    content = path.read_bytes()
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    harmed = {"emptied": b"", "cut": content[:99], "flipped": flipped}
    path.write_bytes((harmed | {"swapped": other.read_bytes()}).get(harm, content))
    path.chmod(0o666 if harm == "open to others" else 0o600)
    assert [in_a_new_run(2), in_a_new_run(2)] == [2, 2]
    assert len(compilations) == 3


def test_another_users_file_is_not_run(folder, compilations, monkeypatch):
    in_a_new_run()
    (path,) = folder.iterdir()
    monkeypatch.setattr("jaxdpro.runtime.compiling._path", lambda within, key: path)
    monkeypatch.setattr(os, "getuid", lambda: path.stat().st_uid + 1)
    assert (in_a_new_run(), len(compilations)) == (1, 2)


def test_another_version_has_programs_of_its_own(folder, compilations, monkeypatch):
    in_a_new_run()
    monkeypatch.setattr("jaxdpro.runtime.compiling.installation", lambda: "another")
    assert (in_a_new_run(), len(compilations)) == (1, 2)


def test_a_folder_that_cannot_be_written_is_no_error(folder, compilations, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    in_a_new_run(2)
    with monkeypatch.context() as patch:  # a test that runs as root may write anywhere
        patch.setattr(os, "open", refuse)
        patch.setattr(os, "utime", refuse)
        assert [in_a_new_run(2), in_a_new_run(3), len(compilations)] == [2, 3, 2]
    (path,) = folder.iterdir()
    monkeypatch.setenv("JAXDPRO_CACHE", str(path / "below a file"))
    assert in_a_new_run(4) == 4


def test_the_folder_is_bounded_and_other_files_stay(folder, monkeypatch):
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr("jaxdpro.runtime.compiling.MOST_BYTES", 4500)
    for age, key in enumerate("abcde"):
        write_stored(folder, key, bytes(1000))
        os.utime(_path(folder, key), (age, age))
        read_stored(folder, "a")
    assert [key for key in "abcde" if read_stored(folder, key)] == list("acde")
    assert (folder / "notes.txt").read_text() == "mine"


def test_an_empty_name_turns_it_off(folder, compilations, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setenv("JAXDPRO_CACHE", "")
    assert [in_a_new_run(), in_a_new_run(), len(compilations)] == [1, 1, 2]
    assert not list(folder.iterdir())
    monkeypatch.delenv("JAXDPRO_CACHE")
    in_a_new_run()
    assert len(list((folder / "jaxdpro").iterdir())) == 1


def test_a_user_may_turn_jit_off():
    def run():
        y, x = logit_data()
        return jd.spec_test(jd.fit(jd.Logit(), y=y, x=x), n_boot=99).pvalue

    with jax.disable_jit():
        found = run()
    assert found == run()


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
