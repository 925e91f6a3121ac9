"""Computing a study's replicates, a block at a time.

A block is some replicates of one scenario. A launch holds blocks of any scenarios that share a
program: one after another on a CPU, and side by side on an accelerator. Each block is simulated,
fitted and summarised on the device, unless an estimator is `Batched`.
"""

import dataclasses
import functools
import json
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcc.errors import normal_quantile
from jaxcc.runtime import sizes
from jaxcc.runtime.keys import replicate_ids, replicate_key
from jaxcc.runtime.settings import cast, computing, current
from jaxcc.runtime.tiling import across, join, map_rows, take
from jaxcc.runtime.traced import Traced, trace
from jaxcc.studies.definition import StudyDefinition
from jaxcc.studies.outputs import Batched, Found, keyed, name_outputs, tabulate, true_values
from jaxcc.studies.summary import Tally, reduce_block

_WIDEST, _BLOCK_BYTES, _LAUNCH_BYTES = 128, 2**22, 2**22
_TRACING = threading.Lock()  # so that two workers do not both trace a study


class Span(NamedTuple):
    """The replicates from `start` up to `stop` of one scenario."""

    scenario: int
    start: int
    stop: int


class Chunk(NamedTuple):
    """A span's results. An output is an estimator and a parameter; absent fields are NaN."""

    span: Span
    outputs: tuple[tuple[str, str], ...]
    values: Float[np.ndarray, "fields outputs replicates"]
    codes: Int[np.ndarray, "outputs replicates"]
    device: str = ""
    summed: Tally | None = None  # if the device has made it; `values` may then be empty

    def first(self, count: int) -> "Chunk":
        """Keep the replicates whose index is below `count`."""
        if self.span.stop <= count:
            return self
        size = count - self.span.start
        cut = (self.values[..., :size], self.codes[..., :size])
        return Chunk(self.span._replace(stop=count), self.outputs, *cut, self.device)

    def tally(self, level: float) -> Tally:
        """Return all that the summary needs."""
        return self.summed or Tally.of(self.outputs, self.values, self.codes, level)


@dataclasses.dataclass(frozen=True)
class _Replicate:
    """The pure function of one replicate. `code` stands for its functions, which may change."""

    study: StudyDefinition = dataclasses.field(compare=False)
    code: Any
    static: tuple[tuple[str, Any], ...]
    numeric: tuple[tuple[str, type], ...]
    parameter: str
    on_host: bool
    settings: tuple[str, bool]

    def __call__(self, numeric: dict[str, Any], identity: Any) -> tuple[Any, dict[str, Found]]:
        scenario = {**numeric, **dict(self.static)}
        data = self.study.simulate(replicate_key(identity), scenario)
        found = {
            name: keyed(name, function(data, scenario), self.parameter)
            for name, function in self.study._functions.items()
            if not isinstance(function, Batched)
        }
        return data if self.on_host else None, found


class _Program(NamedTuple):
    """A traced replicate, the shapes that it returns, and the bytes of its largest array."""

    function: Traced
    shapes: tuple[Any, dict[str, Found]]
    largest: int


def _static(study: StudyDefinition, scenario: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple((k, v) for k, v in scenario.items() if isinstance(v, str) or k in study.static)


@functools.lru_cache(maxsize=64)
def _traced(replicate: _Replicate) -> _Program:
    examples = cast(({name: kind() for name, kind in replicate.numeric}, np.zeros(3, np.uint32)))
    try:
        with computing():
            function = trace(replicate, *examples, fitted=False)
    except TypeError as error:
        error.add_note(
            "A study traces its functions with JAX. List a setting that must be a Python number in "
            "static, and wrap an estimator that uses NumPy or pandas in jaxcc.Batched."
        )
        raise
    shapes = jax.tree.map(
        lambda like: jax.ShapeDtypeStruct((1, *like.shape), like.dtype), function.code.shapes
    )
    return _Program(function, shapes, sizes.largest_array(function.code.jaxpr))


def _program(study: StudyDefinition, index: int) -> _Program:
    static = _static(study, scenario := study.scenario(index))
    pure = tuple(item for item in study._functions.items() if not isinstance(item[1], Batched))
    replicate = _Replicate(
        study,
        study.run_token or (study.simulate, pure),
        static,
        tuple((name, type(value)) for name, value in scenario.items() if name not in dict(static)),
        study.parameter,
        study._on_host,
        (current().precision, current().on_cpu),
    )
    with _TRACING:
        return _traced(replicate)


def block_width(study: StudyDefinition, index: int) -> int:
    """Return how many replicates of a scenario a block holds: as many as stay in a CPU's cache.

    It never depends on how many are asked for, so a longer run repeats a shorter one exactly.
    """
    most = 1 if study.chunk_size == 1 else _WIDEST
    return study.width or sizes.fitting(_BLOCK_BYTES, _program(study, index).largest, most)


@dataclasses.dataclass(frozen=True)
class _Block:
    """The pure function of one block, given the traced replicate and the block's own row."""

    width: int
    order: tuple[str, ...] | None  # the estimators, or None to leave the tables to the host
    level: float
    fetch: bool

    def __call__(self, replicate: Traced, row: dict[str, Any]) -> Any:
        index = row["ids"][2] + jnp.arange(self.width, dtype=jnp.uint32)
        ids = jnp.column_stack([jnp.tile(row["ids"][:2], (self.width, 1)), index])
        data, found = across(lambda one: replicate(row["numeric"], one), ids)
        if self.order is None:
            return data, found
        every = [item for name in self.order for item in found[name]]
        table = tabulate(every, row["truth"], self.width, normal_quantile(self.level))
        wanted = (index >= row["span"][0]) & (index < row["span"][1])
        # With replicates first, the host joins blocks without copying them.
        by_replicate = [jnp.moveaxis(part, -1, 0) for part in table] if self.fetch else None
        return reduce_block(*table, wanted, self.level), by_replicate


def _truth(study: StudyDefinition, scenario: dict[str, Any]) -> Any:
    """Return the function that looks up a parameter's true value."""
    if study.truth is not None:
        known = study.truth(scenario)
        return known.get if isinstance(known, Mapping) else lambda parameter: known
    numbers = {name: None if isinstance(value, str) else value for name, value in scenario.items()}
    return lambda parameter: numbers.get(f"true_{parameter}", numbers.get(parameter))


def _blocks(study: StudyDefinition, span: Span, seed: int, width: int, shapes: Found) -> Any:
    """Return a row for each block of a span.

    A replicate always has the same place in the same block, so no chunking changes its rounding.
    """
    scenario = study.scenario(span.scenario)
    stream = json.dumps(
        {k: v if isinstance(v, str) else float(v) for k, v in scenario.items()}, sort_keys=True
    )
    firsts = np.arange(span.start - span.start % width, span.stop, width)
    static = dict(_static(study, scenario))
    same = {
        "numeric": {name: value for name, value in scenario.items() if name not in static},
        "span": np.array(span[1:], np.uint32),
        "truth": true_values(shapes, _truth(study, scenario)) if shapes else None,
    }
    rows = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(firsts), 0), same)
    return {**rows, "ids": replicate_ids(seed, stream, firsts)}


