"""Reading a stock from the Lowestoft (VPA suite) files that ICES assessments use."""

import dataclasses
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.labels import MissingCodes, as_codes
from jaxcc.errors import DataError, listing, warn
from jaxcc.io.lowestoft_file import (
    ATTRIBUTE_NOTE,
    LAYOUTS,
    AgeTable,
    Survey,
    add_survey,
    parse_surveys,
    parse_table,
    read_surveys,
    read_table,
)
from jaxcc.io.lowestoft_folder import BY_CODE, ROLES, Named, find_files, only_standard, setting

# Programs that wrap rows fit at least so many values on a line.
_FULL_LINE = 7
# Files that are often made by copying one another.
_KIN = ({"cn", "dn"}, {"cw", "sw", "dw"}, {"pf", "pm"})
_MATURE = 0.1
Tables = dict[str, pd.DataFrame]


def span(labels: pd.Index) -> str:
    """Write years or ages as a range."""
    return f"{labels[0]}-{labels[-1]}" if len(labels) > 1 else str(labels[0])


def check_layout(key: str, file: AgeTable, path: Path, wrapped_rows: bool) -> None:
    """Refuse catches that are not by year and age, and lines that may be rows of fewer ages."""
    years, ages = file.values.shape
    if key == "cn" and file.header.layout != 1:
        raise DataError(
            f"{path} has layout {file.header.layout} ({LAYOUTS[file.header.layout]}), so it "
            f"cannot hold catch numbers by year and age. Name the file that does, with "
            f"{setting(key, 'NAME')}."
        )
    if 0 < file.wrap < _FULL_LINE and not wrapped_rows:
        raise DataError(
            f"{path} has {years * ages // file.wrap} lines of {file.wrap} values, but its header "
            f"calls for {years} rows of {ages}. Correct the header, or if each row does run over "
            "several lines, put wrapped_rows = true in a TOML model file."
        )


def check_codes(
    files: Mapping[str, AgeTable], paths: Mapping[str, Path], trusted: Collection[str]
) -> None:
    """Refuse a file whose type code contradicts its use, if something else does too.

    A code alone proves little: SAM writes 2 in every file, and headers are copied by hand.
    """
    codes = [file.header.code for file in files.values()]
    claims = {
        key: BY_CODE[file.header.code]
        for key, file in files.items()
        if file.header.code in BY_CODE and codes.count(file.header.code) < 3
    }
    for key, claim in claims.items():
        file, other = files[key], files.get(claim)
        if claim == key or key in trusted or not file.values.any().any():
            continue
        same = other is not None and other.values.equals(file.values)
        swapped = claims.get(claim) == key and not same
        says = {k: re.search(ROLES[k].title, file.header.title, re.I) for k in (key, claim)}
        kin = any({key, claim} <= group for group in _KIN)
        if (says[key] and not says[claim]) or (not swapped and (kin or says[key])):
            continue
        problem = (
            f"{paths[key]} is used for the {ROLES[key].meaning}, but its type code "
            f"{file.header.code} means {ROLES[claim].meaning}."
        )
        remedy = f"or confirm it with {setting(key, paths[key].name)}."
        if swapped:
            raise DataError(f"{problem} Swap its name with {paths[claim].name}'s, {remedy}")
        if key == "cn" or same or says[claim]:
            raise DataError(f"{problem} Replace the file, {remedy}")
        warn(f"{problem} Check the file, {remedy}")


def check_years(table: pd.DataFrame, years: pd.Index, path: Path, catch: Path) -> None:
    """Refuse a table that lacks some of the catch's years."""
    if len(years) and (table.index[0] > years[0] or table.index[-1] < years[-1]):
        raise DataError(
            f"{path} has years {span(table.index)}, but {catch.name} has {span(years)}. "
            "Every file must cover the years of the catch."
        )


def check_values(key: str, table: pd.DataFrame, path: Path) -> None:
    """Refuse a missing or impossible value."""
    most = 1 if key in ("mo", "pf", "pm") else np.inf
    if len(bad := np.argwhere(~(table.to_numpy() <= most))):
        year, age = table.index[bad[0, 0]], table.columns[bad[0, 1]]
        limits = "from 0 to 1" if most == 1 else "of 0 or more"
        raise DataError(
            f"{path}, year {year}, age {age}: {ROLES[key].meaning} needs a value {limits}."
        )


def _cells(marked: pd.DataFrame) -> str:
    ages, years = marked.columns[marked.any()], marked.index[marked.any(axis=1)]
    return f"at age {listing(ages)} in {listing(years, 4)}"


