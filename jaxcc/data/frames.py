"""Taking other libraries' tables, and choosing their rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcc.data.labels import label
from jaxcc.errors import DataError, unknown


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


def find_column(columns: Iterable[str], name: str) -> str | None:
    """Find the column that a user named: in any letter case, or with _ for a space or sign."""
    columns, word = list(columns), str(name).strip().lower()
    found = [c for c in columns if c == name] or [c for c in columns if c.lower() == word]
    found += [c for c in columns if "".join(x if x.isalnum() else "_" for x in c.lower()) == word]
    return found[0] if found else None


def matching(frame: pd.DataFrame, where: Mapping[str, Any]) -> Bool[np.ndarray, " rows"]:
    """Tell which rows have, in every named column, the given value or one of a list of values."""
    keep = np.ones(len(frame), bool)
    for name, wanted in where.items():
        if (column := find_column(frame.columns, name)) is None:
            raise unknown("column", name, frame.columns)
        codes, cells = pd.factorize(frame[column], use_na_sentinel=False)
        have = [label(cell) for cell in cells]
        values = [label(value) for value in ([wanted] if np.isscalar(wanted) else wanted)]
        if absent := [value for value in values if value not in have]:
            raise unknown(f"{column} value", absent[0], dict.fromkeys(have))
        keep &= np.isin(have, values)[codes]
    if not keep.any():
        raise DataError("No row meets all the conditions together: drop one of them.")
    return keep
