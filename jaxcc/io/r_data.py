"""Reading a table or a list of vectors from R's .rda and .rds files. No R code is run."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.columns import headed
from jaxcc.data.frames import as_frame
from jaxcc.data.table import Table
from jaxcc.errors import DataError
from jaxcc.io.grid import choose
from jaxcc.io.other_tools import refuse_known

SIGNATURES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00\x00")


def _from_list(item: Any) -> pd.DataFrame | None:
    """Tabulate a list as TropFishR keeps it: a vector of lengths or ages, and the catch at each."""
    parts = {str(key): part for key, part in item.items()} if isinstance(item, dict) else {}
    for column in headed(parts, "age") + headed(parts, "length"):
        bins = np.asarray(parts[column])
        for key in headed(parts, "count", "share") if bins.ndim == 1 else ():
            counts = np.asarray(parts[key])
            counts = counts if counts.shape[:1] == bins.shape else counts.T
            if counts.shape[:1] != bins.shape or counts.ndim > 2:
                continue
            if counts.ndim == 1 or counts.shape[1] == 1:
                return pd.DataFrame({column: bins, key: counts.ravel()})
            names: Any = np.arange(1, counts.shape[1] + 1)
            for other in ("sample.no", "dates", "year", "years"):
                if len(given := np.unique(np.ravel(parts.get(other, [])))) == len(names):
                    names = np.ravel(parts[other])
                    if other == "dates" and given.dtype.kind in "fi" and given.max() > 2200:
                        names = names.astype("int64").astype("datetime64[D]").astype(str)
            rows = {"sample": names.repeat(len(bins)), column: np.tile(bins, len(names))}
            return pd.DataFrame({**rows, key: counts.T.ravel()})
    return None


def parse_r(raw: bytes, name: str, table: str | int | None) -> Table:
    """Read the one table in an R file, or the one that `table` names."""
    import rdata

    single = raw.startswith(b"X")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes such as "table", which need no constructor
            parsed = rdata.parser.parse_data(raw, extension=".rds" if single else ".rda")
            objects = rdata.conversion.convert(parsed)
    except Exception as error:  # the parser has no error class of its own
        refuse_known(raw, name)
        raise DataError(
            f"{name} is not an R file that can be read ({error!r}). Save it as CSV."
        ) from None
    whole = not isinstance(objects, dict) or _from_list(objects) is not None
    frames = {}
    for key, item in ({"": objects} if whole else objects).items():
        if (frame := _from_list(item) if isinstance(item, dict) else as_frame(item)) is not None:
            frames[str(key)] = frame
    if not frames or (single and not whole and table is None):
        refuse_known(raw, name)
    if not frames:
        raise DataError(
            f"{name} holds no data frame, no matrix with dimnames, and no list of lengths or ages "
            "with their catch: save one of those."
        )
    key = list(frames)[choose(list(frames), table, "table", name)]
    frame = frames[key]
    if isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(drop=True)  # R's own row numbers are not ages
    found = Table(frame, name)
    found.notes += [f"The R object {key!r} was read."] if key else []
    return found
