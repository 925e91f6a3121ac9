"""Data sets from Stock Synthesis's CompReport.sso."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.labels import label
from jaxcc.data.sets import (
    AGE_AT_LENGTH,
    NEGLIGIBLE,
    POOLED,
    CompositionSet,
    CompositionSets,
    Origin,
    Sample,
    check_size,
    effective_n,
)
from jaxcc.data.table import Reading, matching, rows_that
from jaxcc.errors import DataError, listing, warn
from jaxcc.io.stock_synthesis_folder import Report, find_comp_report, report_beside
from jaxcc.io.stock_synthesis_rows import Account, fitted_rows, numbers_in
from jaxcc.io.text import decode
from jaxcc.messages import headline, routine

_TOLERANCE = 5e-4  # a few times what the file's rounding can do to a sample size
UNRECOGNISED = "unrecognised"
_PARTS = {0: "whole", 1: "discarded", 2: "retained"}
_SEXES = {0: "unsexed", 1: "female", 2: "male", 3: "joint"}
_MARKER = re.compile(rb"(?:^|[\r\n])[ \t]*Composition_Database")


def added_constant(data: CompositionSet) -> float | None:
    """Recover the constant c from the value c / (1 + c bins) that every observed zero became."""
    least, bins = np.where(data.mask, data.observed, 1).min(1), data.mask.sum(1)
    implied = (least / np.maximum(1 - bins * least, 1e-9)).min()
    guess = float(f"{implied:.2g}")
    if not (NEGLIGIBLE < guess <= 0.01 and abs(implied / guess - 1) < 2e-5):
        return None
    floor = guess / (1 + guess * bins[:, None])
    return guess if (data.expected >= floor * (1 - 2e-5))[data.mask].all() else None


def _sizes_behind_residuals(
    rows: pd.DataFrame,
) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, " samples"]]:
    """Return n and the effective n that gives the Pearson residuals, where a sample shows it."""
    y, p, n, pearson = rows[["observed", "expected", "n", "pearson"]].to_numpy().T
    # Elsewhere the file's six digits leave too few in O - E or in 1 - E.
    clear = (np.abs(y - p) > 0.02 * np.maximum(y, p)) & (p > 1e-30) & (p < 0.98)
    clear &= (np.abs(pearson) < 1e30) & (n > 1e-12)
    scores = (y - p)[clear] / np.sqrt(p[clear] * (1 - p[clear]))
    _, first, sample = np.unique(
        rows["sample"].to_numpy()[clear], return_index=True, return_inverse=True
    )
    slope = np.bincount(sample, scores * pearson[clear]) / np.bincount(sample, scores**2)
    return n[clear][first], slope**2


def own_likelihood(rows: pd.DataFrame) -> tuple[str, float]:
    """Return the likelihood and parameter that give a data set's Pearson residuals.

    The name is "" if there are no residuals to tell by, and `UNRECOGNISED` if none gives them.
    Where every n is the same the two Dirichlet-multinomials are alike, and the linear is named.
    """
    n, effective = _sizes_behind_residuals(rows)
    if not len(n):
        return "", np.nan
    if np.abs(effective / n - 1).max() < _TOLERANCE:
        return "multinomial", np.nan
    # Each form has (effective - 1) scale = parameter (n - effective), solved by least squares.
    gap = 1 - effective / n
    candidates = []
    for name, scale in (("DM-linear", 1 / n), ("DM-saturating", 1)):
        parameter = float((scale * (effective - 1)) @ gap / (gap @ gap))
        if 0 < parameter < np.inf:
            error = np.abs(effective / effective_n(name, parameter, n) - 1).max()
            candidates.append((error if name == "DM-linear" else 2 * error + 1e-5, name, parameter))
    error, name, parameter = min(candidates, default=(np.inf, "", np.nan))
    return (name, parameter) if error < 4 * _TOLERANCE else (UNRECOGNISED, np.nan)


def variance_adjustment(rows: pd.DataFrame) -> float:
    """Return the factor between a fleet's input and adjusted sample sizes, or NaN if it is hidden.

    The model raises small adjusted sizes to a minimum, so the smallest may not show the factor.
    """
    sizes = rows[["n", "input_n"]].to_numpy()
    n, given = sizes[((sizes > 1e-12) & (sizes < 1e12)).all(1)].T
    if not len(n):
        return np.nan
    ratios, above = n / given, n > n.min()
    if above.any():
        ratios = ratios[above]
    elif n[0] == 1 and given[0] != 1:  # all at the usual minimum
        return np.nan
    return float(f"{np.median(ratios):.6g}") if np.ptp(ratios) < 1e-4 * ratios[0] else np.nan


def floored_share(rows: pd.DataFrame, adjustment: float) -> float:
    """Return the share of a fleet's samples that the model raised to its minimum size."""
    n, given = rows["n"].to_numpy(), rows["input_n"].to_numpy()
    # Without input sizes, only the usual minimum of 1 can be told.
    raised = np.where(np.isnan(given), (n == 1) & (adjustment < 1), n > 1.001 * given * adjustment)
    return float(raised.mean())


