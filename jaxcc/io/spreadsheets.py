"""Reading a sheet of an xlsx, xls or ods workbook."""

import io
import re
import zipfile
from typing import Any

from jaxcc.data.columns import LABELS, role_of
from jaxcc.data.table import Table
from jaxcc.errors import DataError
from jaxcc.io.grid import choose, find_table
from jaxcc.io.text import plain_numbers

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_UNPACKED = 2_000_000_000
MAX_CELLS = 25_000_000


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
        if raw.startswith(SIGNATURES[0]):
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
