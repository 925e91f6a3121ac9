"""The rows of a CompReport.sso, read by column names since they vary with the version."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import label, parse_numbers, simple
from jaxcc.data.sets import AGE_AT_LENGTH
from jaxcc.errors import DataError, listing
from jaxcc.messages import routine

_NEEDED = {
    "year": ("yr", "year"),
    "fleet": ("fleet",),
    "code": ("sexes", "picksex", "pickgender"),
    "kind": ("kind",),
    "part": ("part", "partition", "mkt"),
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
    "pearson": ("pearson",),
    "input_n": ("nsampin",),
    "used": ("used",),
}
_ROLES = {
    "code": "sexes",
    "part": "partition",
    "low": "lowest length",
    "high": "highest length",
    "input_n": "input n",
}
_CODES = ("fleet", "code", "part", "sex")
_VALUES = ("bin", "observed", "expected", "n", "low", "high", "pearson", "input_n")
_KINDS = {"AGE": "age", "LEN": "length", "SIZE": "size"}
_SAMPLE = ["year", "season", "month", "area", "repeat", "method", "fleet", "code", "part", "kind"]
_JOINT = 3
_R4SS_WIDEST = 4  # r4ss takes any wider range of lengths for marginal ages


@dataclasses.dataclass
class Account:
    """What reading the rows found: notes, each column's role, and the rows left out by reason."""

    notes: list[str]
    roles: dict[str, str] = dataclasses.field(default_factory=dict)
    dropped: dict[str, int] = dataclasses.field(default_factory=dict)


def fitted_rows(lines: list[str], start: int, source: str, account: Account) -> pd.DataFrame:
    """Return the bins of the compositions that were fitted, each once, numbered by `sample`.

    `start` is the header's index in `lines`. What was left out is added to `account`.
    """
    frame = _compositions(_cells(lines, start, source, account), source, account)
    notes = account.notes
    if frame.empty:
        raise DataError(
            f"{source} has no fitted compositions of age, length or size. {' '.join(notes)}"
        )
    if not (frame["sex"] == 2).any() and (frame["code"] == _JOINT).any():
        notes.append(
            routine("The sex code says two sexes but the model has one, so it was read as unsexed.")
        )
        frame["code"] = frame["code"].replace(_JOINT, 0)
    # Outside ages these columns hold units, or values that differ between the sexes.
    frame.loc[frame["kind"] != "age", ["low", "high"]] = 0.0
    frame[["low", "high"]] = frame[["low", "high"]].replace([np.nan, np.inf, -np.inf], 0.0)
    # Later versions repeat a size composition's adjusted n as its input n, which hides the factor.
    frame.loc[(frame["kind"] == "size") & (frame["input_n"] == frame["n"]), "input_n"] = np.nan
    frame = _number_samples(frame, account)
    frame.loc[_conditional(frame, lines[:start], notes), "kind"] = AGE_AT_LENGTH
    return frame


def _cells(lines: list[str], start: int, source: str, account: Account) -> pd.DataFrame:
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
    words = lines[start].split()
    account.roles = dict.fromkeys(words, "unused")
    account.roles |= {words[column]: _ROLES.get(role, role) for role, column in index.items()}
    rows, last = [], max(index[role] for role in _NEEDED)
    for number, line in enumerate(lines[start + 1 :], start + 2):
        if (cells := line.split()) and cells[0].startswith("End_comp_data"):
            break
        if len(cells) > last and cells[index["kind"]] != "-1":
            cells += [""] * (len(header) - len(cells))
            # Some versions leave out a cell, which moves "skip" to an earlier column.
            rows.append([number, "skip" in cells, *(cells[column] for column in index.values())])
    else:
        raise DataError(f"{source} stops before End_comp_data, so it is incomplete: copy it again.")
    frame = pd.DataFrame(rows, columns=["line", "skip", *index], dtype=object)
    return frame.assign(**{role: "" for role in _OPTIONAL if role not in index})


