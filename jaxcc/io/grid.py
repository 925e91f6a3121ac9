"""Finding the table in a grid of cells: below titles, without totals, apart from others."""

import dataclasses
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcc.data.columns import is_bin_header, simple
from jaxcc.data.labels import is_year, parse_bin
from jaxcc.errors import DataError, listing

Row = tuple[int, list[str]]  # a line number and its cells

_TOTAL = re.compile(r"(grand|sub|row|column)?(totals?|totalt|sum|summa|summe|gesamt)")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_END_MARK = "-9999"  # closes a table in Stock Synthesis's input


class Table(NamedTuple):
    """A table's cells, the line of each row, and what was skipped or assumed."""

    frame: pd.DataFrame
    lines: np.ndarray
    notes: list[str]


@dataclasses.dataclass
class _Block:
    title: str
    header: Row
    body: list[Row] = dataclasses.field(default_factory=list)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row[1] if cell]


def _is_comment(row: Row) -> bool:
    return _filled(row)[0].startswith("#")


def _is_data(row: Row) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in _filled(row))


def _header_index(rows: list[Row]) -> int:
    """Find the header below any titles, which fill fewer cells than the table does."""
    filled = [len(_filled(row)) for row in rows[:2000]]
    live = [i for i in range(len(filled)) if not _is_comment(rows[i])] or [0]
    usual = Counter(filled[i] for i in live[:40]).most_common(1)[0][0]
    named = [
        i for i in live[:40] if any(map(is_bin_header, rows[i][1])) and filled[i] >= min(usual, 2)
    ]
    first = next(i for i in live if filled[i] >= min(usual, max(usual - 1, 2)))
    # A title such as "Age, by year" is narrower than the header that follows it.
    if named and not (
        named[0] < first and not _is_data(rows[first]) and filled[named[0]] < usual - 1
    ):
        first = named[0] if named[0] <= first or not _is_data(rows[first]) else first
    above = first - 1
    if (
        above >= 0
        and _is_comment(rows[above])
        and _is_data(rows[first])
        and filled[above] >= usual > 1
    ):
        return above  # a header written as a comment, as in "#Yr"
    return first


def _blocks(rows: list[Row], start: int, notes: list[str]) -> list[_Block]:
    """Split the rows below a header at each title and repeated header."""
    above = [row for row in rows[:start] if not _is_comment(row)]
    if above:
        notes.append(f"The lines above the header on line {rows[start][0]} were skipped as titles.")
    blocks = [_Block(_filled(above[-1])[0] if above else "", rows[start])]
    names = [simple(cell) for cell in rows[start][1]]
    width, title, comments, totals = len(_filled(rows[start])), None, 0, []
    for row in rows[start + 1 :]:
        cells = row[1]
        lead = cells[0] or _filled(row)[0]
        if not (lead[0].isdigit() and title is None and cells[-1]):  # most rows are plainly data
            commented_header = title is not None and len(_filled(row)) > 2
            if lead.startswith("#") and not (commented_header or _CELL_ERROR.fullmatch(lead)):
                comments += 1
                continue
            if _TOTAL.fullmatch(simple(lead)):
                totals.append(row[0])
                continue
            if lead == _END_MARK:
                notes.append(f"The {_END_MARK} on line {row[0]} was read as the end of the table.")
                title = row
                continue
            lone = (
                len(_filled(row)) == 1 and parse_bin(lead) is None and not _NUMBER.fullmatch(lead)
            )
            if (
                lone
                and not lead.startswith("#")
                and (width > 2 or (" " in lead and (width > 1 or row is rows[-1])))
            ):
                title = row
                continue
            own = [simple(cell) for cell in cells]
            repeated = own == names[: len(own)] or (names[0] and own[0] == names[0])
            if repeated or title is not None:
                headed = lead.startswith("#") or (
                    repeated or any(map(is_bin_header, cells)) or (not cells[0] and not names[0])
                )
                blocks.append(
                    _Block(_filled(title)[0] if title else "", row if headed else rows[start])
                )
                title = None
                if headed:
                    continue
        blocks[-1].body.append(row)
    if title is not None and _filled(title)[0] != _END_MARK:
        notes.append(f"Line {title[0]} was skipped as a footnote.")
    if totals:
        notes.append(f"Totals were left out (line {listing(totals)}).")
    if comments:
        notes.append(f"{comments} lines of the table begin with #, and were skipped as comments.")
    return [block for block in blocks if block.body] or blocks[:1]


