"""Parsing one Lowestoft (VPA suite) file: a table by year and age, or surveys."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.labels import MissingCodes, as_codes
from jaxcc.errors import DataError, listing, warn
from jaxcc.io.text import decode

LAYOUTS = {1: "years by ages", 2: "one value per age", 3: "one value", 5: "one value per year"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
# In a name such as "Fleet #2", the # begins no comment.
_COMMENT = re.compile(r"(?<![A-Za-z] )(?<![A-Za-z])#.*|#(?!\d).*")
_DECIMAL_COMMA = re.compile(r"\d\s+[-+]?\d+,\d|\d,\d+\s+[-+]?\d")
_ATTRIBUTE = re.compile(r"^\s*#+'\s*@(\w+)", re.MULTILINE)
ATTRIBUTE_NOTE = "gives SAM the attribute"
_MAX_BYTES = 20_000_000
_HEAD_BYTES = 16_384


class Header(NamedTuple):
    """What a file's first lines say that it is: a "table", "surveys", or an "index" of files."""

    kind: str
    title: str
    code: int = 0
    layout: int = 0
    listed: tuple[str, ...] = ()


class AgeTable(NamedTuple):
    """A file's values by year and age. `wrap` is its lines' length, if all are equally short."""

    values: pd.DataFrame
    header: Header
    wrap: int
    notes: tuple[str, ...]


class Survey(NamedTuple):
    """An index per unit effort, years by ages. The one "age" -1 marks an index of mature biomass.

    `timing` is the middle of the survey, as a fraction of the year. NaN is missing. `notes` and
    `doubts` say what was done to it, and matter only if it is used.
    """

    index: pd.DataFrame  # type: ignore[assignment]
    timing: float
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def by_age(self) -> bool:
        """Whether it counts fish at age, and is not an index of biomass."""
        return int(self.index.columns[0]) >= 0


