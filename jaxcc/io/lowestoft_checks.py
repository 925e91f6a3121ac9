"""Checking that each of a stock's files holds what it is used for."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, listing, warn
from jaxcc.io.lowestoft_file import LAYOUTS, AgeTable
from jaxcc.io.lowestoft_folder import BY_CODE, ROLES, setting

# Programs that wrap rows fit at least so many values on a line.
_FULL_LINE = 7
# Files that are often made by copying one another.
_KIN = ({"cn", "dn"}, {"cw", "sw", "dw"}, {"pf", "pm"})
_MATURE = 0.1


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
