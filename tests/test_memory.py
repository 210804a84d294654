import subprocess
import sys
from types import SimpleNamespace

import pytest

from hlik import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups and ulimit -v are Linux's")
GB = 10**9
V1 = "cgroup cgroup rw,memory"
V2 = "cgroup2 cgroup2 rw"


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """The available and total gigabytes on a machine with 60 of 100 free, under the given cgroups."""
    monkeypatch.setattr(memory, "PROCESS", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=100 * GB, available=60 * GB))

    def limits(membership, mount, files, root="/"):
        (tmp_path / "cgroup").write_text(f"4:cpu,cpuacct:/other\n{membership}\n")
        (tmp_path / "mountinfo").write_text(f"30 20 0:26 {root} {tmp_path}/c\\040g rw shared:4 - {mount}\n")
        for name, content in files.items():
            path = tmp_path / "c g" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")
        return memory.available_bytes() / GB, memory.total_bytes() / GB

    return limits


def test_a_slurm_job_is_limited_above_its_task_and_its_file_cache_is_free(limits):
    files = {
        "slurm/job_7/memory.max": 8 * GB,
        "slurm/job_7/memory.current": 7 * GB,
        "slurm/job_7/memory.stat": f"anon {2 * GB}\nactive_file {GB}\ninactive_file {4 * GB}",
        "slurm/job_7/step_0/task_0/memory.max": "max",
        "slurm/job_8/memory.max": GB,
    }
    assert limits("0::/slurm/job_7/step_0/task_0", V2, files) == (6, 8)


def test_the_level_with_the_least_room_decides_in_version_1(limits):
    files = {
        "memory.limit_in_bytes": 2**63 - 4096,
        "user/memory.limit_in_bytes": 20 * GB,
        "user/memory.usage_in_bytes": 19 * GB,
        "user/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
        "user/job/memory.limit_in_bytes": 8 * GB,
        "user/job/memory.usage_in_bytes": GB,
    }
    assert limits("9:memory:/user/job", V1, files) == (2, 8)


def test_a_container_sees_its_own_cgroup_at_the_mount_point(limits):
    files = {"memory.limit_in_bytes": 4 * GB, "memory.usage_in_bytes": GB}
    assert limits("9:memory:/docker/abc", V1, files, root="/docker/abc") == (3, 4)


@pytest.mark.parametrize("membership", ["0::/", "nonsense"])
def test_without_a_limit_the_machine_decides(limits, membership):
    assert limits(membership, V2, {"memory.max": "max"}) == (60, 100)


def test_what_is_available_under_ulimit_can_be_allocated_and_no_more():
    program = """
import mmap, psutil, resource
from hlik.memory import available_bytes
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8,) * 2)
room = available_bytes()
mmap.mmap(-1, room - 10**7).close()
try:
    mmap.mmap(-1, room + 10**7)
except OSError:
    print(round(room, -7))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "100000000\n"
