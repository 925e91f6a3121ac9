"""Reading observed and expected compositions from a table with a row for each year and bin."""

import dataclasses
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.columns import find_column, is_bin_header, simple
from jaxcc.data.frames import matching
from jaxcc.data.labels import is_missing, label, parse_bin, parse_numbers
from jaxcc.data.sets import POOLED, CompositionSet, CompositionSets, check_size
from jaxcc.errors import DataError, listing

_HEADERS = {
    "year": ("year", "yr", "sample"),
    "observed": ("observed", "obs"),
    "expected": ("expected", "exp", "predicted", "pred", "fitted"),
    "n": ("n", "samplesize", "nsamp", "nsampadj", "ess", "neff"),
    "dataset": ("dataset",),
    "fleet": ("fleet", "survey", "gear"),
    "kind": ("kind", "type"),
    "sex": ("sex", "gender"),
    "season": ("season", "seas", "quarter"),
}
_UNSEXED = ("", "u", "unsexed", "unknown", "combined", "pooled", POOLED)


def _one_spelling(words: np.ndarray, notes: list[str]) -> np.ndarray:
    """Write labels that differ only in case, width or a final stop as most of their rows do."""
    first: dict[str, str] = {}
    spelling = {
        word: first.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip(". "), word)
        for word in map(str, pd.Series(words).value_counts().index)
    }
    notes += [f"{old!r} was read as {new!r}." for old, new in spelling.items() if old != new]
    return np.array([spelling[word] for word in words], object)


def assemble(rows: pd.DataFrame, name: str, kind: str, source: str) -> CompositionSet:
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


def _columns(
    frame: pd.DataFrame, source: str, bin_column: str | None, sized: bool
) -> dict[str, str]:
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"{source}: two columns are headed {twice!r}. Rename one.")
    headers = {simple(column): column for column in frame.columns}
    found = {
        role: headers[name]
        for role, names in _HEADERS.items()
        for name in reversed(names)
        if name in headers
    }
    bins = [column for column in frame.columns if is_bin_header(column) or simple(column) == "bin"]
    bins = bins if bin_column is None else [find_column(frame, bin_column)]
    if len(bins) > 1:
        raise DataError(
            f"{source}: any of {listing(bins)} could hold the bins: name one as bin_column."
        )
    absent = [role for role in ("year", "observed", "expected") if role not in found]
    if absent or not bins:
        raise DataError(
            f"{source} has no column headed {listing(absent or ['age or length'])}; it has "
            f"{listing(frame.columns)}. It needs year, age or length, observed, expected and n."
        )
    if "n" not in found and not sized:
        raise DataError(
            f"{source} has no column headed n, and sample sizes are not guessed from the sums. Add "
            "the column, or give one for all years as sample_size."
        )
    return {**found, "bin": bins[0]}


def _structures(rows: pd.DataFrame) -> np.ndarray:
    """Name each row's sex structure: "joint", or its own sex where that is a whole composition."""
    sample = [rows["set"], rows["year"]]
    by_sex = rows.groupby([*sample, rows["sex"]])["expected"].transform("sum")
    overall = rows.groupby(sample)["expected"].transform("sum")

    def near(totals: pd.Series, whole: float) -> pd.Series:
        return (totals / whole - 1).abs() < 0.02

    alone = near(by_sex, 1) | near(by_sex, 100).groupby(sample).transform("all")
    alone &= ~near(overall, 1) & ~near(overall, 100)
    rest = rows.groupby([*sample, alone])
    uneven = (rest["n"].transform("nunique") > 1) & ~near(overall, 1) & ~near(overall, 100)
    alone |= uneven | (rest["sex"].transform("nunique") == 1)
    return np.where(alone, rows["sex"].replace(POOLED, "unsexed"), "joint")


def sets_from_table(
    frame: pd.DataFrame,
    source: str,
    lines: np.ndarray,
    *,
    where: Mapping[str, Any] | None = None,
    bin_column: str | None = None,
    sample_size: float | None = None,
) -> CompositionSets:
    """Return one data set for each fleet and sex structure of a long table."""
    frame = frame.rename(columns=label)
    roles = _columns(frame, source, bin_column, sample_size is not None)
    if frame.empty:
        raise DataError(f"{source} has no rows under its header: add the data.")
    if where:
        chosen = matching(frame, where)
        frame, lines = frame[chosen], lines[chosen]
    notes: list[str] = []
    blanks = [parse_numbers(frame[roles[key]].to_numpy())[1] for key in ("observed", "expected")]
    if (absent := blanks[0] & blanks[1]).any() and not absent.all():  # as in a padded array
        notes.append(
            f"Rows with neither an observed nor an expected value were left out (line "
            f"{listing(lines[absent].tolist())})."
        )
        frame, lines = frame[~absent], lines[~absent]

    def words(role: str, blank: str | None = None) -> np.ndarray:
        code, values = pd.factorize(frame[roles[role]], use_na_sentinel=False)
        text = np.array(["" if is_missing(v) else label(v) for v in values], object)[code]
        if blank is None and (text == "").any():
            raise DataError(
                f"{source}, line {lines[text == ''][0]}: the {role} is blank. Fill it in."
            )
        return text

    text = words("bin")
    parsed = {word: parse_bin(word) for word in dict.fromkeys(text)}
    if wrong := [word for word, item in parsed.items() if item is None]:
        raise DataError(
            f"{source}, line {lines[text == wrong[0]][0]}: {wrong[0][:40]!r} is not an age or a "
            "length. Write a number of zero or more, or a plus group such as 10+."
        )
    header = simple(roles["bin"])
    kind = "length" if "len" in header else "age" if "age" in header else "bin"
    parts = [words("dataset")] if "dataset" in roles else []
    parts += ["fleet " + _one_spelling(words("fleet"), notes)] if "fleet" in roles else []
    if "kind" in roles and len(set(kinds := _one_spelling(words("kind", ""), notes))) > 1:
        parts.append(kinds)  # or ages and lengths would join in one composition
    starts = {word: item.start for word, item in parsed.items() if item is not None}
    rows = pd.DataFrame({
        "set": [" ".join(names) for names in zip(*parts, strict=True)] if parts else kind,
        "year": words("year") + (" season " + words("season") if "season" in roles else ""),
        "sex": _one_spelling(words("sex", ""), notes) if "sex" in roles else "",
        "bin": [starts[word] for word in text],
        **{key: parse_numbers(frame[roles[key]].to_numpy())[0] for key in ("observed", "expected")},
        "n": parse_numbers(frame[roles["n"]].to_numpy())[0] if sample_size is None else sample_size,
        "line": lines,
        "structure": "",
    })  # fmt: skip
    if sample_size is not None:
        notes.append(f"Every year was given the sample size {sample_size:g}.")
    if unused := [column for column in frame.columns if column not in roles.values() and column]:
        notes.append(f"These columns were not used: {listing(unused)}.")
    if "sex" in roles:
        rows["sex"] = rows["sex"].mask(rows["sex"].str.lower().isin(_UNSEXED), POOLED)
        rows["structure"] = _structures(rows)
        rows["sex"] = rows["sex"].mask(rows["structure"] == "unsexed", "")
        if (rows["structure"] == "joint").any():
            notes.append("Sexes that share a total and a sample size were read as one composition.")
    several, sets = rows.groupby("set")["structure"].nunique() > 1, []
    for (name, structure), part in rows.groupby(["set", "structure"], sort=False):
        full = f"{name} {structure}" if several[str(name)] else str(name)
        sets.append(assemble(part, full, kind, source))
    return CompositionSets(sets, notes)