def _compositions(cells: pd.DataFrame, source: str, account: Account) -> pd.DataFrame:
    """Keep the rows that are fitted compositions, and read their numbers."""
    frame = cells.assign(
        **{role: parse_numbers(cells[role].to_numpy())[0] for role in (*_CODES, *_VALUES)}
    )
    years, known = parse_numbers(cells["year"].to_numpy())[0], frame["kind"].isin(list(_KINDS))
    skipped = frame["skip"].astype(bool) | (frame["used"] == "no") | (years < 0)
    # Older versions mark a sample that is not fitted by its fleet or its sample size.
    unsized = (cells["n"] == "NA") & (cells["pearson"] == "NA")
    skipped |= known & ((frame["fleet"] < 0) | (frame["n"] < 0) | unsized)
    if skipped.any():
        account.dropped["the assessment did not fit"] = int(skipped.sum())
        account.notes.append(
            routine(f"{skipped.sum():,} rows that the assessment did not fit (skip) were left out.")
        )
    if (other := ~known & ~skipped).any():
        kinds = listing(kind[:20] for kind in frame["kind"][other].unique())
        account.dropped["are not compositions"] = int(other.sum())
        account.notes.append(
            routine(
                f"{other.sum():,} rows of kind {kinds} are not compositions, and were left out."
            )
        )
    keep = known & ~skipped
    checks: dict[str, Any] = {
        role: frame[role].between(0, 1e6) & (frame[role].round() == frame[role]) for role in _CODES
    }
    checks |= {"year": years < 1e6, "bin": frame["bin"].abs() < 1e12}
    for role, good in checks.items():
        if (bad := keep & ~good).any():
            raise DataError(
                f"{source}, line {frame['line'][bad].iloc[0]}: the {role} is not a number that "
                "Stock Synthesis writes there. The file is damaged: write it again."
            )
    frame = frame[keep].reset_index(drop=True)
    return frame.assign(kind=frame["kind"].map(_KINDS).astype(object))


def _number_samples(frame: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Drop the second copy of a sample that was written twice, and number those that remain."""
    key = frame.groupby([*_SAMPLE, "low", "high"], sort=False).ngroup().to_numpy()
    sex, joint = frame["sex"].to_numpy(), frame["code"].to_numpy() == _JOINT
    values = frame[["bin", "observed", "expected", "n"]].to_numpy()
    breaks = (np.diff(key) != 0) | (np.diff(sex) != 0) | (np.diff(values[:, 0]) <= 0)
    starts = np.r_[0, np.flatnonzero(breaks) + 1]
    ends = np.r_[starts[1:], len(frame)]
    seen: set[tuple[int, float, bytes]] = set()
    sample: Int[np.ndarray, " rows"] = np.full(len(frame), -1)
    count, previous, repeated = 0, None, set()
    for first, end in zip(starts, ends, strict=True):
        # A single-sex sample's first copy can carry the sex of the sample before it.
        run = (key[first], sex[first] if joint[first] else 0, values[first:end].tobytes())
        if run in seen:
            repeated.add(run[0])
            continue
        seen.add(run)
        count += not (previous and joint[first] and previous[0] == run[0] and previous[1] < run[1])
        sample[first:end], previous = count, run
    if repeated:
        account.dropped["repeat a sample written twice"] = int((sample < 0).sum())
        account.notes.append(
            routine(
                f"{len(repeated):,} samples were written twice, as some versions of Stock "
                "Synthesis do. Each was counted once."
            )
        )
    return frame.assign(sample=sample)[sample >= 0].copy()


def numbers_in(line: str) -> list[float]:
    """Return the plain numbers in a line of the text above the table."""
    return [float(word) for word in line.split() if re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", word)]


def _conditional(
    frame: pd.DataFrame, preamble: list[str], notes: list[str]
) -> Bool[np.ndarray, " rows"]:
    """Tell which rows are ages within a narrow class of lengths."""
    ages = (frame["kind"] == "age").to_numpy()
    if not ages.any():
        return ages
    low, high = frame["low"].to_numpy(), frame["high"].to_numpy()
    grids = [  # the population's lengths, then the data's
        np.sort(found)
        for line in preamble
        if line.startswith("Length:") and (found := numbers_in(line))
    ]

    def spanned(grid: Float[np.ndarray, " lengths"]) -> Int[np.ndarray, " rows"]:
        return np.asarray(grid.searchsorted(high, "right") - grid.searchsorted(low))

    narrow = high - low <= _R4SS_WIDEST
    if grids:
        whole = (low <= max(g[0] for g in grids)) & (high >= min(g[-1] for g in grids))
        whole |= (low == 1) & np.isin(high, [len(g) for g in grids])  # given as bin numbers
        few = (narrow | (spanned(grids[-1]) <= 2)) & (2 * spanned(grids[0]) <= len(grids[0]))
    else:
        whole, few = (low == low[ages].min()) & (high == high[ages].max()) & (high > low), narrow
    whole |= high <= 0
    conditional = ages & few & ~whole
    for rows, fate in (
        (ages & ~few & ~whole, "span many length bins but not all, and were read as marginal ages"),
        (
            conditional & ~narrow,
            "span few length bins, and were read as ages at length. r4ss takes them as marginal "
            "ages unless its aalmaxbinrange is raised",
        ),
    ):
        if rows.any():
            spans = frame[rows].drop_duplicates(["fleet", "low", "high"])
            words = (
                f"{label(a)} to {label(b)} in fleet {label(fleet)}"
                for fleet, a, b in spans[["fleet", "low", "high"]].to_numpy()
            )
            notes.append(f"Ages for the lengths {listing(words, 4)} {fate}.")
    return np.asarray(conditional)