def check_weights(tables: Mapping[str, pd.DataFrame], paths: Mapping[str, Path]) -> list[str]:
    """Warn of mature fish that weigh nothing, and return notes on other weights of 0."""
    years, notes = tables["cn"].index, []
    light, mature = tables["sw"].loc[years] == 0, tables["mo"].loc[years]
    if (lost := light & (mature >= _MATURE)).any().any():
        first = int(lost.columns[lost.any()][0])
        sparse = lost.loc[:, first:].any().all() and first - int(lost.columns[0]) > 2
        warn(
            f"{paths['sw']} has weights of 0 {_cells(lost)}, so those mature fish add nothing to "
            "the spawning biomass. Give their weights"
            + (
                f", or pool them with plus_age = {first - 1} in a TOML model file."
                if sparse
                else "."
            )
        )
    elif (lost := light & (mature > 0)).any().any():
        notes.append(f"{paths['sw'].name} has weights of 0 {_cells(lost)}, where few are mature.")
    if (lost := (tables["cw"].loc[years] == 0) & (tables["cn"] > 0)).any().any():
        notes.append(f"The catch {_cells(lost)} has a weight of 0, so adds nothing to the yield.")
    return notes


def stock_ages(
    tables: Tables,
    surveys: Iterable[Survey],
    paths: Mapping[str, Path],
    plus_age: int | None,
    keep_padding: bool,
) -> pd.Index:
    """Choose the ages to model: the catch's, unless its oldest are empty or surveys see younger."""
    catch = tables["cn"]
    first, last = int(catch.columns[0]), int(catch.columns[-1])
    caught = catch.columns[(catch > 0).any()].to_numpy()
    padded = len(caught) > 0 and first + 2 <= caught[-1] < last
    if plus_age is not None and not first + 2 <= plus_age <= last:
        raise DataError(
            f"The setting plus_age = {plus_age} does not suit {paths['cn'].name}, which has ages "
            f"{span(catch.columns)}. Give one of them that leaves at least 3 ages."
        )
    oldest = plus_age or (int(caught[-1]) if padded and not keep_padding else last)
    shared = min(int(table.columns[-1]) for table in tables.values())
    for key, table in tables.items():
        ages: pd.Index = table.columns
        unsettled = plus_age is None and ages[-1] not in (last, oldest)
        if ages[0] > first or ages[-1] < oldest or unsettled:
            pool = f", or pool the oldest with plus_age = {shared} in a TOML model file"
            raise DataError(
                f"{paths[key]} has ages {span(ages)}, but {paths['cn'].name} has "
                f"{span(catch.columns)}. Give every file the same ages"
                f"{pool if ages[0] <= first <= shared - 2 else ''}."
            )
    if padded and plus_age is None:
        warn(
            f"{paths['cn']} has no catch beyond age {caught[-1]}, so age {oldest} is the plus "
            f"group. If {caught[-1]} is right, say so with plus_age = {caught[-1]} in a TOML model "
            "file."
        )
    known = max(int(tables[key].columns[0]) for key in ("sw", "mo", "nm"))
    seen = min([first, *(int(survey.index.columns[0]) for survey in surveys if survey.by_age)])
    return pd.RangeIndex(max(known, seen), oldest + 1, name="age")


def _summed(table: pd.DataFrame, plus_age: int) -> tuple[pd.DataFrame, str]:
    """Sum the oldest ages, and say in which years a missing one left the sum unknown."""
    older = table.loc[:, plus_age:].dropna(axis=1, how="all")
    pooled = table.loc[:, :plus_age].copy()
    pooled[plus_age] = older.sum(axis=1, skipna=False, min_count=1)
    lost = table.index[pooled[plus_age].isna() & (older > 0).any(axis=1)]
    return pooled, f" In {listing(lost, 4)} one is missing, so the sum is." if len(lost) else ""


def weighted_mean(
    values: Iterable[pd.DataFrame | pd.Series], counts: Iterable[pd.DataFrame | pd.Series]
) -> np.ndarray:
    """Average over parts by their numbers of fish. Where there are none, take the first part."""
    x, n = np.array(list(values), float), np.nan_to_num(np.array(list(counts), float))
    total = n.sum(0)
    mean = np.where(n > 0, x * n, 0).sum(0) / np.where(total > 0, total, 1)
    # Rounding must not lift a proportion above 1.
    return np.where(total > 0, np.minimum(mean, np.where(n > 0, x, 0).max(0)), x[0])


