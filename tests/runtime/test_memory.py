import resource

import pytest

import jaxdpro as jd
from jaxdpro.runtime import memory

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
    assert min(memory.cgroup_limits(tmp_path)) == 2000


def test_ulimit_counts_what_is_already_mapped():
    before, free = resource.getrlimit(resource.RLIMIT_AS), memory.memory_bytes()
    with open("/proc/self/statm") as stream:
        mapped = int(stream.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + int(free / 2), before[1]))
    try:
        assert memory.memory_bytes() == pytest.approx(free / 2, rel=0.2)
        with pytest.raises(jd.InputError, match="this process may use"):
            memory.require_memory(0.8 * free, "It", "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
