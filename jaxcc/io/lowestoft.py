"""Reading the Lowestoft (VPA suite) files that ICES assessments use."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcc.data.labels import as_codes
from jaxcc.errors import DataError, listing, warn
from jaxcc.io.text import decode

# What each file holds, and the name it has in the VPA suite.
FILES = {
    "cn": ("catch numbers", "canum"),
    "cw": ("catch weights", "weca"),
    "sw": ("stock weights", "west"),
    "mo": ("maturity", "matprop"),
    "nm": ("natural mortality", "natmor"),
    "pf": ("F before spawning", "fprop"),
    "pm": ("M before spawning", "mprop"),
    "survey": ("surveys", "fleet"),
}
_LAYOUTS = {1: "years by ages", 2: "one value per age", 3: "one value", 5: "one value per year"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
# In a name such as "Fleet #2", the # begins no comment.
_COMMENT = re.compile(r"(?<![A-Za-z] )(?<![A-Za-z])#.*|#(?!\d).*")
_MAX_BYTES = 20_000_000


class Survey(NamedTuple):
    """An index per unit effort, years by ages. The one "age" -1 marks an index of mature biomass.

    `timing` is the middle of the survey, as a fraction of the year. NaN is missing.
    """

    index: pd.DataFrame  # type: ignore[assignment]
    timing: float

    @property
    def by_age(self) -> bool:
        """Whether it counts fish at age, and is not an index of biomass."""
        return int(self.index.columns[0]) >= 0


class _Lines:
    """A file's lines after its title, without comments and blank lines."""

    def __init__(
        self, path: str | os.PathLike[str], raw: bytes | None = None, missing_codes: Any = None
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
        self.number = 1
        if self.left and not lines[0].partition("#")[0].strip():
            # The first line was blank or a comment, so the title may be the next.
            words = self.left[-1][1].replace(",", " ").split()
            if not _NUMBER.fullmatch(words[0]):
                self.left.pop()

    def fault(self, problem: str) -> DataError:
        return DataError(f"{self.path}, line {self.number}: {problem}")

    def text(self, what: str) -> str:
        if not self.left:
            raise self.fault(f"the file ends before {what}. Add it, or correct the header above.")
        self.number, line = self.left.pop()
        return line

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

    def row(self, what: str, count: int) -> list[float]:
        """Read a row, which may wrap over several lines but must end with one."""
        row: list[float] = []
        began = self.left[-1][0] if self.left else self.number
        while len(row) < count:
            found, word = self.numbers(f"the end of {what}")
            row += found
            if word and (len(row) < count or word[0].isdigit()):
                raise self.fault(f"{word!r} in {what} is not a number. Start comments with #.")
        if len(row) > count:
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


def read_table(
    path: str | os.PathLike[str], raw: bytes | None = None, missing_codes: Any = None
) -> pd.DataFrame:
    """Read one file of layout 1, 2, 3 or 5 as years by ages. Negative values are missing (NaN)."""
    lines = _Lines(path, raw, missing_codes)
    lines.header("the sex and file codes", 1)
    years, ages = lines.span("year", 0, 3000), lines.span("age", 0, 300)
    layout = lines.header("the layout code", 1)[0]
    if layout not in _LAYOUTS:
        known = listing(f"{code} ({meaning})" for code, meaning in _LAYOUTS.items())
        raise lines.fault(f"the layout code {layout:g} is not one of {known}.")
    if layout == 1:
        values = np.array([lines.row(f"the row for {year}", len(ages)) for year in years])
    elif layout == 5:
        values = np.array(lines.row("the column of years", len(years)))[:, None]
    else:
        values = np.array(lines.row("the row of values", len(ages) if layout == 2 else 1))
    while lines.left:
        if lines.numbers("")[0]:
            raise lines.fault(
                "there are more values than the header calls for. Correct its years or layout "
                "code, or remove them."
            )
    return _frame(lines.blanked(values), years, ages)


def read_surveys(
    path: str | os.PathLike[str], raw: bytes | None = None, missing_codes: Any = None
) -> dict[str, Survey]:
    """Read a tuning file. Each row is divided by its effort, and negative values are missing."""
    lines = _Lines(path, raw, missing_codes)
    lines.header("the number of surveys plus 100", 1)  # often wrong, so the file's end decides
    surveys: dict[str, Survey] = {}
    while lines.left:
        name = " ".join(lines.text("a survey's name").strip(", \t").split())
        if all(map(_NUMBER.fullmatch, name.replace(",", " ").split())) and surveys and " " in name:
            raise lines.fault("the survey above has more rows than years. Correct its header.")
        if name in surveys:
            raise lines.fault(f"two surveys are named {name!r}. Rename one.")
        years = lines.span("year", 0, 3000)
        _, _, start, end, *extra = lines.header("two codes, then the survey's start and end", 4)
        if extra:
            raise lines.fault("expected four numbers. Write decimals with points, not commas.")
        if not 0 <= start <= end <= 1:
            raise lines.fault("a survey's start and end must be fractions of a year, in order.")
        ages = lines.span("age", -1, 300)
        if ages[0] < 0 and len(ages) > 1:
            raise lines.fault("a biomass index has the ages -1 -1; others start at 0 or more.")
        rows = np.array([lines.row(f"{name}'s row for {year}", len(ages) + 1) for year in years])
        effort = lines.blanked(rows[:, :1])
        index = lines.blanked(rows[:, 1:]) / np.where(effort > 0, effort, np.nan)
        surveys[name] = Survey(_frame(index, years, ages), (start + end) / 2)
    return surveys


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """A folder of Lowestoft files.

    Attributes:
        tables: "cn", "cw", "sw", "mo", "nm", "pf" and "pm", each as years by ages.
        surveys: each `Survey` by name.
        paths: the file behind each table.
        notes: what was assumed.
    """

    tables: dict[str, pd.DataFrame]
    surveys: dict[str, Survey]
    paths: dict[str, Path]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        years, ages = self.tables["cn"].axes
        return (
            f"Catches of ages {_span(ages)} in {_span(years)}; surveys: "
            f"{listing(self.surveys) or 'none'}"
        )


def _span(labels: pd.Index) -> str:
    return f"{labels[0]}-{labels[-1]}"


def _find(folder: Path) -> dict[str, Path]:
    try:
        files = [p for p in sorted(folder.iterdir()) if p.suffix.lower() in (".dat", ".txt", "")]
    except OSError as error:
        raise DataError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    paths = {}
    for key, (meaning, alias) in FILES.items():
        found = [path for path in files if path.stem.lower() in (key, alias) and path.is_file()]
        if len(found) > 1:
            raise DataError(f"{folder} has {listing(p.name for p in found)}: keep only one.")
        if found:
            paths[key] = found[0]
        elif key not in ("pf", "pm", "survey"):
            raise DataError(f"{folder} has no {key}.dat, the file of {meaning}. Add it.")
    return paths


def _check_table(
    key: str, table: pd.DataFrame, catch: pd.DataFrame, paths: dict[str, Path]
) -> None:
    where, other = paths[key], paths["cn"].name
    if not table.columns.equals(catch.columns):
        raise DataError(
            f"{where} has ages {_span(table.columns)}, but {other} has {_span(catch.columns)}. "
            "Give every file the same ages."
        )
    if table.index[0] > catch.index[0] or table.index[-1] < catch.index[-1]:
        raise DataError(
            f"{where} has years {_span(table.index)}, but {other} has {_span(catch.index)}. "
            "Every file must cover the years of the catch."
        )
    most = 1 if key in ("mo", "pf", "pm") else np.inf
    if len(bad := np.argwhere(~(table.to_numpy() <= most))):
        year, age = table.index[bad[0, 0]], table.columns[bad[0, 1]]
        limits = "from 0 to 1" if most == 1 else "of 0 or more"
        raise DataError(f"{where}, year {year}, age {age}: {FILES[key][0]} needs a value {limits}.")


def read_lowestoft(folder: str | os.PathLike[str], missing_codes: Any = None) -> Stock:
    """Read cn, cw, sw, mo, nm, pf, pm and survey.dat from a folder, and check that they agree.

    `missing_codes` has what the files write for a missing value, besides NA and negative numbers.
    """
    paths, codes = _find(Path(folder)), as_codes(missing_codes)
    notes = [f"{listing(codes)} in the files stood for a missing value."] if codes else []
    # A maturity or a weight of 0 is real, even where a catch of 0 is not.
    others = [code for code in codes if code != "0"]
    tables = {
        key: read_table(path, None, codes if key == "cn" else others)
        for key, path in paths.items()
        if key != "survey"
    }
    catch = tables["cn"]
    for key, table in tables.items():
        if key != "cn":
            _check_table(key, table, catch, paths)
    for key in ("pf", "pm"):
        if key not in tables:
            tables[key] = pd.DataFrame(0.0, tables["mo"].index, catch.columns)
            notes.append(f"There is no {key}.dat, so there is taken to be no {FILES[key][0]}.")
    surveys = read_surveys(paths["survey"], None, codes) if "survey" in paths else {}
    if (
        surveys
        and 0 < (stated := _Lines(paths["survey"]).header("", 1)[0] - 100) < 100
        and stated != len(surveys)
    ):
        notes.append(
            f"{paths['survey'].name} announces {stated:g} surveys, but holds {len(surveys)}."
        )
    for name, survey in surveys.items():
        (years, ages), where = survey.index.axes, f"{paths['survey']}: {name} has"
        if survey.by_age and not ages.isin(catch.columns).all():
            raise DataError(
                f"{where} ages {_span(ages)}, but {paths['cn'].name} has {_span(catch.columns)}. "
                "Pool or remove the survey's other ages."
            )
        if years[0] < catch.index[0] or years[-1] > catch.index[-1] + 1:
            raise DataError(
                f"{where} years {_span(years)}, but {paths['cn'].name} has {_span(catch.index)}. "
                "A survey may run one year past the catch; remove its other years."
            )
    return Stock(tables, surveys, paths, tuple(notes))
