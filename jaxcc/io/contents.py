"""The titled tables and plots that a result is shown by, on the console and in a report."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcc.errors import listing
from jaxcc.messages import about, by_text

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.data.table import Reading

_MOST_MESSAGES = 20


def number_text(value: float, digits: int = 4) -> str:
    """Write a number to some digits, but a large one whole: 81940, not 8.194e+04."""
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e15 else f"{value:.{digits}g}"


class Titled(NamedTuple):
    """A table for reading.

    Attributes:
        title: what it holds. Any further lines explain it.
        frame: its rows.
        decimals: the columns that get three decimal places, and not four digits.
        announced: whether the console prints the title. A report always does.
    """

    title: str
    frame: "pd.DataFrame"
    decimals: Sequence[str] = ()
    announced: bool = True


class Verbatim(str):
    """Lines to be copied into another file, so their spacing is kept."""


Blocks = list[Titled | str]


class Plot(NamedTuple):
    """A caption, and a function that returns a figure or yields several pages of them."""

    caption: str
    draw: Callable[[], Any]

    @classmethod
    def of(cls, method: Callable[..., Any], **options: Any) -> "Plot":
        """Caption a method's plot by the first line of its docstring, which begins with "Draw"."""
        words = (method.__doc__ or "The results.").strip().partition("\n")[0]
        words = words.removeprefix("Draw ").replace("`", "")
        return cls(words[:1].upper() + words[1:], lambda: method(**options))


class View(NamedTuple):
    """One way to show a result. The console, --json, --output, --plot and reports all read it.

    Attributes:
        rows: the whole table.
        blocks: makes the tables for reading, and the lines between them.
        plots: its pictures, of which --plot saves the first.
        notes: what the view assumes, beyond the result's own notes.
        method: the result's method that gives the rows in Python.
    """

    rows: "pd.DataFrame"
    blocks: Callable[[], Blocks]
    plots: Sequence[Plot] = ()
    notes: Sequence[str] = ()
    method: str = "to_frame"


@dataclasses.dataclass
class Contents:
    """All that a report says.

    Attributes:
        errors: what went wrong after there were results to report.
        messages: what was said beside the results.
        blocks: the tables for reading, and the lines between them.
        rows: the whole table, with every column.
        remedy: how to get all the rows, where there are too many to show.
        files: what each input holds, if that is known, and its checksum, by its name.
        command: the command, as a shell takes it.
        options: the settings of a result that no command describes.
        model_file: the text of a model file that would give the same settings.
        facts: the seeds and the machine, by what to call each.
    """

    title: str = ""
    errors: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    messages: list[str] = dataclasses.field(default_factory=list)
    blocks: Blocks = dataclasses.field(default_factory=list)
    plots: list[Plot] = dataclasses.field(default_factory=list)
    rows: "pd.DataFrame | None" = None
    remedy: str = ""
    files: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    readings: list["Reading"] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    command: str = ""
    options: dict[str, str] = dataclasses.field(default_factory=dict)
    model_file: str = ""
    facts: dict[str, str] = dataclasses.field(default_factory=dict)


def cell_texts(column: "pd.Series[Any]", fixed: bool = False, digits: int = 4) -> list[str]:
    """Write a column's values, with three decimal places if `fixed`, and "-" for a missing one."""

    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.3f}" if fixed else number_text(value, digits)
        return str(value)

    return ["-" if gone else text(x) for x, gone in zip(column, column.isna(), strict=True)]


def grouped_messages(names: Iterable[str], messages: Iterable[str], table: str) -> list[str]:
    """Give each distinct message once, after its rows' names. `table` says where they all are."""
    rows = by_text(names, messages)
    lines: list[str] = [
        about(filter(None, rows[message]), message, listing(filter(None, rows[message]), 6))
        for message in list(rows)[:_MOST_MESSAGES]
    ]
    if (more := len(rows) - _MOST_MESSAGES) > 0:
        lines.append(f"{more:,} more messages are in the message column of {table}.")
    return lines


def printable(text: object) -> str:
    """Replace control characters, so that a label cannot drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))


def rounded(column: "pd.Series[float]") -> "pd.Series[Any]":
    """Round to integers, which print in full. A column too large for them stays as floats."""
    whole = column.round()
    return whole if (whole.abs() >= 1e15).any() else whole.astype("Int64")
