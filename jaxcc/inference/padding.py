"""Data sets of unequal size as arrays of one shape, with no change in any likelihood.

Where a model's rows are independent, each row is evaluated by itself and the padding is masked.
Any other model (one that takes a mean over rows, say) sees its data cut back to their own size,
at the cost of compiling each size. Which kind a model is, is found by trying both.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Columns = dict[str, Any]
Shapes = dict[str, tuple[int, ...]]


class Padded(NamedTuple):
    """A data set's padded columns, its rows, the number of its shape, and a first start."""

    columns: Columns
    rows: Any
    shape: Any
    guess: Any


def row_count(data: Columns) -> int:
    """Return the length of a data set's longest column, or 1 if it has only single numbers."""
    return max((len(column) for column in data.values() if np.ndim(column)), default=1)


def is_table(sets: Sequence[Columns]) -> bool:
    """Tell whether every set's arrays have the same rows, and the sets differ only in how many."""
    return len({tuple(column.shape[1:] for column in data.values()) for data in sets}) == 1 and all(
        len({len(column) for column in data.values() if column.ndim}) == 1 for data in sets
    )


def stack(
    sets: Sequence[Columns], guesses: np.ndarray, rows: int = 0
) -> tuple[Padded, list[Shapes]]:
    """Stack data sets, padded to at least `rows` by repeating their last values.

    Also returns the distinct shapes, which `Padded.shape` numbers.
    """
    own = [tuple(column.shape for column in data.values()) for data in sets]
    numbers = {shape: i for i, shape in enumerate(dict.fromkeys(own))}
    columns = {}
    for j, name in enumerate(sets[0]):
        size = np.max([shape[j] for shape in numbers], axis=0).astype(int)
        size[:1] = np.maximum(size[:1], rows)
        kind = np.result_type(*{data[name].dtype for data in sets})
        columns[name] = whole = np.empty((len(sets), *size), kind)
        for i, data in enumerate(sets):
            column = data[name]
            if column.ndim > 1:
                whole[i] = np.pad(column, np.c_[0 * size, size - column.shape], "edge")
            elif column.ndim:
                whole[i, : len(column)], whole[i, len(column) :] = column, column[-1]
            else:
                whole[i] = column
    counts, index = np.array([*map(row_count, sets)]), np.array([numbers[shape] for shape in own])
    shapes = [dict(zip(sets[0], shape, strict=True)) for shape in numbers]
    return Padded(columns, counts, index, guesses), shapes


def cut(columns: Columns, shapes: Shapes) -> Columns:
    """Cut padded columns back to a data set's own shapes."""
    return {name: columns[name][tuple(map(slice, shape))] for name, shape in shapes.items()}


def at_own_size(function: Callable[[Columns], Any], member: Padded, shapes: list[Shapes]) -> Any:
    """Apply a function to a data set without its padding."""
    branches = [lambda columns, own=own: function(cut(columns, own)) for own in shapes]
    return lax.switch(member.shape, branches, member.columns)


def sum_of_rows(function: Callable[[Columns], Any], member: Padded) -> jax.Array:
    """Apply a function to each row as a data set of its own, and sum over the real rows."""
    listed = {name: column[:, None] for name, column in member.columns.items() if column.ndim}
    terms = jax.vmap(lambda row: function({**member.columns, **row}))(listed)
    return jnp.where(jnp.arange(len(terms), dtype=member.rows.dtype) < member.rows, terms, 0).sum()


def refilled(columns: Columns, new: Columns, rows: Any = None) -> Columns:
    """Put new values in the padded columns. Padding beyond `rows` repeats the last real row."""
    result = dict(columns)
    for name, values in new.items():
        old, values = columns[name], jnp.asarray(values)
        if rows is not None and values.ndim:
            values = values[jnp.minimum(jnp.arange(len(values)), rows - 1)]
        result[name] = lax.dynamic_update_slice(old, values.astype(old.dtype), (0,) * old.ndim)
    return result
