"""Reading workbooks and R's files, and recognising those of other assessment tools."""

import io
import re
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.labels import LABELS, headed, role_of
from jaxcc.data.table import Table, as_frame
from jaxcc.errors import DataError
from jaxcc.io.grid import choose, find_table
from jaxcc.io.text import plain_numbers

_FITS = "as a table of year, age, observed, expected and n, for `jaxcc likelihoods`"
_CATCH = "Export its catch at age as a table with a row for each year and a column for each age"
_TOOLS = (
    ("WHAM", rb"wham_(version|commit)|\bNAA_re\b", f"Export catch_paa and pred_catch_paa {_FITS}"),
    (
        "ASAP",
        rb"(?im)^#\s*ASAP +VERSION|^#\s*Number of Years\s*\n\s*\d+\s*\n#|^Age Structured Assess",
        f"{_CATCH}, or its fitted compositions {_FITS}",
    ),
    ("ASAP", rb"catch\.comp\.mats|\"?program\"? ?= ?\"ASAP", f"Export catch.comp.mats {_FITS}"),
    (
        "SAM",
        rb"keyLogFsta|(?m:^\$(minAge|maxAge)\s)",
        "Give the folder of Lowestoft files that it was fitted to (cn.dat and the rest) to "
        "`jaxcc assess`, or cn.dat itself to this command",
    ),
    (
        "Casal2",
        rb"(?im)^(@(model|observation|process|categories)\b|!include "
        rb"|\*observation\[|Casal2? ?\(|Call: casal)",
        f"Export an observation report's comparisons {_FITS}",
    ),
    (
        "iSCAM",
        rb"(?im)^#+\s*(MODEL DIMENSIONS|.*\biscam\b.*\b(data|control) file)|^(d3_A|A_hat)\d*\s*$",
        f"{_CATCH}, or d3_A and A_hat from its report {_FITS}",
    ),
    (
        "Stock Synthesis",
        rb"(?m)^Composition_Database|^KeyWords_of_tables|^\s*\d{4}\s*#_(StartYr|styr)",
        "Give the run's CompReport.sso to `jaxcc likelihoods`, or export one fleet's compositions "
        "as a table with a row for each year",
    ),
)
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_UNPACKED = 2_000_000_000
MAX_CELLS = 25_000_000
R_SIGNATURES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00\x00")


def refuse_known(raw: bytes, name: str) -> None:
    """Refuse a file that belongs to another tool, by name."""
    for tool, signature, remedy in _TOOLS:
        if re.search(signature, raw):
            raise DataError(f"{name} is a file of {tool}, not a table of fish. {remedy}.")


def _check_size(raw: bytes, name: str) -> None:
    """Refuse a small file that would unpack into a huge one, before any of it is held."""

    def area(cells: list[tuple[bytes, bytes]]) -> int:
        letters = max((column for column, _ in cells), key=lambda x: (len(x), x), default=b"")
        columns = sum((c - 64) * 26**i for i, c in enumerate(reversed(letters)))
        return columns * max((int(row) for _, row in cells), default=0)

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        too_big = sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED
        for path in archive.namelist():
            if not too_big and path.startswith("xl/worksheets/"):
                with archive.open(path) as stream:
                    stated = re.findall(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', stream.read(4096))
                if area(stated) > MAX_CELLS:  # which counts cells that only have a format
                    filled = rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</c>)'
                    xml = archive.read(path)
                    too_big = b"<c r=" not in xml or area(re.findall(filled, xml)) > MAX_CELLS
    if too_big:
        raise DataError(
            f"{name} spans over {MAX_CELLS:,} cells or 2 GB: copy the table to a new workbook."
        )


def _fill_merged(cells: list[list[Any]], ranges: Any) -> None:
    """Repeat a label down the rows that it was merged over. A count is never repeated."""
    for (top, j), (bottom, _) in ranges or ():
        if top < len(cells) and j < len(cells[top]):
            above = {role_of(str(row[j])) for row in cells[: min(top, 40)]}
            if isinstance(cells[top][j], str) or above & {*LABELS, "age", "length", "detail"}:
                for row in cells[top + 1 : bottom + 1]:
                    row[j] = cells[top][j] if any(cell != "" for cell in row) else ""


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell)
    return " ".join(str(cell).split())


def _has_table(sheet: Any) -> bool:
    """Tell a sheet of data from one that is empty, or only has notes."""
    rows = sheet.to_python(nrows=50) if sheet.height > 1 else []
    return any(re.fullmatch(r"[\d.,]+", str(cell)) for row in rows for cell in row)


def parse_workbook(
    raw: bytes, name: str, *, sheet: str | int | None, decimal: str | None, **place: Any
) -> Table:
    """Read the table on one sheet. `place` is `table` and `header_line`."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(WORKBOOK_SIGNATURES[0]):
            _check_size(raw, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if sheet is None:
            names = [each for each in names if _has_table(book.get_sheet_by_name(each))] or names
        chosen = names[choose(names, sheet, "sheet", name)]
        page = book.get_sheet_by_name(chosen)
        cells = page.to_python(skip_empty_area=False)
        _fill_merged(cells, getattr(page, "merged_cell_ranges", None))
    except (CalamineError, zipfile.BadZipFile, OSError, IndexError) as error:
        raise DataError(
            f"{name} is not a workbook that can be read ({error}). Save it again, or as CSV."
        ) from None
    # A number that a workbook stores as one has no decimal mark to doubt; only typed text has.
    typed = {cell: _text(cell) for row in cells for cell in row if isinstance(cell, str)}
    notes, where = [f"The sheet {chosen!r} was read."], f"{name}, sheet {chosen!r}"
    plain = plain_numbers(typed.values(), where, decimal, notes, doubt_points=True)
    typed = {cell: plain.get(text, text) for cell, text in typed.items()}
    rows = [
        (line, [typed[cell] if isinstance(cell, str) else _text(cell) for cell in row])
        for line, row in enumerate(cells, 1)
    ]
    found = find_table(rows, where, notes, **place)
    found.file = found.source = name
    return found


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
