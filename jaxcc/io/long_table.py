"""Reading observed and expected compositions from a table with a row for each year and bin."""

import dataclasses
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.cleaning import blank_codes, is_summary
from jaxcc.data.labels import MissingCodes, headed, role_of
from jaxcc.data.sets import POOLED, CompositionSet, CompositionSets, check_size
from jaxcc.data.table import Table
from jaxcc.errors import listing
from jaxcc.messages import routine, spelled

_UNSEXED = ("", "u", "unsexed", "unknown", "combined", "pooled", POOLED)
# The roles that are looked for, and what a reading calls them.
_ROLES = {
    role: role for role in ("year", "observed", "expected", "dataset", "kind", "sex", "season")
}
_ROLES |= {"size": "sample size", "gear": "fleet"}


def _one_spelling(words: np.ndarray, notes: list[str]) -> np.ndarray:
    """Write labels that differ only in case, width or a final stop as most of their rows do."""
    first: dict[str, str] = {}
    spelling = {
        word: first.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip(". "), word)
        for word in map(str, pd.Series(words).value_counts().index)
    }
    notes += [f"{old!r} was read as {new!r}." for old, new in spelling.items() if old != new]
    return np.array([spelling[word] for word in words], object)


def _assemble(rows: pd.DataFrame, name: str, kind: str, source: str) -> CompositionSet:
    """Build one set from rows of `year`, `sex`, `bin`, `observed`, `expected`, `n` and `line`."""
    year, years = pd.factorize(rows["year"])
    order = sorted(dict.fromkeys(rows["sex"]), key=lambda sex: sex != POOLED)
    keys = np.c_[rows["sex"].map(order.index).to_numpy(float), rows["bin"].to_numpy(float)]
    bins, column = np.unique(keys, axis=0, return_inverse=True)
    check_size(f"{source}, {name}", len(years), len(bins))
    cell, shape = (year, column.ravel()), (len(years), len(bins))
    observed, expected, mask = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    observed[cell], expected[cell], mask[cell] = rows["observed"], rows["expected"], True
    sizes = rows["n"].to_numpy(float)
    n = sizes[np.unique(year, return_index=True)[1]]
    found = CompositionSet.from_arrays(
        observed, expected, n, bins=bins[:, 1], years=list(years), mask=mask, name=name, kind=kind,
        sexes=[order[int(i)] for i in bins[:, 0]],
    )  # fmt: skip
    values = rows[["observed", "expected", "n"]].to_numpy(float)
    for bad, cause in (
        (
            ~(np.isfinite(values) & (values >= 0)).all(1),
            "observed, expected and n must each be a number of zero or more. Correct the row.",
        ),
        (
            rows.duplicated(["year", "sex", "bin"]).to_numpy(),
            f"this year and {kind} appear twice. Tell the rows apart in a fleet or sex column, "
            "or select some with where.",
        ),
        (sizes != n[year], "n differs within the year. Give its whole sample size on every row."),
    ):
        if bad.any():
            problem = f"{source}, line {rows['line'].to_numpy()[bad][0]}: {cause}"
            return dataclasses.replace(found, problem=problem)
    if not mask.all():
        note = f"{(~mask).sum():,} cells have no row. They were left out, not taken as zeros."
        return dataclasses.replace(found, notes=(*found.notes, note))
    return found


def _columns(table: Table, bin_column: str | None, sized: bool) -> dict[str, str]:
    columns = table.frame.columns
    found = {role: some[0] for role in _ROLES if (some := headed(columns, role))}
    for column in headed(columns, "sample")[:1]:
        found.setdefault("year", column)
    bins = (
        headed(columns, "age", "length", "bin")
        if bin_column is None
        else [table.column(bin_column)]
    )
    table.only(bins, "bins", "bin_column")
    absent = [role for role in ("year", "observed", "expected") if role not in found]
    if absent or not bins:
        raise table.error(
            f"there is no column headed {listing(absent or ['age or length'])}, only "
            f"{listing(columns)}. It needs year, age or length, observed, expected and n."
        )
    if "size" not in found and not sized:
        raise table.error(
            "there is no column headed n, and sample sizes are not guessed from the sums. Add "
            f"the column, or give one for all years as {spelled('sample_size')}."
        )
    return {**found, "bin": bins[0]}


