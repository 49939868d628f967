"""A short way through every dependency, which `make smoke` takes with the oldest that we allow."""

import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from configs import designs
from tests import golden
from tests.helpers import FIXTURES, INIT, frame, propensity

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")]
DATA = frame()


def command(*arguments):
    program = [sys.executable, "-m", "jaxdpro", *map(str, arguments)]
    return subprocess.run(program, capture_output=True, text=True)


@pytest.mark.parametrize("job", ["logit", "ordered_logit"])
def test_the_released_numbers_come_out(job):
    found = golden.numbers(golden.JOBS[job]())
    for name, values in json.loads((FIXTURES / "golden-1.json").read_text())[job].items():
        assert_allclose(found[name], values, rtol=1e-5, err_msg=name)


def test_a_users_function_is_fitted_with_an_optimizer_and_pickled():
    fit = jd.fit(jd.Propensity(propensity, INIT), "t ~ a + b + c", DATA, optimizer=optax.adam(0.05))
    right = jd.fit(jd.Logit(), "t ~ a + b + c", DATA).fitted
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA), right, atol=1e-4)


def test_the_pure_layer_runs_under_vmap_in_float32():
    def statistic(y, x):
        return jd.core.spec_test(jax.random.key(0), jd.core.fit(jd.Logit(), y, x)).statistic

    y = DATA.t.to_numpy()
    x = DATA[["a", "b", "c"]].to_numpy()
    found = jax.jit(jax.vmap(statistic))(np.stack([y, 1 - y]), np.stack([x, x]))
    assert_allclose(found, jd.spec_test(jd.fit(jd.Logit(), y=y, x=x)).statistic, rtol=1e-4)


@pytest.mark.parametrize("name", ["test", "run"])
def test_a_command_without_arguments_prints_its_usage(name):
    ran = command(name)
    assert (ran.returncode, ran.stderr[:6]) == (2, "Usage:")
    assert command(name, "--help").returncode == 0


def test_the_command_line_writes_a_whole_report(tmp_path):
    DATA.assign(t=1 * (DATA.t + DATA.a * DATA.b > 0.5)).to_csv(tmp_path / "d.csv", index=False)
    flags = ["--refine", "--marginal-effects", "--outcome", "y", "--effects-n-boot", 19, "--json"]
    page = tmp_path / "r.html"
    ran = command("test", tmp_path / "d.csv", "t ~ a + b + C(w)", *flags, "--report", page)
    assert ran.returncode == 0, ran.stderr
    assert "a:b" in json.loads(ran.stdout)["results"][0]["refinement"]["formula"]
    assert page.read_text().count("<img") == 12


def test_a_study_runs_on_a_cluster():
    def study(client):
        return jd.simulate(*designs.logit(100, 2), reps=32, n_boot=99, client=client).pvalues

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **settings) as cluster, Client(cluster) as client:
        found = study(client)
    assert np.isfinite(found).all()
    assert_array_equal(found, study(None))
