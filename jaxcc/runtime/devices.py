"""The cores and devices that this process may compute on."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from jaxcc.errors import DataError, warn

_PLATFORMS = {"auto": None, "cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "tpu": "tpu"}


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


def share_gpu_memory() -> None:
    """Stop JAX from claiming most of a GPU's memory as it starts, unless the user has chosen.

    The command line and cluster workers call this before JAX looks for devices.
    """
    prefix = "XLA_PYTHON_CLIENT_"
    chosen = (f"{prefix}MEM_FRACTION", f"{prefix}ALLOCATOR", "XLA_CLIENT_MEM_FRACTION")
    if not any(name in os.environ for name in chosen):
        os.environ.setdefault(f"{prefix}PREALLOCATE", "false")


def _parse(name: str) -> tuple[str, int | None]:
    found = re.fullmatch(r"([a-z]+)(?::(\d+))?", str(name).lower())
    if found is None or found[1] not in _PLATFORMS:
        raise DataError(
            f"Unknown device {name!r}. Choose auto, cpu, gpu or tpu, or one such as gpu:1."
        )
    return found[1], None if found[2] is None else int(found[2])


def is_absent(name: str) -> bool:
    """Tell whether this machine has no device of the kind that a name such as "gpu:1" asks for."""
    import jax

    try:
        jax.local_devices(backend=_PLATFORMS[_parse(name)[0]])
    except RuntimeError:
        return True
    return False


def find_devices(name: str) -> tuple[Any, ...]:
    """Return this machine's devices of a kind, or the one that a name such as "gpu:1" picks.

    "auto" is JAX's own choice: an accelerator if it has one. A kind that the machine lacks falls
    back to the CPU, with a warning.
    """
    import jax

    kind, index = _parse(name)
    if is_absent(name):
        warn(
            f"JAX finds no {kind} on this computer, so the CPU is used here. For a GPU or TPU, "
            "install jaxcc with its cuda or tpu extra. On Windows, a GPU needs WSL2."
        )
        return tuple(jax.local_devices(backend="cpu"))
    devices = tuple(jax.local_devices(backend=_PLATFORMS[kind]))
    if index is None:
        return devices
    if index >= len(devices):
        raise DataError(f"There is no device {name}: choose a number below {len(devices)}.")
    return (devices[index],)