def _structures(rows: pd.DataFrame) -> np.ndarray:
    """Name each row's sex structure: "joint", or its own sex where that is a whole composition."""
    sample = [rows["set"], rows["year"]]
    by_sex = rows.groupby([*sample, rows["sex"]])["expected"].transform("sum")
    overall = rows.groupby(sample)["expected"].transform("sum")

    def near(totals: pd.Series, whole: float) -> pd.Series:
        return (totals / whole - 1).abs() < 0.02

    joint = near(overall, 1) | near(overall, 100)
    alone = ~joint & (near(by_sex, 1) | near(by_sex, 100).groupby(sample).transform("all"))
    rest = rows.groupby([*sample, alone])
    alone |= (~joint & (rest["n"].transform("nunique") > 1)) | (
        rest["sex"].transform("nunique") == 1
    )
    return np.where(alone, rows["sex"].replace(POOLED, "unsexed"), "joint")


def sets_from_table(
    table: Table,
    *,
    where: Mapping[str, Any] | None = None,
    bin_column: str | None = None,
    sample_size: float | None = None,
    missing_codes: MissingCodes = None,
) -> CompositionSets:
    """Return one data set for each fleet and sex structure of a long table."""
    table.check()
    table.word = "line"
    roles, notes = _columns(table, bin_column, sample_size is not None), table.notes
    table.select(where or {})
    kind = role_of(roles["bin"]) if role_of(roles["bin"]) in ("age", "length") else "bin"
    values = [roles["observed"], roles["expected"]]
    blank_codes(table, missing_codes, [roles["bin"]], values)
    for column in (roles["year"], roles["bin"]):
        table.drop(is_summary(table, column), "are totals or means")
    table.drop(
        table.blank(values[0]) & table.blank(values[1]), "have no observed or expected value"
    )
    if missing_codes is not None:
        table.drop(table.blank(roles["bin"]), f"have no {kind}")

    def words(role: str, optional: bool = False) -> np.ndarray:
        (codes, texts), blank = table.labels(roles[role]), table.blank(roles[role])
        if blank.any() and not optional:
            raise table.error(f"the {roles[role].lower()} is blank. Fill it in.", blank.argmax())
        return np.where(blank, "", texts[codes])

    words("bin")  # a blank has its own remedy
    codes, bins = table.bins(roles["bin"], "age or length")
    parts = [words("dataset")] if "dataset" in roles else []
    parts += ["fleet " + _one_spelling(words("gear"), notes)] if "gear" in roles else []
    if "kind" in roles and len(set(kinds := _one_spelling(words("kind", True), notes))) > 1:
        parts.append(kinds)  # or ages and lengths would join in one composition
    rows = pd.DataFrame({
        "set": [" ".join(names) for names in zip(*parts, strict=True)] if parts else kind,
        "year": words("year") + (" season " + words("season") if "season" in roles else ""),
        "sex": _one_spelling(words("sex", True), notes) if "sex" in roles else "",
        "bin": np.array([item.start for item in bins])[codes],
        **{key: table.numbers(roles[key]) for key in ("observed", "expected")},
        "n": table.numbers(roles["size"]) if sample_size is None else sample_size,
        "line": table.lines,
        "structure": "",
    })  # fmt: skip
    table.roles |= {column: _ROLES.get(role, kind) for role, column in roles.items()}
    if sample_size is not None:
        notes.append(routine(f"Every year was given the sample size {sample_size:g}."))
    if "sex" in roles:
        rows["sex"] = rows["sex"].mask(rows["sex"].str.lower().isin(_UNSEXED), POOLED)
        rows["structure"] = _structures(rows)
        rows["sex"] = rows["sex"].mask(rows["structure"] == "unsexed", "")
        if (rows["structure"] == "joint").any():
            notes.append("Sexes that share a total and a sample size were read as one composition.")
    several, sets = rows.groupby("set")["structure"].nunique() > 1, []
    for (name, structure), part in rows.groupby(["set", "structure"], sort=False):
        full = f"{name} {structure}" if several[str(name)] else str(name)
        sets.append(_assemble(part, full, kind, table.source))
    reading = table.reading(f"{len(sets)} data set{'s' * (len(sets) > 1)}")
    return CompositionSets(sets, (*reading.notes[1:], reading.notes[0]), reading)
