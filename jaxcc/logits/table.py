"""Tables of hauls: opening them, and reading their counts and covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.columns import headed
from jaxcc.data.compositions import Compositions
from jaxcc.data.frames import as_frame
from jaxcc.data.labels import label
from jaxcc.data.table import Table
from jaxcc.errors import DataError
from jaxcc.io.tables import load_table

Source = Any  # a path, `Compositions`, or a pandas, Polars or xarray table
Names = str | Sequence[str]

MAX_COUNT = 1e12


def as_names(names: Names | None) -> tuple[str, ...]:
    """Return one name, or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names or ())


def group(frame: pd.DataFrame) -> tuple[Int[np.ndarray, " rows"], pd.DataFrame]:
    """Number the distinct rows of a table in sorted order, and return them too."""
    if not len(frame.columns):
        return np.zeros(len(frame), int), pd.DataFrame(index=range(1))
    index = frame.groupby(list(frame.columns), observed=True).ngroup().to_numpy()
    return index, frame.iloc[np.unique(index, return_index=True)[1]].reset_index(drop=True)


def describe(frame: pd.DataFrame) -> list[str]:
    """Label each row by its values, as in "Q1/RF2"."""
    return ["/".join(map(label, row)) or "all" for row in frame.to_numpy(object)]


def frame_of(data: Any) -> pd.DataFrame | None:
    """Return a pandas, Polars or xarray table as a DataFrame, with any named index as columns."""
    if hasattr(data, "to_dataset") and headed(map(str, data.dims), "length", "age"):
        data = data.to_dataset(name="count")  # this keeps coordinates such as each haul's area
    frame = as_frame(data)
    if frame is not None and any(n is not None and n not in frame for n in frame.index.names):
        return frame.reset_index()
    return frame


def rows_to_predict(at: Any) -> pd.DataFrame:
    """Return a table, or a dictionary of values or of columns, as a DataFrame."""
    if (frame := frame_of(at)) is not None:
        return frame
    try:
        single = isinstance(at, Mapping) and all(map(np.isscalar, at.values()))
        return pd.DataFrame([at] if single else at)
    except (ValueError, TypeError):
        raise DataError(
            "Give the rows to predict at as a table, or a dictionary such as {'area': 'north'}."
        ) from None


def _from_compositions(data: Compositions) -> pd.DataFrame:
    if problems := [problem for problem in data.problems if problem]:
        raise DataError(problems[0])
    rows = np.arange(len(data)).repeat(len(data.bins))
    frame = data.covariates.iloc[rows].reset_index(drop=True)
    frame["sample"] = np.array(data.samples)[rows]
    return frame.assign(**{data.kind: data.bin_labels * len(data)}, count=data.values.ravel())


def open_table(data: Source, record: str = "", **text: Any) -> Table:
    """Open any source. `record` and the options for files are those of `load_table`."""
    frame = _from_compositions(data) if isinstance(data, Compositions) else frame_of(data)
    table = load_table(data if frame is None else frame, record, **text)
    table.check()
    return table


def read_counts(
    table: Table, columns: Sequence[str], missing: str = "error"
) -> Float[np.ndarray, "rows columns"]:
    """Read columns of counts, all of which must be good. With none, each row is one fish."""
    values = table.counts(columns, missing)
    for row, j in np.argwhere(np.isnan(values))[:1].tolist():
        raise DataError(table.fault(row, columns[j]))
    if values.max() > MAX_COUNT:
        text = f"{values.max():g} is too large for a count of fish. Correct it."
        raise table.error(text, values.max(1).argmax())
    return values


def read_covariates(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """Read columns as numbers where they all are, and otherwise as factors."""
    result = pd.DataFrame(index=table.frame.index)
    for name in names:
        column = table.column(name)
        cells, (numbers, words) = table.frame[column], table.typed(column)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            result[name] = cells.cat.remove_unused_categories().cat.rename_categories(label)
        elif not words.any() and cells.dtype != bool:
            result[name] = numbers
        else:
            codes, texts = table.labels(column)
            if len(texts) > max(2 * len(np.unique(codes[words])), 2):
                table.warn(
                    f"{name} is {texts[codes[words.argmax()]]!r} among numbers, so the column is "
                    "taken as a factor. Correct it if it should be a number.", words.argmax(),
                )  # fmt: skip
            if len({"".join(text.lower().split()) for text in texts}) < len(texts):
                table.warn(
                    f"some values of {name} differ only in letter case or spaces. They were "
                    "kept apart."
                )
            result[name] = pd.Categorical(texts.astype(str)[codes])
    return result