class _Lines:
    """A file's lines after its title, without comments and blank lines."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        raw: bytes | None = None,
        missing_codes: MissingCodes = None,
    ) -> None:
        self.path, self.codes = Path(path), as_codes(missing_codes)
        try:
            if raw is None:
                with self.path.open("rb") as stream:
                    raw = stream.read(_MAX_BYTES + 1)
        except OSError as error:
            raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        if len(raw) > _MAX_BYTES:
            raise DataError(f"{path} is over 20 MB, which no Lowestoft file is. Check the path.")
        lines = re.split(r"\r\n|\r|\n", decode(raw, str(path)))
        bare = ((n, _COMMENT.sub("", line).strip()) for n, line in enumerate(lines[1:], 2))
        self.left = [(n, line) for n, line in bare if line.strip(", \t")][::-1]
        self.number, self.title, self.widths = 1, lines[0].strip(), list[int]()
        self.line = ""
        self.notes = [
            f"{self.path.name} {ATTRIBUTE_NOTE} @{name}, which jaxcc does not use."
            for name in _ATTRIBUTE.findall("\n".join(lines))
        ]
        if self.left and not lines[0].partition("#")[0].strip():
            # The first line was blank or a comment, so the title may be the next.
            words = self.left[-1][1].replace(",", " ").split()
            if not _NUMBER.fullmatch(words[0]):
                self.title = self.left.pop()[1]

    def fault(self, problem: str) -> DataError:
        return DataError(f"{self.path}, line {self.number}: {problem}")

    def text(self, what: str) -> str:
        if not self.left:
            raise self.fault(f"the file ends before {what}. Add it, or correct the header above.")
        self.number, self.line = self.left.pop()
        return self.line

    def numbers(self, what: str) -> tuple[list[float], str]:
        """Return the numbers that open the next line, and the word that follows them."""
        found: list[float] = []
        for word in filter(None, re.split(r"[\s,]+", self.text(what))):
            if word.upper() in ("NA", "NAN") or (
                word in self.codes and not _NUMBER.fullmatch(word)
            ):
                found.append(np.nan)
            elif _NUMBER.fullmatch(word) and np.isfinite(x := float(re.sub("[dD]", "e", word))):
                found.append(x)
            else:
                return found, word
        return found, ""

    def header(self, what: str, count: int) -> list[float]:
        found, _ = self.numbers(what)
        if len(found) < count or not np.isfinite(found[:count]).all():
            raise self.fault(f"expected {what}. Compare the header with a Lowestoft file's.")
        return found

    def span(self, what: str, least: int, most: int) -> range:
        first, last = self.header(f"the first and last {what}", 2)[:2]
        if not (first.is_integer() and last.is_integer() and least <= first <= last <= most):
            raise self.fault(
                f"the first and last {what} must be whole numbers from {least} to {most}, in "
                f"order, not {first:g} and {last:g}."
            )
        return range(int(first), int(last) + 1)

    def row(self, what: str, count: int, surplus: bool = False) -> list[float]:
        """Read a row, which may wrap over several lines but must end with one.

        With `surplus`, a row on one line may be too long.
        """
        row: list[float] = []
        began = self.left[-1][0] if self.left else self.number
        while len(row) < count:
            found, word = self.numbers(f"the end of {what}")
            row += found
            self.widths.append(len(found))
            if word and (len(row) < count or word[0].isdigit()):
                raise self.fault(f"{word!r} in {what} is not a number. Start comments with #.")
        if len(row) > count and _DECIMAL_COMMA.search(self.line):
            raise self.fault("write decimals with points, not commas, and thousands with no mark.")
        if len(row) > count and not (surplus and began == self.number):
            raise self.fault(
                f"{what}, from line {began}, does not have the {count} values that the header "
                "calls for. Correct the row, or the header's ages."
            )
        return row

    def blanked(self, values: np.ndarray) -> np.ndarray:
        """Put NaN for negative values, and for the numbers that are codes."""
        codes = [float(re.sub("[dD]", "e", x)) for x in self.codes if _NUMBER.fullmatch(x)]
        coded = np.isin(values, codes)
        doubtful = values[coded & (values > 0) & (values < np.nanmax(values[~coded], initial=0))]
        if len(doubtful):
            warn(
                f"{self.path}: {doubtful[0]:g} is within the range of the file's other values, "
                f"and was read as missing in {len(doubtful)} cells. Check that none is real."
            )
        return np.where(coded | (values < 0), np.nan, values)


def _frame(values: np.ndarray, years: range, ages: range) -> pd.DataFrame:
    full = np.broadcast_to(values, (len(years), len(ages))).copy()
    return pd.DataFrame(full, pd.Index(years, name="year"), pd.Index(ages, name="age"))


def _table_header(lines: _Lines) -> tuple[Header, range, range]:
    codes = lines.header("the sex and file codes", 1)
    years, ages = lines.span("year", 0, 3000), lines.span("age", 0, 300)
    layout = lines.header("the layout code", 1)[0]
    if layout not in LAYOUTS:
        known = listing(f"{code} ({meaning})" for code, meaning in LAYOUTS.items())
        raise lines.fault(f"the layout code {layout:g} is not one of {known}.")
    code = int(codes[1]) if len(codes) > 1 and codes[1].is_integer() else 0
    return Header("table", lines.title, code, int(layout)), years, ages


def parse_table(
    path: str | os.PathLike[str], raw: bytes | None = None, missing_codes: MissingCodes = None
) -> AgeTable:
    """Read one file of layout 1, 2, 3 or 5, with what its header says."""
    lines = _Lines(path, raw, missing_codes)
    header, years, ages = _table_header(lines)
    wrap = 0
    if header.layout == 1:
        values = np.array([lines.row(f"the row for {year}", len(ages)) for year in years])
        if len(widths := set(lines.widths) - {0}) == 1:
            wrap = widths.pop() % len(ages)
    elif header.layout == 5:
        values = np.array(lines.row("the column of years", len(years)))[:, None]
    else:
        values = np.array(lines.row("the row of values", len(ages) if header.layout == 2 else 1))
    while lines.left:
        if lines.numbers("")[0]:
            raise lines.fault(
                "there are more values than the header calls for. Correct its years or layout "
                "code, or remove them."
            )
    return AgeTable(_frame(lines.blanked(values), years, ages), header, wrap, tuple(lines.notes))


def read_table(
    path: str | os.PathLike[str], raw: bytes | None = None, missing_codes: MissingCodes = None
) -> pd.DataFrame:
    """Read one file of layout 1, 2, 3 or 5 as years by ages. Negative values are missing (NaN)."""
    return parse_table(path, raw, missing_codes).values


def _survey_header(lines: _Lines) -> tuple[range, float, range]:
    years = lines.span("year", 0, 3000)
    _, _, start, end, *extra = lines.header("two codes, then the survey's start and end", 4)
    if extra:
        raise lines.fault("expected four numbers. Write decimals with points, not commas.")
    if not 0 <= start <= end <= 1:
        raise lines.fault("a survey's start and end must be fractions of a year, in order.")
    ages = lines.span("age", -1, 300)
    if ages[0] < 0 and len(ages) > 1:
        raise lines.fault("a biomass index has the ages -1 -1; others start at 0 or more.")
    return years, (start + end) / 2, ages


def _survey_rows(
    lines: _Lines, name: str, years: range, count: int
) -> tuple[Float[np.ndarray, "years count"], list[str]]:
    """Read a survey's rows without any surplus columns, and say what was left out."""
    rows, places = [], []
    for year in years:
        rows.append(lines.row(f"{name}'s row for {year}", count, surplus=True))
        places.append(lines.number)
    long = [i for i, row in enumerate(rows) if len(row) > count]
    if not long:
        return np.array(rows), []
    # Unused ages fill whole columns, or a run of years. Anything else is a slip within a row.
    run = long[-1] - long[0] + 1 == len(long) >= min(3, len(rows))
    if not run or len({len(rows[i]) for i in long}) > 1:
        lines.number = places[max(long, key=lambda i: len(rows[i]))]
        raise lines.fault(
            f"this row of {name} has more than the {count} values that the header calls for, and "
            "the others are not like it. Correct the row, or the header's ages."
        )
    if [row[0] for row in rows] == list(years):
        lines.number = places[0]
        raise lines.fault(f"{name}'s rows begin with the year, not the effort. Remove that column.")
    doubt = (
        f"{lines.path}: {name} has rows of {len(rows[long[0]]) - 1} values after the effort, but "
        f"its header calls for {count - 1}. The rest were left out, as SAM leaves them; to use "
        "them, raise the header's last age."
    )
    return np.array([row[:count] for row in rows]), [doubt]


