"""Reading Stock Synthesis's CompReport.sso, by column names, since they vary with the version."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.columns import simple
from jaxcc.data.frames import matching
from jaxcc.data.labels import label, parse_numbers
from jaxcc.data.sets import POOLED, CompositionSet, CompositionSets
from jaxcc.errors import DataError, listing
from jaxcc.io.long_table import assemble
from jaxcc.io.text import decode

_NEEDED = {
    "year": ("yr", "year"),
    "fleet": ("fleet",),
    "code": ("sexes", "picksex", "pickgender"),
    "kind": ("kind",),
    "part": ("part", "partition"),
    "sex": ("sex", "gender"),
    "bin": ("bin",),
    "observed": ("obs",),
    "expected": ("exp",),
    "n": ("nsampadj", "n", "nsamp"),
}
_OPTIONAL = {
    "season": ("seas", "season"),
    "month": ("month",),
    "area": ("area",),
    "repeat": ("repl", "rep"),
    "method": ("ageerr",),
    "low": ("lbinlo",),
    "high": ("lbinhi",),
    "used": ("used",),
}
_KINDS = {"AGE": "age", "LEN": "length", "SIZE": "size"}
_PARTS = {0: "whole", 1: "discarded", 2: "retained"}
_SEXES = {0: "unsexed", 1: "female", 2: "male", 3: "joint"}
_MARKER = re.compile(rb"(?:^|[\r\n])[ \t]*Composition_Database")


def is_comp_report(raw: bytes) -> bool:
    """Tell whether a file holds Stock Synthesis's table of compositions."""
    return _MARKER.search(raw.replace(b"\0", b"")) is not None  # UTF-16 has a null in each letter


def _table(lines: list[str], start: int, source: str, notes: list[str]) -> pd.DataFrame:
    """Return the rows that hold a bin, as text, without summary rows or the closing row."""
    header = [simple(word) for word in lines[start].split()] if start < len(lines) else []
    index = {
        role: header.index(name)
        for role, names in {**_NEEDED, **_OPTIONAL}.items()
        for name in reversed(names)
        if name in header
    }
    if absent := [" or ".join(names) for role, names in _NEEDED.items() if role not in index]:
        raise DataError(
            f"{source}, line {start + 1}: no column is headed {listing(absent)}. Run Stock "
            "Synthesis with its detailed reports on, and use the CompReport.sso as it was written."
        )
    rows, last = [], max(index[role] for role in _NEEDED)
    for number, line in enumerate(lines[start + 1 :], start + 2):
        if (cells := line.split()) and cells[0].startswith("End_comp_data"):
            break
        if len(cells) > last and cells[index["kind"]] != "-1":
            cells += [""] * (len(header) - len(cells))
            rows.append([number, *(cells[column] for column in index.values())])
    else:
        raise DataError(f"{source} stops before End_comp_data, so it is incomplete: copy it again.")
    frame = pd.DataFrame(rows, columns=["line", *index], dtype=object)
    frame = frame.assign(**{role: "" for role in _OPTIONAL if role not in index})
    skipped = frame["used"].isin(["skip", "no"]) | frame["year"].str.startswith("-")
    other = ~frame["kind"].isin(list(_KINDS)) & ~skipped
    if skipped.any():
        notes.append(
            f"{skipped.sum():,} rows that the assessment did not fit (skip) were left out."
        )
    if other.any():
        kinds = listing(frame["kind"][other].unique())
        notes.append(
            f"{other.sum():,} rows of kind {kinds} are not compositions, and were left out."
        )
    frame = frame[~skipped & ~other].copy()
    for role in ("fleet", "code", "part", "sex", "bin", "observed", "expected", "n", "low", "high"):
        values = parse_numbers(frame[role].to_numpy())[0]
        if role in ("fleet", "code", "part", "sex", "bin") and (bad := ~np.isfinite(values)).any():
            raise DataError(
                f"{source}, line {frame['line'][bad].iloc[0]}: the {role} is not a number. The "
                "file is damaged: write it again."
            )
        frame[role] = values
    return frame


def _numbers(line: str) -> list[float]:
    return [float(word) for word in line.split() if re.fullmatch(r"\d+\.?\d*", word)]


def _conditional(frame: pd.DataFrame, preamble: list[str]) -> pd.Series:
    """Tell which rows are ages within a part of the range of lengths."""
    ages = frame["kind"] == "AGE"
    ranges = [
        found for line in preamble if line.startswith("Length:") and (found := _numbers(line))
    ]
    low, high = frame["low"], frame["high"]
    if ranges:  # the population's lengths, then the data's
        whole = (low <= max(r[0] for r in ranges)) & (high >= min(r[-1] for r in ranges))
        whole |= (low == 1) & high.isin([len(r) for r in ranges])  # given as bin numbers
    else:
        whole = (low == low[ages].min()) & (high == high[ages].max()) & (high > low)
    return ages & ~(whole | (high <= 0) | high.isna())


def _pooled_bins(preamble: list[str], kind: str, fleet: int) -> int:
    """Return in how many of its first bins a fleet counts males with females."""
    word = {"age": "age_?data", "length": "sizedata"}.get(kind)
    pattern = rf"Combine_males_with_females_thru_{word}_bin:?([\d\s]*)"
    found = re.search(pattern, "\n".join(preamble), re.IGNORECASE)
    rows = [row for line in (found[1] if found else "").splitlines() if (row := _numbers(line))]
    return int(max((row[min(fleet, len(row)) - 1] for row in rows), default=0))


