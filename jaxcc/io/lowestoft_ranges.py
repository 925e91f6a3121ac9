"""Bringing a stock's tables and surveys to the same ages and years."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, listing, warn
from jaxcc.io.lowestoft_checks import span
from jaxcc.io.lowestoft_file import Survey

Tables = dict[str, pd.DataFrame]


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
