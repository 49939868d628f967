import os
import resource
import tracemalloc
import types

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.running import widening_of
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import Start
from jaxdpro.models.binding import bind
from jaxdpro.runtime.machine import cgroup_limits, memory_bytes, require_memory

STEP = "slurm/uid_7/job_42/step_0"


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": f"0::/{STEP}",
            f"sys/fs/cgroup/{STEP}/memory.max": "max",
            "sys/fs/cgroup/slurm/uid_7/job_42/memory.max": "2000",
            "sys/fs/cgroup/slurm/memory.max": "9000",
            "sys/fs/cgroup/slurm/uid_8/memory.max": "1000",
        },
        {
            "proc/self/cgroup": f"5:cpuset:/other\n4:memory:/{STEP}\n0::/",
            f"sys/fs/cgroup/memory/{STEP}/memory.limit_in_bytes": "9223372036854771712",
            "sys/fs/cgroup/memory/slurm/uid_7/job_42/memory.limit_in_bytes": "2000",
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000",
        },
        {
            "proc/self/cgroup": "4:cpu,memory:/docker/abc/inner",
            "proc/self/mountinfo": "1 0 0:2 /docker/abc /cg rw - cgroup cgroup rw,cpu,memory",
            "cg/inner/memory.limit_in_bytes": "2000",
        },
        {"sys/fs/cgroup/memory.max": "2000"},
    ],
    ids=["nested", "version 1", "mounted elsewhere", "container"],
)
def test_the_tightest_control_group_counts(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(cgroup_limits(tmp_path)) == 2000


def test_ulimit_counts_what_is_already_mapped():
    before, free = resource.getrlimit(resource.RLIMIT_AS), memory_bytes()
    with open("/proc/self/statm") as stream:
        mapped = int(stream.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + int(free / 2), before[1]))
    try:
        assert memory_bytes() == pytest.approx(free / 2, rel=0.2)
        with pytest.raises(jd.InputError, match="this process may use"):
            require_memory(0.8 * free, "It", "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_the_hosts_memory_is_read_where_there_is_no_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=3e6))
    assert memory_bytes() == 3e6


@pytest.mark.slow
def test_the_approximation_takes_as_many_equations_at_a_time_as_fit(monkeypatch):
    generator = np.random.default_rng(0)
    t, x = generator.integers(6, size=2500), generator.normal(size=(2500, 3))
    fit = jd.from_predictions(t, np.full((2500, 6), 1 / 6), x, clusters=np.arange(2500) // 2)

    def traced_run():
        tracemalloc.start()
        try:
            draws = jd.spec_test(fit, method="approximate", n_boot=50).draws
            return draws, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    usual, usual_peak = traced_run()
    monkeypatch.setattr("jaxdpro.execution.streamed._BYTES_OF_A_PASS", (1e9, 1e9))
    together, peak = traced_run()
    assert_allclose(usual, together, rtol=1e-5)
    assert usual_peak < 2e8
    monkeypatch.setattr("jaxdpro.runtime.machine.memory_bytes", lambda: 2e8)
    apart, lower_peak = traced_run()
    assert_allclose(apart, together, rtol=1e-5)
    assert lower_peak < 2e8 < peak
    monkeypatch.setattr("jaxdpro.runtime.machine.memory_bytes", lambda: 5e7)
    with pytest.raises(jd.InputError, match="The approximate test on 2,500 rows needs about"):
        traced_run()


def test_exact_draws_of_many_equations_are_counted(monkeypatch):
    generator = np.random.default_rng(0)
    t, x = generator.integers(30, size=20_000), generator.normal(size=20_000)
    fit = jd.from_predictions(t, np.full((20_000, 30), 1 / 30), x)
    monkeypatch.setattr("jaxdpro.runtime.machine.memory_bytes", lambda: 5e7)
    with pytest.raises(jd.InputError, match=r"Drawing 30 equation\(s\) on 20,480 rows needs"):
        jd.spec_test(fit)


def test_columns_are_not_padded_where_each_level_would_multiply_them():
    def parameters(levels):
        model = bind(jd.MultinomialLogit(), np.zeros(1, int), ["x"], range(levels))
        sample = Sample(*np.zeros((3, 8192, 1)))
        return widening_of(model, sample, Start(model.init, Penalty())).wide.init.size

    assert (parameters(3), parameters(30)) == (2 * 17, 29 * 2)
