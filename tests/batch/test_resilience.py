"""Devices, a local Dask cluster and killed processes all give the same p-values."""

import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxdpro as jd
from configs import designs
from jaxdpro.cli.main import app
from tests.helpers import ROOT

pytestmark = pytest.mark.system

STUDY = "jd.simulate(*designs.logit(100, 2), reps=1600, n_boot=99, checkpoint={!r})"
START = (
    "import json, jaxdpro as jd; from configs import designs; from tests.helpers import "
    "logit_data\n"
)
OTHERS = """
y, x = logit_data()
fit = jd.fit(jd.Logit(), y=y, x=x)
others = [*jd.spec_test(fit).draws, *jd.spec_test(fit, method="approximate", n_boot=50).draws,
          *jd.treatment_effects(fit, x[:, 0] ** 2, n_boot=50).draws[:, 0]]
for test in ("link_test", "diagnose"):
    others += [*jd.simulate(*designs.logit(100, 2), reps=6, n_boot=99, test=test).pvalues]
"""


def study(reps=1600, departure=designs.none, **options):
    return jd.simulate(*designs.logit(100, 2, departure), reps=reps, **{"n_boot": 99, **options})


@pytest.fixture(scope="module")
def expected():
    return study().pvalues


def wait_for_progress(path):
    deadline = time.monotonic() + 180
    while not (path.exists() and path.read_bytes().count(b"\n") > 3):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_four_devices(expected):
    shorter = STUDY.format(None).replace("1600", "320")
    code = f"{START}{OTHERS}print(json.dumps([{shorter}.pvalues.tolist(), others]))"
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    environment = {**os.environ, "XLA_FLAGS": flags}
    code = f"import jax; assert jax.device_count() == 4\n{code}"
    pvalues, others = json.loads(
        subprocess.check_output(
            [sys.executable, "-c", code], cwd=ROOT, env=environment, timeout=300
        )
    )
    assert_array_equal(pvalues, expected[:320])
    exec(START + OTHERS, here := {})
    assert_allclose(others, here["others"], rtol=1e-6)


def test_every_program_runs_on_the_default_device(expected):
    code = f"""import jax
from jaxdpro.runtime import compiling
{START}with jax.default_device(jax.devices()[1]):
{textwrap.indent(OTHERS.partition("for test")[0], "    ")}
    pvalues = {STUDY.format(None).replace("1600", "64")}.pvalues
used = {{d.id for p in compiling._LOADED.values() for d in p.runtime_executable().local_devices()}}
print(json.dumps([pvalues.tolist(), sorted(used)]))"""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT, env={**os.environ, "XLA_FLAGS": flags}, timeout=300
    )
    assert json.loads(printed) == [expected[:64].tolist(), [1]]


