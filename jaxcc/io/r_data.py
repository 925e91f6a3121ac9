"""Reading a data frame, matrix or table from R's .rda and .rds files. No R code is run."""

import warnings

import numpy as np
import pandas as pd

from jaxcc.data.frames import as_frame
from jaxcc.errors import DataError
from jaxcc.io.grid import Table, choose

SIGNATURES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00\x00")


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
        raise DataError(
            f"{name} is not an R file that can be read ({error!r}). Save it as CSV."
        ) from None
    found = objects if isinstance(objects, dict) else {"": objects}
    frames = {
        str(key): frame for key, item in found.items() if (frame := as_frame(item)) is not None
    }
    if not frames:
        raise DataError(
            f"{name} holds no data frame, and no matrix with dimnames: save one of those."
        )
    key = list(frames)[choose(list(frames), table, "table", name)]
    frame = frames[key]
    if isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(drop=True)  # R's own row numbers are not ages
    return Table(
        frame, np.arange(1, len(frame) + 1), [f"The R object {key!r} was read."] if key else []
    )
