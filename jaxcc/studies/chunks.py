"""Computing one chunk of a study's replicates."""

import dataclasses
import json
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcc.errors import DataError
from jaxcc.inference.status import Status, reached_optimum
from jaxcc.runtime.keys import replicate_ids, replicate_key
from jaxcc.runtime.settings import current
from jaxcc.runtime.tiling import map_rows, take
from jaxcc.studies.study import Batched, Estimate, Study

FIELDS = ("estimate", "se", "lower", "upper", "truth", "selected")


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

    def first(self, count: int) -> "Chunk":
        """Keep the replicates whose index is below `count`."""
        span = self.span._replace(stop=min(self.span.stop, count))
        size = span.stop - span.start
        return self._replace(
            span=span, values=self.values[..., :size], codes=self.codes[..., :size]
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Order:
    """Carries a dictionary's order out of a compiled function, since JAX sorts its keys."""

    keys: tuple[tuple[str, str], ...]


def _by_output(name: str, returned: Any, parameter: str) -> tuple[_Order, list[Estimate]]:
    """Put what an estimator returned in one form."""
    items = returned if isinstance(returned, dict) else {parameter: returned}
    keys = tuple(key if isinstance(key, tuple) else (name, str(key)) for key in items)
    for item in items.values() or [returned]:
        if not isinstance(item, Estimate | jax.Array | np.ndarray | np.number | float | int):
            raise DataError(
                f"The estimator {name!r} returned a {type(item).__name__}. Return a number, a "
                "jaxcc.Estimate, or a dictionary of those by parameter."
            )
    return _Order(keys), [
        item if isinstance(item, Estimate) else Estimate(item) for item in items.values()
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class Replicate:
    """The pure function of one replicate. Equal ones share a compiled program."""

    simulate: Any
    estimators: tuple[tuple[str, Any], ...]
    static: tuple[tuple[str, Any], ...]
    parameter: str
    return_data: bool
    run_token: str | None

    @property
    def _identity(self) -> tuple[Any, ...]:
        code = self.run_token or (self.simulate, self.estimators)
        return code, self.static, self.parameter, self.return_data

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Replicate) and self._identity == other._identity

    def __call__(self, numeric: dict[str, Any], identity: Any) -> tuple[Any, dict[str, Any]]:
        scenario = {**numeric, **dict(self.static)}
        data = self.simulate(replicate_key(identity), scenario)
        found = {
            name: _by_output(name, f(data, scenario), self.parameter) for name, f in self.estimators
        }
        return data if self.return_data else None, found


def replicate_function(study: Study, index: int) -> tuple[Replicate, dict[str, Any]]:
    """Return a scenario's pure function, and the numeric settings that it takes as data."""
    scenario, functions = study.scenario(index), study.functions
    static = {k: v for k, v in scenario.items() if isinstance(v, str) or k in study.static}
    pure = tuple(item for item in functions.items() if not isinstance(item[1], Batched))
    function = Replicate(
        study.simulate,
        pure,
        tuple(static.items()),
        study.parameter,
        len(pure) < len(functions),
        study.run_token,
    )
    return function, {name: value for name, value in scenario.items() if name not in static}


def _truth(study: Study, scenario: dict[str, Any], parameter: str) -> Any:
    if study.truth is not None:
        known = study.truth(scenario)
        return known.get(parameter) if isinstance(known, Mapping) else known
    value = scenario.get(f"true_{parameter}", scenario.get(parameter))
    return None if isinstance(value, str) else value


def _unroll(
    item: Estimate, truth: Any, count: int, name: str
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Give each element of an estimate a row. Returns their suffixes, fields and status codes."""
    value = np.asarray(item.value, float)
    if value.shape[:1] != (count,):
        raise DataError(f"The estimator {name!r} must return a row for each of {count} replicates.")

    def rows(field: Any) -> np.ndarray:
        array = np.asarray(np.nan if field is None else field)
        array = array.reshape(array.shape + (1,) * (value.ndim - array.ndim))
        shape: tuple[int, ...] = array.shape
        if array.ndim > value.ndim or any(
            a not in (1, b) for a, b in zip(shape, value.shape, strict=True)
        ):
            raise DataError(
                f"A truth, limit or status of the estimator {name!r} has another shape than its "
                "value: match them."
            )
        return np.broadcast_to(array, value.shape).reshape(count, -1).T

    own = item.truth if item.truth is not None or truth is None else np.asarray(truth, float)[None]
    fields = np.array(
        [rows(f) for f in (value, item.se, item.lower, item.upper, own, item.selected)], float
    )
    codes = rows(True if item.status is None else item.status)
    if codes.dtype == bool:
        codes = np.where(codes, Status.CONVERGED, Status.NOT_CONVERGED)
    if not ((codes >= 0) & (codes < len(Status))).all():
        raise DataError(
            f"The estimator {name!r} must give its status as True, False or a jaxcc.Status."
        )
    codes = np.where(reached_optimum(codes) & ~np.isfinite(fields[0]), Status.NON_FINITE, codes)
    cells = [",".join(map(str, index)) for index in np.ndindex(value.shape[1:])]
    return [f"[{cell}]" if cell else "" for cell in cells], fields, codes.astype(np.int8)


def tile_width(study: Study) -> int:
    """Return how many replicates are computed together."""
    return study.width or (128 if current().on_cpu else 1024)


def compute_chunk(study: Study, span: Span, seed: int) -> Chunk:
    """Simulate and estimate a span of replicates."""
    scenario, count = study.scenario(span.scenario), span.stop - span.start
    function, numeric = replicate_function(study, span.scenario)
    width = tile_width(study)
    # A replicate always has the same place in the same tile, so no chunking changes its rounding.
    skipped = span.start % width
    indices = np.arange(span.start - skipped, -(-span.stop // width) * width)
    stream = json.dumps(
        {k: v if isinstance(v, str) else float(v) for k, v in scenario.items()}, sort_keys=True
    )
    ids = replicate_ids(seed, stream, indices)
    try:
        # Simulated data can be large, so a call that returns them holds only one tile.
        computed = map_rows(
            function, numeric, ids, width=width, tiles=1 if function.return_data else 40
        )
    except TypeError as error:
        error.add_note(
            "A study traces its functions with JAX. List a setting that must be a Python number in "
            "static, and wrap an estimator that uses NumPy or pandas in jaxcc.Batched."
        )
        raise
    data, found = take(computed, slice(skipped, skipped + count))

    outputs, values, codes = [], [], []
    quantile = NormalDist().inv_cdf((1 + study.level) / 2)
    for name, estimator in study.functions.items():
        if isinstance(estimator, Batched):
            found[name] = _by_output(
                name,
                estimator.function(jax.tree.map(np.copy, data), dict(scenario)),
                study.parameter,
            )
        order, estimates = found[name]
        for (label, parameter), item in zip(order.keys, estimates, strict=True):
            suffixes, fields, status = _unroll(
                item, _truth(study, scenario, parameter), count, name
            )
            if item.lower is None and item.upper is None:
                with np.errstate(invalid="ignore"):
                    fields[2], fields[3] = (
                        fields[0] - quantile * fields[1],
                        fields[0] + quantile * fields[1],
                    )
            elif item.lower is None or item.upper is None:
                fields[2 if item.lower is None else 3] = -np.inf if item.lower is None else np.inf
            outputs += [(label, parameter + suffix) for suffix in suffixes]
            values.append(fields)
            codes.append(status)
    if len(set(outputs)) < len(outputs):
        raise DataError("Two estimators report under the same name and parameter: rename one.")
    device = current().devices[0]
    return Chunk(
        span,
        tuple(outputs),
        np.concatenate(values, 1),
        np.concatenate(codes),
        f"{device.platform}:{device.id}",
    )
