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


def find_devices(name: str) -> tuple[Any, ...]:
    """Return this machine's devices of a kind, or the one that a name such as "gpu:1" picks.

    "auto" is JAX's own choice: an accelerator if it has one. A kind that the machine lacks falls
    back to the CPU, with a warning.
    """
    import jax

    found = re.fullmatch(r"([a-z]+)(?::(\d+))?", str(name).lower())
    if found is None or found[1] not in _PLATFORMS:
        raise DataError(
            f"Unknown device {name!r}. Choose auto, cpu, gpu or tpu, or one such as gpu:1."
        )
    try:
        devices = tuple(jax.local_devices(backend=_PLATFORMS[found[1]]))
    except RuntimeError:
        warn(
            f"JAX finds no {found[1]} here, so the CPU is used. For a GPU or TPU, install jaxcc "
            "with its cuda or tpu extra."
        )
        return tuple(jax.local_devices(backend="cpu"))
    if found[2] is None:
        return devices
    if int(found[2]) >= len(devices):
        raise DataError(f"There is no device {name}: choose a number below {len(devices)}.")
    return (devices[int(found[2])],)
