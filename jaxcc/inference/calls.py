"""Calling a user's `Model` on their tables, with the faults of either explained."""

import contextlib
import copy
import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcc.data.labels import label
from jaxcc.data.table import as_frame
from jaxcc.errors import DataError, listing
from jaxcc.inference.solve.parameters import AnySize, Linear, Parameter, check_table
from jaxcc.inference.solve.problem import starting_at
from jaxcc.runtime.traced import stamp, trace

Columns = dict[str, Any]
Method = TypeVar("Method", bound=Callable[..., Any])
_TABLE_COLUMNS = (
    "sample", "nll", "parameters", "aic", "aicc", "status", "at_bound", "undetermined",
    "iterations", "observations", "message", "rank", "name", "model", "weight", "replicate",
)  # fmt: skip


def _numbers(values: Any) -> np.ndarray | None:
    """Return a column as an array, with NaN for what is missing, or None if it is not numbers."""
    if isinstance(values, pd.Series) and pd.api.types.is_numeric_dtype(values) and values.hasnans:
        return values.to_numpy(float, na_value=np.nan)
    try:
        array = np.array(values)
        if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind in "iu":  # the engine stores whole numbers in 32 bits
        return array.astype(int if np.abs(array.astype(float)).max(initial=0) < 2**31 else float)
    return (
        array.astype(float) if array.dtype.kind == "f" else array if array.dtype == bool else None
    )


def numeric_columns(data: Any) -> tuple[Columns, list[str]]:
    """Return one data set's columns of numbers, and the names of its other columns."""
    table = data if isinstance(data, Mapping) else as_frame(data)
    if table is None:
        remedy = "Give a DataFrame or a dictionary of arrays, or a list of them for a batch."
        if isinstance(data, str | os.PathLike):
            remedy = "Read the file first, with jaxcc.read_table."
        raise DataError(f"A {type(data).__name__} is not a data set. {remedy}")
    found = {str(name): _numbers(values) for name, values in table.items()}
    columns = {name: array for name, array in found.items() if array is not None}
    return columns, [name for name in found if name not in columns]


def split_batch(data: Any, samples: Sequence[Any] | None) -> tuple[tuple[str, ...], list[Any]]:
    """Return the labels of a batch, and its data sets as they were given."""
    names: Any
    if isinstance(data, pd.api.typing.DataFrameGroupBy):
        if (lost := int(data.ngroup().isna().sum())) > 0:
            raise DataError(
                f"{lost:,} rows are in no group, because the column that groups them is blank. "
                "Remove them, or use groupby(..., dropna=False)."
            )
        data = {key: part for key, part in data}  # noqa: C416 (dict would take it for a mapping)
    tables = data.values() if isinstance(data, Mapping) else ()
    if tables and all(isinstance(item, pd.DataFrame | Mapping) for item in tables):
        names = [" ".join(map(label, key if isinstance(key, tuple) else [key])) for key in data]
        items = list(tables)
    elif isinstance(data, list | tuple):
        names, items = range(len(data)), list(data)
    else:
        names, items = ["all"], [data]
    labels = tuple(map(label, names if samples is None else samples))
    if not items or len(labels) != len(items) or len(set(labels)) < len(labels):
        raise DataError(
            f"There are {len(items)} data sets, and the labels {listing(labels) or 'are missing'}. "
            "Give at least one data set, and each a label of its own."
        )
    return labels, items


def labelled_sets(
    data: Any, samples: Sequence[Any] | None
) -> tuple[tuple[str, ...], list[Columns], dict[str, str]]:
    """Return the labels and data sets of a batch, and why each column that they lack is absent."""
    labels, items = split_batch(data, samples)
    read = [numeric_columns(item) for item in items]
    absent: dict[str, str] = {}
    every = dict.fromkeys(name for columns, text in read for name in (*columns, *text))
    for sample, (columns, text) in zip(labels, read, strict=True):
        for name in every.keys() - columns.keys() - absent.keys():
            absent[name] = (
                f"in sample {sample!r} it holds something other than numbers. Correct it, or code "
                "its values as numbers."
                if name in text
                else f"sample {sample!r} lacks it. Add it, or leave that sample out."
            )
    kept = [name for name in every if name not in absent]
    for name in kept:
        if len({columns[name].ndim for columns, _ in read}) > 1:
            raise DataError(f"{name} has more axes in one data set than another: make them alike.")
    return labels, [{name: columns[name] for name in kept} for columns, _ in read], absent


def gaps(data: Columns) -> str:
    """Name the first missing or infinite value of each column that has one, or return ""."""
    bad = {name: ~np.isfinite(np.atleast_1d(column)) for name, column in data.items()}
    return listing(
        f"{name} (row {np.argwhere(where)[0, 0] + 1})" for name, where in bad.items() if where.any()
    )


