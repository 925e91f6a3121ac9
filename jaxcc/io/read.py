"""Reading compositions from a file."""

import os
from typing import Any

from jaxcc.data.compositions import Compositions
from jaxcc.data.table import Table
from jaxcc.io.tables import load_table


def read(
    source: Any,
    *,
    sheet: str | int | None = None,
    table: str | int | None = None,
    header_line: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Compositions:
    """Read age or length compositions from a file, or from a pandas, Polars or xarray object.

    A file may be delimited text, a workbook (xlsx, xls, ods), R's .rda or .rds, or in Lowestoft
    format, and may be compressed or zipped. The layout is recognised from the headers: ages in
    rows, ages in columns, long form, or one row per fish. A table that could be read in two ways is
    refused, with the option that settles it.

    Args:
        source: the file's path, "-" for standard input, or the object.
        sheet: a workbook's sheet, by name or by number from 1.
        table: which of several stacked tables, R objects or surveys, by name or number.
        header_line: the line that holds the headers, if it is not recognised.
        encoding: the file's encoding, if it is not Unicode or Windows-1252.
        delimiter: the character between cells, if it is not recognised.
        decimal: "." or ",", where a number such as 1,234 could be read either way.
        **options: the keywords of `Compositions`: `layout`, `bin_column`, `count_column`,
            `sample_columns`, `size_column`, `sample_size`, `where`, `missing`, `missing_codes`,
            `plus_group`, `kind` and `covariates`.

    Returns:
        The compositions. Their `reading` and `notes` say how the table was understood.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"age": [1, 2, "3+"], "2023": [40, 25, 18], "2024": [52, 31, 9]})
        >>> table.to_csv("ages.csv", index=False)
        >>> jaxcc.read("ages.csv").to_frame()
        age        1     2    3+
        sample
        2023    40.0  25.0  18.0
        2024    52.0  31.0   9.0
    """
    if not isinstance(source, str | os.PathLike | Table):
        return Compositions(source, **options)
    found = load_table(
        source,
        sheet=sheet,
        table=table,
        header_line=header_line,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
    )
    return Compositions(found.frame, **options, _origin=found)