def choose(names: list[str], wanted: str | int | None, what: str, source: str) -> int:
    """Pick one of a file's sheets or tables by name or number. The option is called `what`."""
    choices = listing((f"{i} {name!r}" for i, name in enumerate(names, 1)), 20)
    if wanted is None:
        if len(names) > 1:
            raise DataError(
                f"{source} holds {len(names)} {what}s: {choices}. Pick one with {what}=NAME, or by "
                "number."
            )
        return 0
    found = [i for i, name in enumerate(names) if name.lower() == str(wanted).strip().lower()]
    if len(found) == 1:
        return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise DataError(f"{source} has no one {what} {wanted!r}. Choose from: {choices}.")


def find_table(
    rows: list[Row],
    name: str,
    notes: list[str],
    *,
    table: str | int | None = None,
    header_line: int | None = None,
    ragged: bool = True,
) -> Table:
    """Return the one table in some rows. `ragged` says that a short row ends in blank cells."""
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError(f"{name} is empty. It needs a header row, then the data.")
    if header_line is None:
        start = _header_index(rows)
    elif (start := next((i for i, row in enumerate(rows) if row[0] == header_line), -1)) < 0:
        raise DataError(f"{name} has nothing on line {header_line}: correct header_line.")
    blocks = _blocks(rows, start, notes)
    titles = [
        block.title or f"from line {(block.body or [block.header])[0][0]}" for block in blocks
    ]
    block = blocks[choose(titles, table, "table", name)]
    if len(blocks) > 1:
        notes.append(f"Of {len(blocks)} stacked tables, {titles[blocks.index(block)]!r} was read.")

    header = list(block.header[1])
    if header[0].startswith("#"):
        header[0] = header[0].lstrip("# ")
        header = header[1:] if not (header[0] or ragged) else header
    if not ragged and block.body and all(len(cells) == len(header) + 1 for _, cells in block.body):
        header = ["", *header]  # R leaves out the header of its row names
    grid = []
    for line, cells in block.body:
        if len(cells) != len(header):
            remark = next(
                (j for j, cell in enumerate(cells) if j >= len(header) and cell.startswith("#")),
                None,
            )
            cells = cells[:remark]
            if any(cells[len(header) :]) or (not ragged and len(cells) < len(header)):
                raise DataError(
                    f"{name}, line {line}: {len(cells)} cells under a header of {len(header)}. "
                    "Give "
                    "every row a cell for each column, and quote any that contains the delimiter."
                )
            cells = (cells + [""] * len(header))[: len(header)]
        grid.append(cells)
    frame = pd.DataFrame(grid, columns=header, dtype=object)
    return Table(
        _used_columns(frame, name, block.header[0], notes),
        np.array([row[0] for row in block.body]),
        notes,
    )


def _used_columns(frame: pd.DataFrame, name: str, line: int, notes: list[str]) -> pd.DataFrame:
    """Drop empty margins, remarks, and a column of totals beside columns of years or bins."""
    header = list(frame.columns)
    wide = sum(is_year(cell) or parse_bin(cell) is not None for cell in header) > 1
    wide |= len(header) > 3 and any(map(is_bin_header, header[:1]))
    totals = [cell for cell in header if wide and _TOTAL.fullmatch(simple(cell))]
    if totals:
        notes.append(f"The column {listing(map(repr, totals))} was left out.")
    used = [
        j
        for j, cell in enumerate(header)
        if cell not in totals
        and (cell or any(x and not x.startswith("#") for x in frame.iloc[:, j]))
    ]
    if unnamed := [j + 1 for j in used[1:] if not header[j]]:
        raise DataError(
            f"{name}, line {line}: column {unnamed[0]} has no header. Add one, or say where the "
            "header is with header_line."
        )
    return frame.iloc[:, used]
