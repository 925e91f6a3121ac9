"""How much work is done at once, from the device and the job.

A CPU wants its working arrays in cache, and one program whatever the size of the batch. An
accelerator wants the whole job at once, as far as its memory allows.
"""

import math
from typing import Any, NamedTuple

import jax

from jaxcc.runtime.settings import current
from jaxcc.runtime.traced import steps

_CACHE, _CALL = 2**19, 2**25  # on a CPU, bytes of data in the lanes and in one call
_COPIES = 32  # how many times its largest array a computation is assumed to hold
_LEAST_WIDE = 64  # an accelerator runs fewer rows no faster
_UNSHARED = 200_000  # the operations below which JAX keeps a batch of LAPACK calls on one thread
_LAPACK = ("cholesky", "triangular_solve", "lu", "qr", "geqrf", "svd", "eigh", "eig")


class Queue(NamedTuple):
    """How many searches advance together, and how many one call of the program holds."""

    lanes: int
    capacity: int


def bucket(size: int) -> int:
    """Round a size up: to a multiple of 8 as far as 64, then to four steps per doubling."""
    step = max(8, 1 << max((size - 1).bit_length() - 3, 0))
    return max(-(-size // step), 1) * step


def fitting(room: int, each: int, most: int) -> int:
    """Return the largest power of two of items that fits in `room`, from 1 up to `most`."""
    return min(1 << max((room // max(each, 1)).bit_length() - 1, 0), most)


def device_memory() -> int:
    """Return the bytes that one launch may plan on: a quarter of the accelerator's memory."""
    statistics = current().devices[0].memory_stats() or {}
    return int(statistics.get("bytes_limit", 2**33)) // 4


def _bytes(array: Any) -> int:
    return math.prod(getattr(array, "shape", ())) * getattr(array.dtype, "itemsize", 8)


def row_bytes(rows: Any) -> int:
    """Return the size of one row of a tree of arrays."""
    return sum(_bytes(leaf) // max(leaf.shape[0], 1) for leaf in jax.tree.leaves(rows))


def largest_array(jaxpr: Any) -> int:
    """Return the bytes of the largest array that a traced function makes."""
    made = (item.aval for step in steps(jaxpr) for item in step.outvars)
    return max([1, *(_bytes(kind) for kind in made if hasattr(kind, "dtype"))])


def lapack_costs(jaxpr: Any) -> list[int]:
    """Return roughly the operations in each of a traced function's calls to LAPACK."""
    return [
        16 * min(step.invars[0].aval.shape[-2:]) * max(item.aval.size for item in step.invars)
        for step in steps(jaxpr)
        if step.primitive.name in _LAPACK
    ]


def lapack_width(jaxpr: Any, rows: int) -> int:
    """Return how many rows of a traced function a CPU can safely compute at once.

    JAX shares a costly batch of LAPACK calls among its threads, and waits. If every thread does
    so at the same time, they all wait for ever.
    """
    costs = lapack_costs(jaxpr)
    return fitting(_UNSHARED, max(costs), rows) if costs else rows


def rows_at_once(rows: int, largest: int, least: int = _LEAST_WIDE) -> int:
    """Return how many rows an accelerator takes at once, given each one's largest array."""
    whole = max(bucket(rows) if rows > 4 else rows, least)
    return fitting(device_memory(), _COPIES * largest, whole)


def queue(searches: int, data_bytes: int, parameters: int) -> Queue:
    """Size the optimiser's program for a job, given the bytes of each search's data."""
    if current().on_cpu:
        lanes = fitting(_CACHE, data_bytes, 64)
        return Queue(lanes, max(fitting(_CALL, data_bytes, 5120), lanes))
    # A Hessian by automatic differentiation holds the data's terms once for each parameter.
    capacity = rows_at_once(searches, (data_bytes + 8 * parameters) * parameters)
    # In a long queue, lanes that refill waste less than lanes that wait for the slowest search.
    return Queue(min(capacity, 16384), capacity)