def parse_surveys(
    path: str | os.PathLike[str], raw: bytes | None = None, missing_codes: MissingCodes = None
) -> tuple[dict[str, Survey], list[str]]:
    """Read a tuning file's surveys, and give notes on the file as a whole."""
    lines = _Lines(path, raw, missing_codes)
    # This count is often wrong, so the file's end decides.
    stated = lines.header("the number of surveys plus 100", 1)[0] - 100
    surveys: dict[str, Survey] = {}
    while lines.left:
        name = " ".join(lines.text("a survey's name").strip(", \t").split())
        if all(map(_NUMBER.fullmatch, name.replace(",", " ").split())) and surveys and " " in name:
            raise lines.fault("the survey above has more rows than years. Correct its header.")
        years, timing, ages = _survey_header(lines)
        rows, doubts = _survey_rows(lines, name, years, len(ages) + 1)
        effort, found = lines.blanked(rows[:, :1]), lines.blanked(rows[:, 1:])
        notes = []
        if len(idle := np.array(years)[~(effort[:, 0] > 0) & (found > 0).any(1)]):
            notes.append(f"{name} has no effort in {listing(idle)}, so is left out then.")
        index = _frame(found / np.where(effort > 0, effort, np.nan), years, ages)
        add_survey(surveys, name, Survey(index, timing, tuple(notes), tuple(doubts)))
    if surveys and 0 < stated < 100 and stated != len(surveys):
        lines.notes.append(
            f"{lines.path.name} announces {stated:g} surveys, but holds {len(surveys)}."
        )
    return surveys, lines.notes


def add_survey(surveys: dict[str, Survey], name: str, survey: Survey) -> None:
    """Add a survey, and number its name if another has it."""
    label, count = name, 1
    while label in surveys:
        if surveys[label].index.equals(survey.index):
            doubt = f"The survey {name} is given twice, so it counts double. Leave one out."
            survey = survey._replace(doubts=(*survey.doubts, doubt))
        count += 1
        label = f"{name} ({count})"
    if count > 1:
        note = f"Several surveys are named {name}, so number {count} is called {label}."
        survey = survey._replace(notes=(*survey.notes, note))
    surveys[label] = survey


def read_surveys(
    path: str | os.PathLike[str], raw: bytes | None = None, missing_codes: MissingCodes = None
) -> dict[str, Survey]:
    """Read a tuning file. Each row is divided by its effort, and negative values are missing."""
    surveys, _ = parse_surveys(path, raw, missing_codes)
    for survey in surveys.values():
        for doubt in survey.doubts:
            warn(doubt)
    return surveys


def peek(path: Path) -> Header | None:
    """Tell from its first lines what kind of Lowestoft file this is, if any."""
    try:
        with path.open("rb") as stream:
            lines = _Lines(path, stream.read(_HEAD_BYTES))
    except (OSError, DataError):
        return None
    body = list(lines.left)
    with contextlib.suppress(DataError):
        return _table_header(lines)[0]
    lines.left = body
    with contextlib.suppress(DataError):
        first = lines.header("", 1)[0]
        rest = [line for _, line in reversed(lines.left)]
        if first > 100:
            # A faulty timing or age is for the parser to report, so the years are enough here.
            lines.text("")
            lines.span("year", 0, 3000)
            return Header("surveys", lines.title)
        with contextlib.suppress(DataError):
            lines.text("")
            _survey_header(lines)
            return Header("surveys", lines.title)
        names = (re.split(r"[\\/]", line.strip("\"', \t"))[-1].lower() for line in rest)
        return Header("index", lines.title, listed=tuple(names))
    return None
