"""Counting the CPU cores that this process may use."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def available_cores() -> int:
    """Count the cores, within any limit set by a scheduler, by taskset or by a container."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Rounding a quota of 1.5 cores down would leave a third of it unused.
    return math.ceil(min(cores or 1, cpu_quota()))


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many cores' worth of time Linux allows this process, or infinity."""
    return min(map(_quota, _control_groups(root)), default=math.inf)


def _lines(file: Path) -> list[str]:
    try:
        return os.fsdecode(file.read_bytes()).splitlines()
    except OSError:
        return []


def _control_groups(root: Path) -> Iterator[Path]:
    """Yield the folder of the process's group and of each above it, since all of them limit it."""
    own = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(root / "proc/self/mountinfo"):
        # A line that is malformed, or mounts a part of the tree without our group, is passed over.
        with contextlib.suppress(ValueError):
            mount, system = line.split(" - ", 1)
            (top, place), (kind, *_, options) = mount.split()[3:5], system.split()
            if kind in own and (kind == "cgroup2" or "cpu" in options.split(",")):
                inside = own[kind].relative_to(top)
                if ".." not in inside.parts:
                    yield from (root / place.lstrip("/") / up for up in (inside, *inside.parents))


def _quota(group: Path) -> float:
    """Read one group's quota. For no limit, cgroup v2 writes "max" and v1 writes -1."""
    lines = _lines(group / "cpu.max") or [
        *_lines(group / "cpu.cfs_quota_us"),
        *_lines(group / "cpu.cfs_period_us"),
    ]
    try:
        allowed, period = map(int, " ".join(lines).split())
    except ValueError:
        return math.inf
    return allowed / period if allowed > 0 and period > 0 else math.inf