__all__ = ["find_comp_report", "is_comp_report", "read_comp_report", "sets_from_comp_report"]


def is_comp_report(raw: bytes) -> bool:
    """Tell whether a file holds Stock Synthesis's table of compositions."""
    return _MARKER.search(raw.replace(b"\0", b"")) is not None  # UTF-16 has a null in each letter


def _pooled_bins(preamble: list[str], kind: str, fleet: int) -> int:
    """Return in how many of its first bins a fleet counts males with females."""
    word = {"age": "age_?data", "length": "sizedata"}.get(kind)
    pattern = rf"Combine_males_with_females_thru_{word}_bin:?([\d\s]*)"
    found = re.search(pattern, "\n".join(preamble), re.IGNORECASE)
    rows = [row for line in (found[1] if found else "").splitlines() if (row := numbers_in(line))]
    return int(max((row[min(fleet, len(row)) - 1] for row in rows), default=0))


def _samples(heads: pd.DataFrame) -> dict[str, Sample]:
    """Label each sample by its year, and by more where a year has several."""
    seasonal, seen, found = heads["season"].nunique() > 1, dict[str, int](), {}
    columns = heads[["year", "season", "kind", "low", "calendar"]].to_numpy()
    for year, season, kind, low, calendar in columns:
        name = f"{year} season {season}" if seasonal else year
        name += f" length {label(low)}" if kind == AGE_AT_LENGTH else ""
        seen[name] = seen.get(name, 0) + 1
        name += f" #{seen[name]}" if seen[name] > 1 else ""
        found[label(name)] = Sample(calendar, season, low if kind == AGE_AT_LENGTH else 0.0)
    return found


def _problem(rows: pd.DataFrame, row: np.ndarray, labels: list[str], source: str) -> str:
    """Say what shows a data set's rows to be damaged, or return ""."""
    values = rows[["observed", "expected", "n"]].to_numpy()
    for bad, cause in (
        (~((values >= 0) & (values <= 1e9)).all(1), "Obs, Exp and n must be numbers of 0 or more"),
        (
            np.r_[False, (np.diff(row) == 0) & (values[1:, 2] != values[:-1, 2])],
            "n changes within the sample",
        ),
        (rows.duplicated(["sample", "column"]).to_numpy(), "the sample has this bin twice"),
    ):
        if bad.any():
            line = rows["line"].to_numpy()[bad][0]
            return f"{source}, line {line}: {cause}. The file is damaged: write it again."
    totals = np.bincount(row, values[:, 0])
    if (bad := (np.abs(totals - 1) > 1e-3) & (np.bincount(row, values[:, 2]) > 0)).any():
        return (
            f"{source}: the observed values of {labels[bad.argmax()]} sum to {totals[bad][0]:.4g}, "
            "not 1. Rows are missing or damaged: write the file again."
        )
    return ""


