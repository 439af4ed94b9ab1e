"""How much memory this process may use, in a container, a batch job or neither."""

import sys
from contextlib import suppress
from math import inf
from pathlib import Path, PurePosixPath

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def container_limit() -> float:
    """The lowest limit of the process's control group, and of those that contain it.

    Docker and Kubernetes limit the top group that the process sees. SLURM and systemd limit one
    further down, which Dask does not look at.
    """
    limits = [inf]
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    limits.append(int((CGROUPS / controllers / folder / name).read_text()))
    return min(limits)


def memory_at_hand() -> float:
    """The bytes that this process can take beyond what it holds."""
    process, machine = psutil.Process(), psutil.virtual_memory()
    held = process.memory_info()
    if sys.platform != "linux":  # swap grows on demand, so what is free says little
        return machine.total - held.rss
    rooms = [machine.available + psutil.swap_memory().free, container_limit() - held.rss]
    for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:  # as by `ulimit -v`
            rooms.append(limit - used)
    return max(min(rooms), 0)