def test_a_killed_study_resumes(expected, tmp_path):
    path = tmp_path / "study.jsonl"
    with subprocess.Popen(
        [sys.executable, "-c", START + STUDY.format(str(path))],
        cwd=ROOT,
        env={**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"},
    ) as child:
        wait_for_progress(path)
        child.kill()
    kept = path.read_bytes().rpartition(b"\n")[0]
    assert kept.count(b"\n") < 1600 / 32
    path.write_bytes(kept + b'\n{"first": 9')
    assert_array_equal(study(checkpoint=path).pvalues, expected)
    assert path.read_bytes().startswith(kept)
    assert path.read_bytes().count(b"\n") == 1 + np.ceil(1600 / 32)


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as connected:
        yield connected


def test_the_job_is_sent_once(expected, client, monkeypatch):
    sizes, submit = [], client.submit

    def measured(function, *arguments, **options):
        sizes.append(sum(len(part) for part in arguments if isinstance(part, bytes)))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", measured)
    assert_array_equal(study(160, client=client).pvalues, expected[:160])
    assert [size > 0 for size in sizes] == [True] + [False] * 6


def test_a_study_that_runs_here_gives_the_same_on_a_cluster(client):
    with jax.enable_x64():
        shares = jnp.array([0.3, 0.6])

    def squash(values):
        return np.tanh(values)

    def sample(key):
        y, x = designs.logit(100, 2)[1](key)
        x = (x + jax.random.bernoulli(key, shares, x.shape)).astype("float32")
        return y, jax.pure_callback(squash, x, x)

    with jax.threefry_partitionable(False):
        here, there = (
            jd.simulate(jd.Logit(), sample, reps=32, n_boot=99, client=c) for c in (None, client)
        )
    assert_array_equal(here.pvalues, there.pvalues)
    assert_array_equal(here.statistics, there.statistics)


def test_a_study_that_cannot_be_sent_is_refused_by_name(client, tmp_path, monkeypatch):
    lock = threading.Lock()

    def locked(key):
        with lock:
            return designs.logit(100, 2)[1](key)

    with pytest.raises(jd.InputError, match=r"cannot be sent to the workers.*lock"):
        jd.simulate(jd.Logit(), locked, reps=32, n_boot=99, client=client)
    code = "from configs import designs\ndef sample(key): return designs.logit(100, 2)[1](key)"
    (tmp_path / "only_here.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(jd.InputError, match=r"worker cannot load the study.*only_here"):
        jd.simulate(jd.Logit(), __import__("only_here").sample, reps=32, n_boot=99, client=client)


def test_a_grid_with_rivals_gives_the_same_on_a_cluster_and_resumes_there(client, tmp_path):
    def design(bend):
        return designs.logit(100, 2, lambda x: bend * designs.product(x))

    def rival(key, y, x, theta):
        return jax.random.uniform(key) * jax.nn.sigmoid(ravel_pytree(theta)[0].sum())

    options = {"n_boot": 99, "rivals": {"own": rival}, "truth": {"x1": 0.5}, "null": {"bend": 0}}
    grid = partial(jd.simulate_grid, design, {"bend": [0, 1]}, **options)
    grid(reps=32, client=client, checkpoint=tmp_path)
    there, here = grid(reps=64, client=client, checkpoint=tmp_path), grid(reps=64)
    assert there.to_dict() == here.to_dict()


def test_the_workers_device_sizes_the_blocks(expected, client, tmp_path, monkeypatch):
    def refuse(*needs):
        raise AssertionError("the client's own device has no say")

    def set_size(size):
        from jaxdpro.batch import sizing, study

        study._study_on_worker.cache_clear()
        sizing._MOST_ON_A_CPU = size

    monkeypatch.setattr("jaxdpro.batch.sizing.sets_per_device", refuse)
    client.run(set_size, 64)
    try:
        found = study(128, client=client, checkpoint=(path := tmp_path / "study.jsonl"))
    finally:
        client.run(set_size, 8)
    assert sorted(json.loads(line)["first"] for line in path.read_text().splitlines()[1:]) == [
        0,
        64,
    ]
    assert_array_equal(found.pvalues, expected[:128])


def test_a_study_config_names_its_test(tmp_path):
    shutil.copy(ROOT / "configs/designs.py", tmp_path)
    (config := tmp_path / "study.toml").write_text(
        'designs = ["designs.py:logit"]\nn = [100]\nd = [2]\nreps = 6\nn_boot = 99\n'
        'test = "link_test"\n'
    )
    ran = CliRunner().invoke(app, ["run", str(config), "--json"], catch_exceptions=False)
    found = json.loads(ran.stdout)["studies"][0]["pvalues"]
    assert_array_equal(found, study(6, test="link_test").pvalues)


def test_the_scheduler_flag(expected, client, tmp_path):
    shutil.copy(ROOT / "configs/designs.py", tmp_path)
    (config := tmp_path / "study.toml").write_text(
        'designs = ["designs.py:logit"]\nn = [100]\nd = [2]\nreps = 64\nn_boot = 99\n'
    )
    with get_task_stream(client) as tasks:
        arguments = ["run", str(config), "--json", "--scheduler", client.scheduler.address]
        ran = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert_array_equal(json.loads(ran.stdout)["studies"][0]["pvalues"], expected[:64])
    assert sum("run_block" in task["key"] for task in tasks.data) == 2


def test_a_cluster_of_unlike_workers_survives_a_killed_one(expected, client, tmp_path):
    # This budget makes a chunk, and so a block, depend on the number of cores.
    path, budget = tmp_path / "study.jsonl", {"memory_budget": 1.3e7}
    (_, victim), (survivor, _) = client.run(os.getpid).items()
    client.run(lambda: setattr(os, "sched_getaffinity", lambda pid: {0}), workers=[survivor])
    killer = threading.Thread(
        target=lambda: (wait_for_progress(path), os.kill(victim, signal.SIGKILL))
    )
    killer.start()
    result = study(client=client, checkpoint=path, **budget)
    assert not killer.is_alive()
    local = study(**budget)
    assert_array_equal(result.pvalues, local.pvalues)
    assert_array_equal(result.statistics, local.statistics)
    assert_array_equal(result.pvalues, expected)


def test_a_checkpoint_resumes_and_other_settings_are_refused(expected, tmp_path):
    path = tmp_path / "study.jsonl"
    study(checkpoint=path)
    stored = path.read_bytes()
    with pytest.raises(jd.InputError, match="seed was 0 and is now 1"):
        study(seed=1, checkpoint=path)
    with pytest.raises(jd.InputError, match="other data for `y`"):
        study(departure=designs.product, checkpoint=path)
    assert path.read_bytes() == stored
    assert_array_equal(study(80, checkpoint=path).pvalues, expected[:80])
    path.write_text("my notes")
    with pytest.raises(jd.InputError, match="not a checkpoint"):
        study(checkpoint=path)
    assert path.read_text() == "my notes"