def _data_set(
    rows: pd.DataFrame, name: str, source: str, pooled: Float[np.ndarray, " some"], origin: Origin
) -> CompositionSet:
    """Build one set, with its samples and its likelihood added to `origin`."""
    names, group = ["" if origin.sexes == "unsexed" else origin.sexes], np.zeros(len(rows))
    notes, kind = [], rows["kind"].iloc[0]
    if origin.sexes == "joint":
        male = rows["sex"] == 2
        both = rows["bin"].isin(pooled) & (rows["bin"] < rows["bin"][male].min())
        names, group = [POOLED, "female", "male"], np.where(both, 0, np.where(male, 2, 1))
        if both.any():
            top = label(rows["bin"][both].max())
            notes.append(routine(f"Both sexes are counted together in the bins up to {top}."))
    _, first, row = np.unique(rows["sample"], return_index=True, return_inverse=True)
    values, rank = np.unique(rows["bin"], return_inverse=True)
    cells, column = np.unique(group.astype(int) * len(values) + rank, return_inverse=True)
    try:
        check_size(f"{source}, {name}", len(first), len(cells))
    except DataError as error:  # the file's other sets can still be used
        found = CompositionSet.from_arrays([1], [1], 1, name=name, kind=kind)
        return dataclasses.replace(found, problem=str(error), origin=origin)
    samples = _samples(rows.iloc[first])
    observed, expected, mask = grid = np.zeros((3, len(first), len(cells)))
    grid[:, row, column] = rows["observed"], rows["expected"], np.ones(len(rows))
    found = CompositionSet.from_arrays(
        observed, expected, rows["n"].to_numpy()[first], bins=values[cells % len(values)],
        years=list(samples), sexes=[names[i] for i in cells // len(values)], mask=mask > 0,
        name=name, kind=kind,
    )  # fmt: skip
    origin = dataclasses.replace(origin, samples=samples)
    if problem := _problem(rows.assign(column=column), row, list(samples), source) or found.problem:
        return dataclasses.replace(found, problem=problem, origin=origin)
    if not mask.all():
        notes.append(
            routine(
                "Some samples have no rows for some bins, as when the model compresses their "
                "tails. Those bins were left out, not taken as zeros."
            )
        )
    likelihood, parameter = own_likelihood(rows)
    origin = dataclasses.replace(origin, likelihood=likelihood, parameter=parameter)
    found = dataclasses.replace(found, added_constant=added_constant(found), origin=origin)
    if likelihood.startswith("DM"):
        notes.append(
            routine(
                f"The assessment used a Dirichlet-multinomial ({likelihood}, "
                f"{'theta' if likelihood == 'DM-linear' else 'beta'} = {parameter:.4g}), so its "
                f"mean n of {found.n.mean():.4g} is worth an effective n of "
                f"{found.effective_n.mean():.3g}."
            )
        )
    if found.added_constant:
        notes.append(
            routine(
                f"Stock Synthesis added {found.added_constant:g} to every observed and expected "
                f"value; {found.at_constant.sum() / found.mask.sum():.1%} of the observed were "
                "zero before."
            )
        )
    else:
        notes.append(
            routine("Stock Synthesis adds a constant to every value, but no zero shows its size.")
        )
    return dataclasses.replace(found, notes=(*found.notes, *notes))


def _adjustments(frame: pd.DataFrame, report: Report) -> dict[tuple[int, str], tuple[float, float]]:
    """Return each fleet and kind's variance adjustment, or NaN, and its share of floored sizes."""
    found, clashes = {}, []
    for _, rows in frame.drop_duplicates("sample").groupby(["fleet", "family"]):
        key = (int(rows["fleet"].iloc[0]), rows["family"].iloc[0])
        shown, stated = variance_adjustment(rows), report.adjustments.get(key, np.nan)
        clash = abs(shown - stated) > 1e-3 * stated
        value = shown if clash or np.isnan(stated) else stated
        found[key] = value, floored_share(rows, value)
        clashes += [f"fleet {key[0]} {key[1]}: {stated:g}, not {shown:g}"] if clash else []
    if clashes:
        warn(
            f"{report.source} has other variance adjustments than the sample sizes show "
            f"({listing(clashes, 4)}). Those of the sample sizes were used: check that both files "
            "are from one run."
        )
    return found


def _hidden_likelihoods(frame: pd.DataFrame, report: Report) -> set[tuple[int, str]]:
    """Return the fleets and kinds whose weight may be estimated, though no residual shows it."""

    def plain(rows: pd.DataFrame) -> bool:
        return own_likelihood(rows)[0] in ("multinomial", "")

    # Some versions write the residuals of sizes as a multinomial's, whatever their likelihood.
    sizes, suspects = [name for name in report.compound if "_Sz" in name], set(report.estimated)
    if sizes and plain(frame[frame["family"] == "size"]):
        suspects |= {(int(fleet), "size") for fleet in frame["fleet"].unique()}
    if len(report.compound) > len(sizes) and not report.estimated and plain(frame):
        warn(
            f"{report.source} has Dirichlet-multinomial parameters, but every Pearson residual is "
            "a multinomial's. Unless those parameters are very large, the sample sizes here are "
            "too high: run a later version of Stock Synthesis."
        )
    return {
        (fleet, family)
        for fleet, family in suspects
        if plain(frame[(frame["fleet"] == fleet) & (frame["family"] == family)])
    }


def _without_doubtful_likelihoods(
    sets: list[CompositionSet], source: str, hidden: set[tuple[int, str]]
) -> list[CompositionSet]:
    """Mark each likelihood that the Pearson residuals do not settle, with a warning."""
    doubtful = []
    for i, item in enumerate(sets):
        if item.origin and (
            item.likelihood == UNRECOGNISED or (item.origin.fleet, item.measure) in hidden
        ):
            doubtful.append(item.name)
            origin = dataclasses.replace(item.origin, likelihood=UNRECOGNISED)
            sets[i] = dataclasses.replace(item, origin=origin)
    if doubtful:
        warn(
            f"{source}: the Pearson residuals do not show which likelihood the assessment used for "
            f"{listing(doubtful, 6)}. Their sample sizes are taken as a multinomial's, which is "
            "wrong if the model estimates their weight: check its data file."
        )
    return sets


def _selected(frame: pd.DataFrame, where: Mapping[str, Any], report: Report) -> pd.DataFrame:
    """Keep the rows that `where` asks for. A fleet can be given by its name."""
    numbers: dict[Any, int] = {name: number for number, name in report.names.items()}
    wanted = dict(where)
    for key, value in where.items():
        if str(key).lower() == "fleet":
            wanted[key] = [numbers.get(v, v) for v in ([value] if np.isscalar(value) else value)]
    columns = frame[["calendar", "season", "fleet", "kind", "partition", "sexes"]]
    return frame[matching(columns.rename(columns={"calendar": "year"}), wanted)]


def _reading(
    sets: list[CompositionSet], rows: int, source: str, report: Report, account: Account
) -> Reading:
    """Sum up how the file was read, in a line that names whatever changes a sample size."""
    words = [f"{len(sets)} data set{'s' * (len(sets) > 1)} from Stock Synthesis"]
    if compound := sum(item.likelihood.startswith("DM") for item in sets):
        words.append(f"a Dirichlet-multinomial in {compound}")
    if report.names or report.adjustments:
        words.append(f"fleets from {os.path.basename(report.source)}")
    if lost := [rows_that(why, count) for why, count in account.dropped.items()]:
        words.append(f"rows left out: {listing(lost)}")
    first = headline(f"Read {source}: {'; '.join(words)}.")
    return Reading(account.roles, rows, account.dropped, (first, *account.notes))


def sets_from_comp_report(
    text: str, source: str, where: Mapping[str, Any] | None = None, report: Report | None = None
) -> CompositionSets:
    """Return one data set for each fleet, kind, partition and sex structure that was fitted.

    `where` selects by `year`, `season`, `fleet`, `kind`, `partition` or `sexes`.
    """
    lines, report = re.split(r"\r\n|\r|\n", text), report or Report()
    marked = (i for i, line in enumerate(lines) if line.lstrip().startswith("Composition_Database"))
    if (start := next(marked, None)) is None:
        raise DataError(f"{source} has no Composition_Database in this encoding: try another.")
    account = Account(
        [routine(f"Fleet names were read from {report.source}.")] if report.names else []
    )
    frame = fitted_rows(lines, start + 1, source, account)
    version = re.search(r"V([0-9]\.[0-9]{2})", lines[0])
    frame = frame.assign(
        calendar=frame["year"].map({y: label(float(y) // 1) for y in frame["year"].unique()}),
        family=frame["kind"].replace(AGE_AT_LENGTH, "age"),
        partition=frame["part"].map(lambda part: _PARTS.get(part) or label(part)),
        sexes=frame["code"].map(lambda code: _SEXES.get(code) or label(code)),
        # The column of ageing errors holds a size composition's method, which sets its bins.
        scheme=frame["method"].where(frame["kind"] == "size", ""),
    )
    bins = {family: np.unique(rows["bin"]) for family, rows in frame.groupby("family")}
    adjustments, sets = _adjustments(frame, report), []
    chosen = _selected(frame, where, report) if where else frame
    for _, rows in chosen.groupby(["fleet", "kind", "scheme", "partition", "sexes"]):
        one = rows.iloc[0]
        fleet, key = int(one.fleet), (int(one.fleet), one.family)
        origin = Origin(
            fleet, report.names.get(fleet, ""), one.sexes, one.scheme,
            adjustment=adjustments[key][0], floored=adjustments[key][1],
            emphasis=report.emphases.get((fleet, one.family + one.scheme), 1.0),
            version=version[1] if version else "",
        )  # fmt: skip
        name = f"fleet {fleet} {one.kind}{one.scheme} {one.partition} {one.sexes}"
        pooled = bins[one.family][: _pooled_bins(lines[:start], one.family, fleet)]
        sets.append(_data_set(rows, name, source, pooled, origin))
    sets = _without_doubtful_likelihoods(sets, source, _hidden_likelihoods(frame, report))
    reading = _reading(sets, len(chosen), source, report, account)
    return CompositionSets(sets, account.notes, reading)


def read_comp_report(
    source: str | os.PathLike[str],
    raw: bytes,
    name: str,
    encoding: str | None,
    where: Mapping[str, Any] | None,
) -> CompositionSets:
    """Read the bytes of a CompReport.sso, and the Report.sso beside it if there is one."""
    text = decode(raw, name, encoding)
    return sets_from_comp_report(text, name, where, report_beside(source, text))
