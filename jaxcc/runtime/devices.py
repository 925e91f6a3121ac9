"""Choosing the devices to compute on."""

import os
import re
from typing import Any

from jaxcc.errors import DataError, warn

_PLATFORMS = {"auto": None, "cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "tpu": "tpu"}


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
