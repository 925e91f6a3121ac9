"""Cutting a batch into chunks of one shape, and running them on every core.

Programs see only padded chunks, so the size of a batch never causes a compilation.
"""

import collections
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.runtime.programs import kept_program, program
from jaxcc.runtime.settings import cast, computing, current, progress_bar, working_on
from jaxcc.runtime.sizes import bucket as bucket
from jaxcc.runtime.sizes import lapack_width, largest_array, rows_at_once

Job = TypeVar("Job")
Result = TypeVar("Result")


def in_parallel(
    work: Callable[[Job], Result], jobs: Iterable[Job], stop: threading.Event | None = None
) -> Iterator[Result]:
    """Yield `work(job)` for each job, in order, with only a few results waiting at any time.

    Each worker is a thread with a device of its own, or a share of the CPU. Threads are enough,
    because JAX and NumPy release the interpreter lock while they compute. `stop` is set when a
    job fails or the user interrupts, for long jobs to look at.
    """
    workers, devices = current().workers, itertools.cycle(current().devices)
    jobs = iter(jobs)
    first = list(itertools.islice(jobs, 2))
    if workers == 1 or len(first) < 2:
        for job in itertools.chain(first, jobs):
            with computing():
                result = work(job)
            yield result
        return

    own = threading.local()

    def run(job: Job) -> Result:
        if not hasattr(own, "device"):
            own.device = next(devices)
        with working_on(own.device), computing():
            return work(job)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxcc")
    waiting: collections.deque[Future[Result]] = collections.deque()
    try:
        for job in itertools.chain(first, jobs):
            waiting.append(pool.submit(contextvars.copy_context().run, run, job))
            if len(waiting) >= 3 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(cancel_futures=True)


def take(tree: Any, rows: Any) -> Any:
    """Index every array of a tree along its first axis."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def pad(tree: Any, size: int) -> Any:
    """Lengthen every array of a tree to `size` rows by repeating its last, which is valid input."""

    def lengthen(leaf: np.ndarray) -> np.ndarray:
        padded = np.empty((size, *leaf.shape[1:]), leaf.dtype)
        padded[: len(leaf)], padded[len(leaf) :] = leaf, leaf[-1]
        return padded

    return jax.tree.map(lengthen, cast(tree))


def to_host(tree: Any) -> Any:
    """Fetch a tree's arrays as NumPy, with floats in float64."""

    def fetch(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(fetch, tree)


def join(trees: list[Any]) -> Any:
    """Concatenate matching trees along their first axis."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def safe_width(function: Callable[..., Any], row: tuple[Any, ...], rows: int) -> int:
    """Return how many rows like this one may go through `vmap` of a function together."""
    return lapack_width(jax.make_jaxpr(function)(*row), rows) if current().on_cpu else rows


def across(function: Callable[..., Any], *tiles: Any) -> Any:
    """Map over a tile of rows. A lone row skips `vmap`, which would mask its every loop."""
    if (rows := len(jax.tree.leaves(tiles)[0])) > 1:
        if (most := safe_width(function, take(tiles, 0), rows)) == rows:
            return jax.vmap(function)(*tiles)
        return jax.lax.map(lambda row: function(*row), tiles, batch_size=most if most > 1 else None)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*take(tiles, 0)))


def across_some(function: Callable[..., Any], inputs: Sequence[Any], mapped: Sequence[Any]) -> Any:
    """Do as `across`, where only the arrays that are marked in `mapped` have rows."""
    leaves, tree = jax.tree.flatten(tuple(inputs))
    rows = {i: leaves[i] for i, has in enumerate(jax.tree.leaves(mapped)) if has}

    def one(row: dict[int, Any]) -> Any:
        return function(*jax.tree.unflatten(tree, [row.get(i, x) for i, x in enumerate(leaves)]))

    return across(one, rows)


def map_chunks(
    work: Callable[[slice], Result],
    total: int,
    most: int,
    label: str | None = None,
    stop: threading.Event | None = None,
) -> list[Result]:
    """Call `work` on consecutive slices of at most `most` rows, through `in_parallel`."""
    workers = current().workers
    count = -(-total // most)
    if total * 8 > most:  # enough work to be worth sharing evenly
        count = min(-(-count // workers) * workers, total)
    chunks = [slice(total * i // count, total * (i + 1) // count) for i in range(count)]

    with progress_bar(label if count > workers else None, total) as advance:
        results = []
        for chunk, result in zip(chunks, in_parallel(work, chunks, stop), strict=True):
            results.append(result)
            advance(chunk.stop - chunk.start)
    return results


def _over_tiles(
    shared: Any, tiles: Any, count: jax.Array, function: Callable[[Any, Any], Any]
) -> Any:
    """Map over the first `count` tiles of rows, so that padding beyond them costs nothing."""
    one = jax.jit(lambda shared, tile: across(lambda row: function(shared, row), tile))
    size = len(jax.tree.leaves(tiles)[0])
    if size == 1:
        return jax.tree.map(lambda leaf: leaf[None], one(shared, take(tiles, 0)))
    shapes = jax.eval_shape(one, shared, take(tiles, 0))
    empty = jax.tree.map(lambda like: jnp.zeros((size, *like.shape), like.dtype), shapes)

    def fill(i: jax.Array, results: Any) -> Any:
        return jax.tree.map(
            lambda old, new: old.at[i].set(new), results, one(shared, take(tiles, i))
        )

    return jax.lax.fori_loop(np.int32(0), count, fill, empty)


def map_rows(
    function: Callable[[Any, Any], Any],
    shared: Any,
    rows: Any,
    *,
    width: int | None = None,
    tiles: int = 20,
    label: str | None = None,
    large: bool = False,
    kept: bool = False,
    writable: bool = True,
) -> Any:
    """Apply the pure `function(shared, row)` to every row of a tree, and return NumPy arrays.

    `function` must be the same object from call to call, or it is compiled again. On a CPU,
    `width` rows are computed together, and one call of the program holds `tiles` such tiles. An
    accelerator takes as many rows at once as the job has and its memory allows. `large` is as in
    `program`, and `kept` makes it a `kept_program`. Results that need not be `writable` may be
    the program's own, uncopied.
    """
    total, shared, wide = len(jax.tree.leaves(rows)[0]), cast(shared), width or 256
    if not current().on_cpu and total == 1:
        wide = tiles = 1
    elif not current().on_cpu:
        with computing():
            largest = largest_array(jax.make_jaxpr(function)(shared, cast(take(rows, 0))))
        wide, tiles = rows_at_once(-(-total // current().workers), largest, least=1), 1
    run = program(_over_tiles, large=large)
    if kept:
        run = functools.partial(kept_program, _over_tiles)

    def work(chunk: slice) -> Any:
        count = chunk.stop - chunk.start
        padded = pad(take(rows, chunk), tiles * wide)
        padded = jax.tree.map(lambda leaf: leaf.reshape(tiles, wide, *leaf.shape[1:]), padded)
        result = run(shared, padded, np.int32(-(-count // wide)), function=function)

        def unpadded(leaf: Any) -> np.ndarray:
            return np.asarray(leaf).reshape(tiles * wide, *leaf.shape[2:])[:count]

        return to_host(jax.tree.map(unpadded, result))

    parts = map_chunks(work, total, tiles * wide, label)
    if not writable and 4 * total >= 3 * tiles * wide:  # a view keeps its padding in memory too
        return join(parts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
