"""Reading a sheet of an xlsx, xls or ods workbook."""

import io
import re
import zipfile
from typing import Any

from jaxcc.errors import DataError
from jaxcc.io.grid import Table, choose, find_table
from jaxcc.io.text import fix_numbers

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_UNPACKED = 2_000_000_000
MAX_CELLS = 50_000_000


def _check_size(raw: bytes, name: str) -> None:
    """Refuse a small file that would unpack into a huge one, before any of it is held."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        too_big = sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED
        for item in archive.infolist():
            if not too_big and item.filename.startswith("xl/worksheets/"):
                with archive.open(item) as stream:
                    extent = re.search(
                        rb'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', stream.read(4096)
                    )
                if extent:
                    columns = sum((c - 64) * 26**i for i, c in enumerate(reversed(extent[1])))
                    too_big = columns * int(extent[2]) > MAX_CELLS
    if too_big:
        raise DataError(
            f"{name} spans over {MAX_CELLS:,} cells or 2 GB: copy the table to a new workbook."
        )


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
        if raw.startswith(SIGNATURES[0]):
            _check_size(raw, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if sheet is None:
            names = [each for each in names if _has_table(book.get_sheet_by_name(each))] or names
        chosen = names[choose(names, sheet, "sheet", name)]
        cells = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, OSError, IndexError) as error:
        raise DataError(
            f"{name} is not a workbook that can be read ({error}). Save it again, or as CSV."
        ) from None
    rows = [(line, [_text(cell) for cell in row]) for line, row in enumerate(cells, 1)]
    found = find_table(
        rows, f"{name}, sheet {chosen!r}", [f"The sheet {chosen!r} was read."], **place
    )
    # A number that a workbook stores as one has no decimal mark to doubt; only typed text has.
    typed = any(
        isinstance(cell, str) and re.fullmatch(r"\d+,\d+", cell.strip())
        for row in cells
        for cell in row
    )
    stored = any(isinstance(cell, float) and not cell.is_integer() for row in cells for cell in row)
    return found if stored and (decimal == "," or typed) else fix_numbers(found, name, decimal)
