"""The memory that this process may use, which in a container or a batch job is less than the machine has."""

import ctypes
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROCESS = Path("/proc/self")


class _Allowance(NamedTuple):
    limit: int
    used: int


class _CgroupFiles(NamedTuple):
    limit: str
    usage: str
    file_cache: tuple[str, ...]  # entries of memory.stat: counted as used, but given up on demand


_CGROUP_FILES = {
    "cgroup": _CgroupFiles(
        "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
    ),
    "cgroup2": _CgroupFiles("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def available_bytes() -> int:
    """What this process can still allocate: the least that the machine, its cgroups and `ulimit` leave free."""
    return max(0, min(limit - used for limit, used in _allowances()))


def release_freed_memory() -> None:
    """glibc keeps small freed blocks for reuse. This gives them back to the system, and does nothing elsewhere."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def total_bytes() -> int:
    """The lowest of those limits, however much is in use. Unlike `available_bytes`, it does not vary between runs."""
    return min(limit for limit, _ in _allowances())


def _allowances() -> Iterator[_Allowance]:
    import psutil

    machine = psutil.virtual_memory()
    yield _Allowance(machine.total, machine.total - machine.available)
    if sys.platform != "linux":  # macOS does not enforce `ulimit -v`
        return
    import resource

    own = psutil.Process().memory_info()
    for kind, used in ((resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, own.data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield _Allowance(limit, used)
    with suppress(OSError, ValueError, IndexError):
        for folder, files in _cgroups():
            with suppress(OSError, ValueError):  # no limit is set here: the file is absent, or says "max"
                limit = int((folder / files.limit).read_text())
                yield _Allowance(limit, _used_by_cgroup(folder, files) or own.rss)


def _used_by_cgroup(folder: Path, files: _CgroupFiles) -> int:
    used = 0
    with suppress(OSError, ValueError):
        used = int((folder / files.usage).read_text())
        entries = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(entries.get(name, 0)) for name in files.file_cache)
    return max(0, used)


def _cgroups() -> Iterator[tuple[Path, _CgroupFiles]]:
    """The process's memory cgroup and those above it. Slurm sets the limit on the job, some levels above a task."""
    memberships = {}
    for line in (PROCESS / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            memberships["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (PROCESS / "mountinfo").read_text(errors="surrogateescape").splitlines():
        fields = [re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field) for field in line.split(" ")]
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1]
        if kind in memberships and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container mounts only its own part of the tree, whose path on the host is `root`.
            member = memberships[kind]
            inner = member.relative_to(root) if member.is_relative_to(root) else PurePosixPath()
            for level in (inner, *inner.parents):
                yield mount / level, _CGROUP_FILES[kind]