def fit_tables(tables: Tables, ages: pd.Index, notes: list[str]) -> Tables:
    """Give every table the stock's ages, pooling the oldest."""
    catch, plus_age = tables["cn"], int(ages[-1])
    found = {}
    for key, table in tables.items():
        older = table.loc[:, plus_age:].columns.intersection(catch.columns)
        found[key] = table.reindex(columns=ages, method="bfill")
        if len(older) > 1 and key != "cn":
            counts = catch.reindex(table.index, method="nearest")
            found[key][plus_age] = weighted_mean(
                (table[age] for age in older), (counts[age] for age in older)
            )
    if int(catch.columns[-1]) > plus_age:
        notes.append(
            f"Ages {plus_age}-{catch.columns[-1]} were pooled: catches by their sum, and the other "
            "tables by their mean, weighted by catch numbers."
        )
        catch, gaps = _summed(catch, plus_age)
        notes[-1] += gaps
    found["cn"] = catch.reindex(columns=ages, fill_value=0.0)
    if ages[0] < catch.columns[0]:
        notes.append(f"The stock starts at age {ages[0]}, which a survey counts before any catch.")
    if any(
        t.columns[0] < ages[0] or t.columns[-1] > tables["cn"].columns[-1] for t in tables.values()
    ):
        notes.append(f"Some files have ages that the catch lacks; only {span(ages)} are used.")
    return found


def fit_survey(name: str, survey: Survey, years: range, ages: pd.Index) -> Survey:
    """Pool a survey's ages beyond the plus group, and drop what lies outside the stock."""
    index, notes, doubts = survey.index, list(survey.notes), list(survey.doubts)
    if len(early := index.index[index.index < years[0]]):
        notes.append(f"{name} is left out in {span(early)}, before the first catch.")
    if len(late := index.index[(index.index > years[-1]) & (index > 0).any(axis=1)]):
        doubts.append(
            f"{name} is left out in {span(late)}, over a year after the last catch. To use it, "
            "extend the stock weights, maturity and natural mortality."
        )
    inside = index.index.isin(years)
    index = index[inside] if inside.any() else index.reindex([years[0]])
    if survey.by_age and not index.columns.isin(ages).any():
        notes.append(f"{name} counts ages {span(index.columns)}, and the stock has {span(ages)}.")
        index = pd.DataFrame(np.nan, index.index, ages[:1])
    elif survey.by_age:
        if len(young := index.columns[index.columns < ages[0]]):
            notes.append(f"{name} is left out at age {span(young)}, below the stock's first.")
            index = index.drop(columns=young)
        if (last := index.columns[-1]) > ages[-1]:
            index, gaps = _summed(index, ages[-1])
            notes.append(f"{name}'s ages {ages[-1]}-{last} were summed as the plus group.{gaps}")
    return Survey(index, survey.timing, tuple(notes), tuple(doubts))


