"""What estimators return, and its layout as a table of outputs by replicates."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcc.errors import DataError
from jaxcc.inference.solve.solution import Estimates
from jaxcc.runtime.arrays import namespace
from jaxcc.status import Status, reached_optimum

FIELDS = ("estimate", "se", "lower", "upper", "truth", "selected")


class Estimate(NamedTuple):
    """What an estimator may return for one parameter. All but the value are optional.

    A value that is an array gives a parameter for each element, named like "p[0]".

    Attributes:
        value: the estimate. One that is not finite counts as a failure.
        se: its standard error.
        lower: its interval's lower limit. With only `se`, the interval is the normal one.
        upper: the upper limit.
        status: a `jaxcc.Status` code, (0 is converged), or True or False for success.
        selected: whether a selection rule chose this model.
        truth: the true value, where it differs between replicates.
    """

    value: Any
    se: Any = None
    lower: Any = None
    upper: Any = None
    status: Any = None
    selected: Any = None
    truth: Any = None


@dataclasses.dataclass(frozen=True)
class Batched:
    """An estimator that runs on the host, and takes many replicates at once.

    Use it for an estimator written with NumPy, SciPy or pandas, which JAX cannot compile.

    Attributes:
        function: called as `function(data, scenario)`, with NumPy arrays that have a row per
            replicate. It returns what any estimator does, with a row per replicate too. No row
            may depend on another.
    """

    function: Callable[[Any, dict[str, Any]], Any]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OutputKey:
    """An estimator and a parameter, or a parameter for each element of an array.

    It is static, so it passes through a compiled function, where a dictionary would be sorted.
    """

    estimator: str
    parameter: str | tuple[str, ...]


Found = list[tuple[OutputKey, Estimate]]


def by_parameter(found: Estimates) -> dict[str, Estimate]:
    """Return a fit's estimates one by one. One that the data leave arbitrary is a failure."""
    flat, result = found.details.get("undetermined"), {}
    for j, name in enumerate(found.parameters):
        value = found.values[name]
        if flat is not None and j < flat.shape[-1]:
            value = namespace(value).where(flat[..., j], np.nan, value)
        limits = (part.get(name) for part in (found.se, found.lower, found.upper))
        result[name] = Estimate(value, *limits)._replace(status=found.status)
    return result


def keyed(name: str, returned: Any, parameter: str) -> Found:
    """Put what an estimator returned in one form."""
    if isinstance(returned, Estimates):
        returned = by_parameter(returned)
    items = returned if isinstance(returned, dict) else {parameter: returned}
    for item in items.values() or [returned]:
        if not isinstance(item, Estimate | jax.Array | np.ndarray | np.number | float | int):
            raise DataError(
                f"The estimator {name!r} returned a {type(item).__name__}. Return a number, a "
                "jaxcc.Estimate, a dictionary of those by parameter, or a model's estimate."
            )
    return [
        (
            OutputKey(*key) if isinstance(key, tuple) else OutputKey(name, str(key)),
            item if isinstance(item, Estimate) else Estimate(item),
        )
        for key, item in items.items()
    ]


def _shape_error(key: OutputKey) -> DataError:
    return DataError(
        f"A truth, limit or status of the estimator {key.estimator!r} has another shape than its "
        "value: match them."
    )


def _rows(key: OutputKey, field: Any, shape: tuple[int, ...]) -> Any:
    """Give each element of a value a row, in one of its fields. Replicates come first in both."""
    xp = namespace(field)
    array = xp.asarray(field)
    array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
    if array.ndim > len(shape) or any(
        a not in (1, b) for a, b in zip(array.shape, shape, strict=True)
    ):
        raise _shape_error(key)
    return xp.broadcast_to(array, shape).reshape(shape[0], -1).T


def name_outputs(found: Found) -> tuple[tuple[str, str], ...]:
    """Name each element of each value, whose first axis is the replicate, as in "p[0]"."""
    outputs = []
    for key, item in found:
        if isinstance(names := key.parameter, str):
            cells = (",".join(map(str, index)) for index in np.ndindex(np.shape(item.value)[1:]))
            names = tuple(
                f"{key.parameter}[{cell}]" if cell else str(key.parameter) for cell in cells
            )
        outputs += [(key.estimator, name) for name in names]
    if len(set(outputs)) < len(outputs):
        raise DataError("Two estimators report under the same name and parameter: rename one.")
    return tuple(outputs)


def true_values(found: Found, truth: Callable[[str], Any]) -> Float[np.ndarray, " outputs"]:
    """Look up the truth of each output, with NaN where there is none."""
    parts: list[Any] = []
    for key, item in found:
        shape = (1, *np.shape(item.value)[1:])
        if not isinstance(key.parameter, str):
            parts.append(np.array([truth(name) for name in key.parameter], float))
        else:
            known = truth(key.parameter) if item.truth is None else None
            parts.append(_rows(key, np.asarray(known, float)[None], shape)[:, 0])
    return np.concatenate(parts)


def tabulate(
    found: Found, truth: Float[Any, " outputs"], count: int, quantile: float
) -> tuple[Float[Any, "fields outputs replicates"], Int[Any, "outputs replicates"]]:
    """Lay out `FIELDS` and the status codes, on the host or the device. What is absent is NaN."""
    xp, first = namespace(truth), 0
    columns: list[Sequence[Any]] = []
    for key, item in found:
        if (shape := np.shape(item.value))[:1] != (count,):
            raise DataError(
                f"The estimator {key.estimator!r} must return a row for each of {count} replicates."
            )
        value, se, lower, upper, own, selected = (
            xp.asarray(_rows(key, np.nan if field is None else field, shape), truth.dtype)
            for field in (*item[:4], item.truth, item.selected)
        )
        if item.lower is None and item.upper is None:
            lower, upper = value - quantile * se, value + quantile * se
        elif item.lower is None or item.upper is None:
            lower = xp.full_like(value, -np.inf) if item.lower is None else lower
            upper = xp.full_like(value, np.inf) if item.upper is None else upper
        if item.truth is None:
            own = xp.broadcast_to(truth[first : first + len(value), None], value.shape)
        first += len(value)
        codes = xp.asarray(_rows(key, True if item.status is None else item.status, shape))
        if codes.dtype == bool:
            codes = xp.where(codes, int(Status.CONVERGED), int(Status.NOT_CONVERGED))
        codes = xp.where((codes >= 0) & (codes < len(Status)), codes, -1).astype(np.int8)
        failed = (codes >= 0) & reached_optimum(codes) & ~xp.isfinite(value)
        codes = xp.where(failed, np.int8(Status.NON_FINITE), codes)
        columns.append((value, se, lower, upper, own, selected, codes))
    *fields, codes = (xp.concatenate(parts) for parts in zip(*columns, strict=True))
    return xp.stack(fields), codes
