"""Turning a table in any layout into samples by bins."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data import labels
from jaxcc.data.columns import LAYOUTS, assign_roles, find_column, sample_name, simple
from jaxcc.data.labels import label, parse_bin
from jaxcc.data.layouts import read_tall, read_wide
from jaxcc.data.parsed import Parsed
from jaxcc.errors import DataError, listing, unknown


def as_frame(data: Any) -> pd.DataFrame | None:
    """Return a pandas, Polars or xarray table as a pandas one, or None for anything else."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "data_vars"):
        return pd.DataFrame(data.to_dataframe().reset_index())
    if hasattr(data, "dims") and hasattr(data, "coords"):
        if data.ndim != 2:
            return pd.DataFrame(data.rename("count").to_dataframe().reset_index())
        index, columns = (None if str(axis).startswith("dim_") else axis for axis in data.dims)
        return pd.DataFrame(data.to_pandas()).rename_axis(index=index, columns=columns)
    if hasattr(data, "collect_schema"):
        return pd.DataFrame(data.lazy().collect().to_dict(as_series=False))
    return None


def _only_counts(frame: pd.DataFrame) -> bool:
    """Tell whether no column labels the rows. Otherwise an index may be left over from a filter."""
    return frame.index.nlevels == 1 and all(parse_bin(name) is not None for name in frame.columns)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Move a meaningful index into the columns, and make the headers strings."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The table has several rows of headers: keep one, or use the long form.")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not frame.index.equals(pd.RangeIndex(len(frame))) and _only_counts(frame):
        frame = frame.reset_index(names="")
    return frame.set_axis([label(column) for column in frame.columns], axis=1).reset_index(
        drop=True
    )


def matching(frame: pd.DataFrame, where: Mapping[str, Any]) -> np.ndarray:
    """Tell which rows have, in every named column, the given value or one of a list of values."""
    keep = np.ones(len(frame), bool)
    for name, wanted in where.items():
        column = find_column(frame, name)
        have = frame[column].map(label).to_numpy(object)
        choices = dict.fromkeys(have)
        values = [wanted] if np.isscalar(wanted) else list(wanted)
        for value in values:
            if label(value) not in choices:
                raise unknown(f"{column} value", label(value), choices)
        keep &= np.isin(have, [label(value) for value in values])
    if not keep.any():
        raise DataError("No row meets all the conditions together: drop one of them.")
    return keep


def parse_frame(
    frame: pd.DataFrame,
    *,
    missing: str = "error",
    where: Mapping[str, Any] | None = None,
    source: str = "",
    lines: np.ndarray | None = None,
    **roles_given: Any,
) -> Parsed:
    """Read a table. `source` and `lines` name the file and each row's line in messages."""
    origin = f"{source}, " if source else ""
    numbers = np.arange(1, len(frame) + 1) if lines is None else lines
    try:
        if frame.empty:
            raise DataError("The table has no rows of data: add some below the header.")
        frame = _tidy(frame)
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"Two columns are headed {twice!r}: give each a header of its own.")
        roles = assign_roles(frame, **roles_given)
        margin = (
            roles.layout == "ages-in-columns"
            and len(frame) > 2
            and label(frame.iloc[-1, 0]) == "All"
        )
        if margin:  # as pandas adds to a cross-table
            frame, numbers = frame[:-1], numbers[:-1]
        if where and roles.layout != "ages-in-rows":
            keep = matching(frame, where)
            frame, numbers = frame[keep].reset_index(drop=True), numbers[keep]

        def place(row: int) -> str:
            return f"{origin}{'row' if lines is None else 'line'} {numbers[row]}"

        if roles.layout in ("long", "fish"):
            parsed = read_tall(frame, roles, missing, place)
        else:
            parsed = read_wide(frame, roles, missing, place, origin)
    except DataError as error:
        if not source or str(error).startswith(origin):
            raise
        raise DataError(f"{source}: {error}") from None

    if not any(simple(c) == "year" for c in parsed.covariates) and all(
        map(labels.is_year, parsed.samples)
    ):
        parsed.covariates["year"] = [int(sample_name(sample)) for sample in parsed.samples]
    if margin:
        parsed.notes.append("The last row, 'All', was left out as a total.")
    if roles.layout == "ages-in-rows" and (
        spare := [c for c in frame.columns if c not in (roles.bin, *roles.values)]
    ):
        parsed.notes.append(f"Columns not taken as samples: {listing(spare)}.")
    parsed.filtered = roles.layout != "ages-in-rows"
    used = [("counts", roles.values[0])] if roles.layout == "long" else []
    used += [("samples", column) for column in roles.samples if column]
    used += [("sample sizes", roles.size)] if roles.size else []
    parsed.notes.insert(
        0,
        f"Read {source or 'the table'} as {LAYOUTS[roles.layout].format(kind=roles.kind)}"
        + "".join(f"; {what} from {column!r}" for what, column in used)
        + ".",
    )
    return parsed