__all__ = ["Stock", "Survey", "read_lowestoft", "read_surveys", "read_table"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """A folder of Lowestoft files.

    Attributes:
        tables: "cn", "cw", "sw", "mo", "nm", "pf" and "pm", each as years by the stock's ages.
        surveys: each `Survey` by name.
        paths: the file behind each table.
        notes: what was assumed.
        folder: where the files were looked for.
        files: what to give as `files` to read the same ones again.
        attributes: the notes on what the files tell SAM in comments, such as weights.
    """

    tables: dict[str, pd.DataFrame]
    surveys: dict[str, Survey]
    paths: dict[str, Path]
    notes: tuple[str, ...]
    folder: Path = Path()
    files: Named = dataclasses.field(default_factory=dict)
    attributes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        years, ages = self.tables["cn"].axes
        return (
            f"Catches of ages {span(ages)} in {span(years)}; surveys: "
            f"{listing(self.surveys) or 'none'}"
        )


def _add_discards(tables: Tables, paths: Mapping[str, Path], notes: list[str]) -> None:
    """Turn the landings in "cn" and "cw" into the whole catch."""
    landed, discarded = tables["cn"], tables.pop("dn")
    if not (
        discarded.columns.isin(landed.columns).all() and discarded.index.isin(landed.index).all()
    ):
        raise DataError(
            f"{paths['dn']} has years or ages that {paths['cn'].name} lacks. Give both the same, "
            'or leave out the discards with files.dn = "" in a TOML model file.'
        )
    notes.append(f"The catch is the sum of {paths['cn'].name} and {paths['dn'].name}.")
    if discarded.shape != landed.shape:
        warn(
            f"{paths['dn']} has only ages {span(discarded.columns)} in {span(discarded.index)}, so "
            "discards are taken as 0 in the rest. If they are unknown, add them as -1."
        )
    discarded = discarded.reindex(landed.index, columns=landed.columns, fill_value=0.0)
    tables["cn"] = landed + discarded
    if lost := int((discarded.isna() & (landed > 0)).sum().sum()):
        warn(
            f"{paths['dn']} is missing in {lost} cells that have landings, so the catch is missing "
            "there too. Where there were no discards, write 0."
        )
    if "dw" not in tables:
        notes.append(f"Discards are given the weights in {paths['cw'].name}.")
        return
    weights = tables["cw"]
    like: dict[str, Any] = {"index": weights.index, "columns": weights.columns}
    mean = weighted_mean(
        (weights, tables.pop("dw").reindex(**like)),
        (landed.reindex(**like), discarded.reindex(**like)),
    )
    tables["cw"] = pd.DataFrame(mean, **like)
    notes.append(
        f"Its weights are the mean of {paths['cw'].name} and {paths['dw'].name}, by number."
    )


def _complete(tables: Tables, paths: Mapping[str, Path], notes: list[str]) -> None:
    """Check each table where it is needed, and fill the gaps that nothing depends on."""
    catch = tables["cn"]
    years = catch.index
    for key, table in tables.items():
        if key == "cn":
            continue
        check_years(
            table, years[(catch > 0).any(axis=1)] if key == "cw" else years, paths[key], paths["cn"]
        )
        table = table.reindex(table.index.union(years))
        needed = catch > 0 if key == "cw" else catch.notna() | True
        needed = needed.reindex(table.index, fill_value=False)
        if gaps := int((spare := table.isna() & ~needed).sum().sum()):
            near = table.ffill().bfill().ffill(axis=1).bfill(axis=1)
            table = table.mask(spare, near)
            notes.append(
                f"{paths[key].name} lacks values ({gaps}) where there is no catch either, so they "
                "repeat an earlier year's, or else a neighbour's."
            )
        check_values(key, table, paths[key])
        tables[key] = table


def read_lowestoft(
    folder: str | os.PathLike[str],
    missing_codes: MissingCodes = None,
    *,
    files: Named | None = None,
    plus_age: int | None = None,
    wrapped_rows: bool = False,
    format_1: bool = False,
) -> Stock:
    """Find a stock's files in a folder, read them, and check that they agree.

    Args:
        folder: where the files are.
        missing_codes: what the files write for a missing value, besides NA and negative numbers.
        files: the names of any files, as in {"mo": "ogive.txt"}, or "" for none.
        plus_age: pool this age with all older ones. Default: the oldest that was caught.
        wrapped_rows: accept rows that run over several short lines of one length.
        format_1: use only the files and ages that a model file of format 1 meant.
    """
    folder, given, codes = Path(folder), dict(files or {}), as_codes(missing_codes)
    if format_1:
        given = only_standard(folder, given)
    found, notes = find_files(folder, given)
    if codes:
        notes.append(f"{listing(codes)} in the files stood for a missing value.")
    paths = {key: some[0] for key, some in found.items() if some and key != "survey"}
    # A maturity or a weight of 0 is real, even where a catch of 0 is not.
    others = [code for code in codes if code != "0"]
    parsed = {
        k: parse_table(path, None, codes if k == "cn" else others) for k, path in paths.items()
    }
    for key, file in parsed.items():
        check_layout(key, file, paths[key], wrapped_rows)
        notes += file.notes
    check_codes(parsed, paths, paths if format_1 else given)
    tables = {key: file.values for key, file in parsed.items()}
    if "dn" in tables:
        _add_discards(tables, paths, notes)

    surveys: dict[str, Survey] = {}
    for number, path in enumerate(found["survey"], 1):
        paths["survey" if number == 1 else f"survey {number}"] = path
        more, remarks = parse_surveys(path, None, codes)
        notes += remarks
        for name, survey in more.items():
            add_survey(surveys, name, survey)

    ages = stock_ages(tables, surveys.values(), paths, plus_age, keep_padding=format_1)
    tables = fit_tables(tables, ages, notes)
    _complete(tables, paths, notes)
    notes += check_weights(tables, paths)
    for key in ("pf", "pm"):
        if key not in tables:
            tables[key] = pd.DataFrame(0.0, tables["mo"].index, ages)
            notes.append(f"There is no {key}.dat, so there is taken to be no {ROLES[key].meaning}.")
    catch_years = tables["cn"].index
    last = max(catch_years[-1] + 1, min(tables[key].index[-1] for key in ("sw", "mo", "nm")))
    years = range(catch_years[0], last + 1)
    surveys = {name: fit_survey(name, survey, years, ages) for name, survey in surveys.items()}
    names: dict[str, Any] = {key: some[0].name for key, some in found.items() if some}
    named = {key: (names | given)[key] for key in ROLES if key in names or key in given}
    attributes = tuple(note for note in notes if ATTRIBUTE_NOTE in note)
    return Stock(tables, surveys, paths, tuple(notes), folder, named, attributes)
