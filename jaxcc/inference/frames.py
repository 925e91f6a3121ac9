"""A user's tables and dictionaries as labelled data sets of plain arrays."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.frames import as_frame
from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing

Columns = dict[str, np.ndarray]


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