def _label_samples(rows: pd.DataFrame) -> np.ndarray:
    """Label each row's sample by its year, and by more where a year has several."""
    keys = rows[["year", "season", "month", "area", "repeat", "method"]].to_numpy()
    sex, bins = np.diff(rows["sex"].to_numpy()), np.diff(rows["bin"].to_numpy())
    new = np.r_[True, (keys[1:] != keys[:-1]).any(1) | (sex < 0) | ((sex == 0) & (bins <= 0))]
    names = rows["year"][new]
    if rows["season"].nunique() > 1:
        names = names + " season " + rows["season"][new]
    count = names.groupby(names).cumcount() + 1
    names = names.where(count == 1, names + " #" + count.astype(str))
    return names.to_numpy()[np.cumsum(new) - 1]


def _added_constant(rows: pd.DataFrame) -> float | None:
    """Recover the constant c from the value c / (1 + c bins) that every observed zero became."""
    samples = rows.groupby("year")["observed"]
    least, bins = samples.min().to_numpy(), samples.size().to_numpy()
    implied = least / np.maximum(1 - bins * least, 1e-9)
    guess = float(f"{implied.min():.2g}")
    floor = guess / (1 + guess * samples.transform("size").to_numpy())
    plausible = 0 < guess <= 0.01 and abs(implied.min() / guess - 1) < 2e-5
    return guess if plausible and (rows["expected"] >= floor * (1 - 2e-5)).all() else None


def _data_set(rows: pd.DataFrame, name: str, source: str, pooled: np.ndarray) -> CompositionSet:
    structure = rows["sexes"].iloc[0]
    rows = rows.assign(year=_label_samples(rows))
    sex, notes = np.full(len(rows), "" if structure == "unsexed" else structure, object), []
    if structure == "joint":
        male = rows["sex"] == 2
        both = (rows["bin"].isin(pooled) & (rows["bin"] < rows["bin"][male].min())).to_numpy()
        sex = np.where(both, POOLED, np.where(male, "male", "female"))
        if both.any():
            top = label(rows["bin"][both].max())
            notes.append(f"Both sexes are counted together in the bins up to {top}.")
    found = assemble(rows.assign(sex=sex), name, rows["kind"].iloc[0], source)
    totals = rows.groupby("year", sort=False)["observed"].sum()
    if not found.problem and len(short := totals[(totals - 1).abs() > 1e-3]):
        problem = (
            f"{source}: the observed values of {short.index[0]} sum to {short.iloc[0]:.4g}, not 1. "
            "Rows are missing or damaged: write the file again."
        )
        found = dataclasses.replace(found, problem=problem)
    if found.problem:
        return found
    found = dataclasses.replace(found, added_constant=_added_constant(rows))
    if found.added_constant:
        notes.append(
            f"Stock Synthesis added {found.added_constant:g} to every observed and expected value; "
            f"{found.at_constant.sum() / found.mask.sum():.1%} of the observed were zero before."
        )
    else:
        notes.append("Stock Synthesis adds a constant to every value, but no zero shows its size.")
    return dataclasses.replace(found, notes=(*found.notes, *notes))


def sets_from_comp_report(
    text: str, source: str, where: Mapping[str, Any] | None = None
) -> CompositionSets:
    """Return one data set for each fleet, kind, partition and sex structure that was fitted.

    `where` selects by `year`, `fleet`, `kind`, `partition` or `sexes`.
    """
    lines = re.split(r"\r\n|\r|\n", text)
    marked = (i for i, line in enumerate(lines) if line.lstrip().startswith("Composition_Database"))
    if (start := next(marked, None)) is None:
        raise DataError(f"{source} has no Composition_Database in this encoding: try another.")
    notes: list[str] = []
    frame, preamble = _table(lines, start + 1, source, notes), lines[:start]
    if (conditional := _conditional(frame, preamble)).any():
        fleets = listing(map(label, frame["fleet"][conditional].unique()))
        notes.append(
            f"{conditional.sum():,} rows of age at length (fleet {fleets}) are not marginal ages, "
            "and were left out."
        )
    frame = frame[~conditional]
    if frame.empty:
        raise DataError(
            f"{source} has no fitted compositions of age, length or size. {' '.join(notes)}"
        )
    code = frame["code"]
    if not (frame["sex"] == 2).any() and (code == 3).any():
        notes.append(
            "The sex code says two sexes but the model has one, so it was read as unsexed."
        )
        code = code.replace(3, 0)
    frame = frame.assign(
        kind=frame["kind"].map(_KINDS),
        partition=frame["part"].map(lambda part: _PARTS.get(part, label(part))),
        sexes=code.map(lambda value: _SEXES.get(value, label(value))),
        # The column of ageing errors holds a size composition's method, which sets its bins.
        scheme=frame["method"].where(frame["kind"] == "SIZE", ""),
    )
    bins = {kind: np.unique(rows["bin"]) for kind, rows in frame.groupby("kind")}
    if where:
        frame = frame[matching(frame[["year", "fleet", "kind", "partition", "sexes"]], where)]
    sets = []
    for _, rows in frame.groupby(["fleet", "kind", "scheme", "partition", "sexes"]):
        one = rows.iloc[0]
        name = f"fleet {label(one.fleet)} {one.kind}{one.scheme} {one.partition} {one.sexes}"
        pooled = bins[one.kind][: _pooled_bins(preamble, one.kind, int(one.fleet))]
        sets.append(_data_set(rows, name, source, pooled))
    return CompositionSets(sets, notes)


def find_comp_report(source: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """Return the CompReport.sso in a model's folder, or any other source as it is."""
    inside = os.path.join(source, "CompReport.sso")
    return inside if os.path.isfile(inside) else source


def read_comp_report(
    source: str | os.PathLike[str],
    raw: bytes,
    name: str,
    encoding: str | None,
    where: Mapping[str, Any] | None,
) -> CompositionSets:
    """Read the bytes of a CompReport.sso."""
    return sets_from_comp_report(decode(raw, name, encoding), name, where)