def _unblocked(blocks: Any) -> Any:
    """Merge the first two axes of a tree's arrays, which count blocks and their replicates."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), blocks)


def _finish_on_host(study: StudyDefinition, span: Span, computed: Any, z: float) -> Chunk:
    data, found = computed
    scenario, every = study.scenario(span.scenario), []
    for name, estimator in study._functions.items():
        if isinstance(estimator, Batched):
            returned = estimator.function(jax.tree.map(np.copy, data), dict(scenario))
            found[name] = keyed(name, returned, study.parameter)
        every += [
            (key, type(item)(*(f if f is None else np.asarray(f) for f in item)))
            for key, item in found[name]
        ]
    truth = true_values(every, _truth(study, scenario))
    with np.errstate(invalid="ignore"):
        table = tabulate(every, truth, span.stop - span.start, z)
    return Chunk(span, name_outputs(every), *table)


def compute_chunks(
    study: StudyDefinition, spans: Sequence[Span], seed: int, fetch: bool = True
) -> list[Chunk]:
    """Simulate and estimate spans that share a program. Without `fetch`, tallies are enough."""
    program, width = _program(study, spans[0].scenario), block_width(study, spans[0].scenario)
    order = None if study._on_host else tuple(study._functions)
    shapes = [item for name in order or () for item in program.shapes[1][name]]
    outputs, z = name_outputs(shapes), normal_quantile(study.level)
    rows = [_blocks(study, span, seed, width, shapes) for span in spans]
    each = width * (sizes.row_bytes(program.shapes) + 48 * len(outputs))
    # A CPU fetches for nothing, so there one program serves every kind of run.
    block = _Block(width, order, study.level, fetch or current().on_cpu)
    # A whole chunk then fills its launch, even if it starts in the middle of a block.
    tiles = min(sizes.fitting(_LAUNCH_BYTES, each, 128), -(-study.chunk_size // width) + 1)
    computed = map_rows(block, program.function, join(rows), width=1, tiles=tiles, writable=False)

    chunks, first, device = [], 0, current().devices[0]
    for span, own in zip(spans, rows, strict=True):
        part, first = take(computed, slice(first, first + len(own["ids"]))), first + len(own["ids"])
        wanted = slice(span.start % width, span.start % width + span.stop - span.start)
        if order is None:
            chunk = _finish_on_host(study, span, take(_unblocked(part), wanted), z)
        else:
            table = [np.zeros(0)] * 2
            if fetch:
                table = [np.moveaxis(leaf[wanted], 0, -1) for leaf in _unblocked(part[1])]
            chunk = Chunk(
                span, outputs, table[0], table[1], summed=Tally.of_blocks(outputs, *part[0])
            )
        chunks.append(chunk._replace(device=f"{device.platform}:{device.id}"))
    return chunks


def launches(
    study: StudyDefinition, spans: Iterable[Span], total: int, size: int
) -> Iterator[list[Span]]:
    """Gather spans that share a program, from `total` replicates in chunks of at most `size`."""
    waiting: dict[Any, tuple[list[Span], int]] = {}
    for span in spans:
        most = min(size, total // 16)  # which leaves work for every core
        if study._on_host:  # such estimators can be slow, so each chunk is saved as it ends
            most = 0
        elif not current().on_cpu:
            most = sizes.rows_at_once(
                total // current().workers, _program(study, span.scenario).largest
            )
        key = _static(study, study.scenario(span.scenario))
        group, count = waiting.get(key, ([], 0))
        if group and count + span.stop - span.start > most:
            yield group
            group, count = [], 0
        group.append(span)
        waiting[key] = (group, count + span.stop - span.start)
    yield from (group for group, _ in waiting.values())