def _scaled(row: Parameter) -> Parameter:
    """Give a parameter that has no transform a working coordinate that suits its range."""
    low, high = row.search or (row.lower, row.upper)
    if row.transform != Linear() or high - low < 16:
        return row
    if high - low < 10 * max(low, -high):  # a narrow range far from zero, such as some years
        return dataclasses.replace(row, transform=Linear(2.0 ** int(math.log2((high - low) / 8))))
    return dataclasses.replace(row, transform=AnySize())


def _copied(value: Any) -> Any:
    """Copy arrays, tables and plain containers. Anything else may be known by its identity."""
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series | set):
        return value.copy()
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    return type(value)(map(_copied, value)) if type(value) in (list, tuple) else value


def inherited(method: Method) -> Method:
    """Mark a base model's method, which only stands in for one that the user may write."""
    method.inherited = True  # type: ignore[attr-defined]
    return method


def snapshot(model: Any) -> Any:
    """Copy a model with its arrays and tables, which its owner may go on to change."""
    own = copy.copy(model)
    vars(own).update(_copied(dict(vars(model))))
    return own


class Calls:
    """A model as it stands now. `absent` says why each column that the data lack is missing."""

    def __init__(self, model: Any, absent: Mapping[str, str]) -> None:
        self.model, self.absent = model, absent
        self.table = tuple(map(_scaled, check_table(model.table())))
        self.names = tuple(row.name for row in self.table)
        self.transforms = tuple(row.transform for row in self.table)
        if taken := [name for name in self.names if name in _TABLE_COLUMNS]:
            raise DataError(f"The results use the name {taken[0]!r}: rename that parameter.")

    def call(self, method: str, *inputs: Any) -> Any:
        where = f"{type(self.model).__name__}.{method}"
        try:
            return getattr(self.model, method)(*inputs)
        except KeyError as error:
            name, columns = error.args[0], listing(inputs[-1])
            known = (k for item in inputs[:-1] if isinstance(item, Mapping) for k in item)
            cause = self.absent.get(name) or (
                f"the data have only {columns}, and the table "
                f"{listing(dict.fromkeys([*self.names, *known]))}."
            )
            raise DataError(f"{where} asks for {name!r}, but {cause}") from error
        except jax.errors.JAXTypeError as error:
            error.add_note(
                f"JAX traces {where}: use jax.numpy in place of NumPy, SciPy and math, and "
                "jnp.where in place of if."
            )
            raise
        except (TypeError, IndexError) as error:
            if self.model._by_row and method != "start":
                error.add_note(f"{where} sees one row, and one unit's states, at a time.")
            raise

    def by_name(self, values: Array) -> dict[str, Array]:
        return {name: values[j] for j, name in enumerate(self.names)}

    def terms(self, values: Array, data: Any) -> Array:
        found = self.call("nll", self.by_name(values), widened(data))
        if found is None:
            raise DataError(f"{type(self.model).__name__}.nll returned nothing: add a return.")
        return jnp.asarray(found, values.dtype)

    def nll(self, values: Array, data: Any) -> Array:
        return self.terms(values, data).sum()

    def draw(self, key: Array, values: Array, data: Columns) -> Columns:
        return self.checked_draw(key, self.by_name(values), data)

    def checked_draw(self, key: Array, p: Mapping[str, Array], data: Columns) -> Columns:
        new = self.call("draw", key, p, widened(data))
        if not isinstance(new, Mapping) or any(
            name not in data or jnp.shape(column) != data[name].shape
            for name, column in new.items()
        ):
            raise DataError(
                f"{type(self.model).__name__}.draw must return a dictionary of some of the data's "
                f"columns ({listing(data)}), each with the shape that it has there."
            )
        return dict(new)

    def draw_stamp(self, p: Mapping[str, Array], data: Columns) -> list[str]:
        """Stamp what the model's `draw` now reads, if it has one that works."""
        with contextlib.suppress(Exception):  # a fit needs no `draw`, and a simulation will raise
            return stamp(trace(self.checked_draw, jax.eval_shape(jax.random.key, 0), p, data))
        return []

    def writes(self, method: str) -> bool:
        """Tell whether the user has written one of the model's methods."""
        return not getattr(getattr(self.model, method), "inherited", False)

    def guess(self, data: Any) -> Float[Any, " p"]:
        blank = np.full((1, 1, len(self.names)), np.nan)
        return starting_at(blank, self.names, self.call("start", data))[0, 0]


def widened(data: Any) -> Any:
    """Give whole numbers JAX's widest type, so that the cube of a length cannot overflow."""
    return jax.tree.map(lambda a: a.astype(int) if a.dtype == np.int32 else a, data)


def without_overflow(function: Callable[[Any], Any], data: Any) -> Any:
    """Make floats of the 32-bit whole numbers that a function does not need whole, as an index."""
    leaves, tree = jax.tree.flatten(data)
    for i, leaf in enumerate(leaves):
        if leaf.dtype == np.int32:
            trial = [*leaves[:i], leaf * 1.0, *leaves[i + 1 :]]
            with contextlib.suppress(TypeError, IndexError, ValueError):
                jax.eval_shape(function, jax.tree.unflatten(tree, trial))
                leaves = trial
    return jax.tree.unflatten(tree, leaves)
