"""Reading a stock from the Lowestoft (VPA suite) files that ICES assessments use."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcc.data.labels import as_codes
from jaxcc.errors import DataError, listing, warn
from jaxcc.io import lowestoft_checks as checks
from jaxcc.io.lowestoft_checks import span
from jaxcc.io.lowestoft_file import (
    ATTRIBUTE_NOTE,
    Survey,
    add_survey,
    parse_surveys,
    parse_table,
    read_surveys,
    read_table,
)
from jaxcc.io.lowestoft_folder import ROLES, Named, find_files, only_standard
from jaxcc.io.lowestoft_ranges import Tables, fit_survey, fit_tables, stock_ages, weighted_mean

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
        checks.check_years(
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
        checks.check_values(key, table, paths[key])
        tables[key] = table


def read_lowestoft(
    folder: str | os.PathLike[str],
    missing_codes: Any = None,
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
        checks.check_layout(key, file, paths[key], wrapped_rows)
        notes += file.notes
    checks.check_codes(parsed, paths, paths if format_1 else given)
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
    notes += checks.check_weights(tables, paths)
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
