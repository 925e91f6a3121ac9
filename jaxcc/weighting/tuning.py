"""One weight for each fleet and kind of data, as Stock Synthesis's control file takes them."""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.sets import AGE_AT_LENGTH, CompositionSet
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn, whole_number
from jaxcc.io.stock_synthesis import UNRECOGNISED
from jaxcc.io.write import atomic
from jaxcc.runtime.keys import resolve_seed
from jaxcc.weighting import sample_sizes
from jaxcc.weighting.inputs import Data, as_sets
from jaxcc.weighting.sample_sizes import (
    by_fleet,
    check_seasons,
    estimate,
    fleet_of,
    mcallister_ianelli,
    mean_points,
)

METHODS = {"francis": "francis_multiplier", "mcallister-ianelli": "mcallister_ianelli_multiplier"}
_CONTROL_HEADER = "# Variance adjustments from jaxcc"
_FACTORS = {"length": 4, "age": 5, AGE_AT_LENGTH: 5, "size": 7}
_COLUMNS = [
    "fleet", "fleet_name", "kind", "factor", "assessment_likelihood", "samples", "points", "mean_n",
    "present_adjustment", "francis_multiplier", "francis_lower", "francis_upper",
    "francis_samples_apart", "mcallister_ianelli_multiplier", "new_adjustment", "tuned_by",
    "seasons", "level", "seed", "status", "message",
]  # fmt: skip
_FEW_POINTS = 5
_MOST_DISAGREEMENT = 1.5
_MOST_FLOORED = 0.25
Row = dict[str, Any]
AVERAGED = "Samples of one period and sex code are averaged into one point, as in r4ss."


def _row(group: Sequence[CompositionSet], seasons: str, *resampling: Any) -> Row:
    origin = group[0].origin
    row: Row = {
        "fleet": fleet_of(group[0]),
        "fleet_name": origin.fleet_name if origin else "",
        "kind": group[0].kind,
        "factor": _FACTORS.get(group[0].kind) if origin else None,
        "assessment_likelihood": " ".join(sorted({item.likelihood for item in group} - {""})),
        "present_adjustment": origin.adjustment if origin else np.nan,
        "tuned_by": "",
    }
    if broken := [item for item in group if item.problem]:
        return row | {"status": "invalid_data", "message": f"{broken[0].name}: {broken[0].problem}"}
    row |= estimate(group, seasons, *resampling) | mcallister_ianelli(group)
    row["francis_samples_apart"] = sample_sizes.multiplier(mean_points(group, "samples"))
    if row["points"] < row["samples"] and row["kind"] != AGE_AT_LENGTH:
        _tell(row, AVERAGED)
    for emphasis in sorted({item.origin.emphasis for item in group if item.origin} - {1}):
        _tell(row, f"The model also multiplies this likelihood by a lambda of {emphasis:g}.")
    if origin and origin.floored > _MOST_FLOORED:
        _tell(
            row,
            f"The model holds {origin.floored:.0%} of the sample sizes at its minimum, where a "
            "lower adjustment cannot reduce them.",
        )
    return row | {"status": "ok"}


def _tell(row: Row, sentence: str) -> None:
    row["message"] = f"{row['message']} {sentence}".strip()


def _adjust(rows: list[Row], sets: Sequence[CompositionSet], method: str) -> None:
    """Give one new adjustment to the rows that share a line of the control file."""
    if any(row["status"] != "ok" for row in rows):
        for row in rows:
            if row["status"] == "ok":
                _tell(row, "It shares its adjustment with data that cannot be used.")
        return
    present, pooled = rows[0]["present_adjustment"], METHODS["mcallister-ianelli"]
    if len(rows) > 1:
        # Stock Synthesis takes its two means over all of a fleet's ages, and r4ss reads those.
        multiplier = mcallister_ianelli(sets)[pooled]
        for row in rows:
            row[pooled] = multiplier
    if any("DM" in row["assessment_likelihood"] for row in rows):
        for row in rows:
            row.update(new_adjustment=present, tuned_by="model")
            _tell(
                row,
                "The model estimates this weight, so its adjustment stays. The multipliers are "
                "factors on its effective sample sizes.",
            )
            if "multinomial" in row["assessment_likelihood"].split():
                _tell(row, "Some of its data are multinomial, and nothing tunes their weight.")
        return
    # As in r4ss, Francis's method prefers ages at length, and the second method is its stand-in.
    choices = [
        (name, row)
        for name in dict.fromkeys([method, "mcallister-ianelli"])
        for row in sorted(rows, key=lambda row: row["kind"] != AGE_AT_LENGTH)
        if 0 < row[METHODS[name]] < np.inf
    ]
    if not choices:
        for row in rows:
            _tell(row, "Neither method gives a finite multiplier, so there is no new adjustment.")
        return
    name, leader = choices[0]
    for row in rows:
        row.update(new_adjustment=present * leader[METHODS[name]], tuned_by=name)
        if name == "mcallister-ianelli" and len(rows) > 1:
            _tell(row, "The fleet's ages share one adjustment, set by both kinds together.")
        elif row is not leader:
            _tell(row, f"The fleet's ages share one adjustment, set by the {leader['kind']} row.")
        if row["new_adjustment"] > 1:
            _tell(row, "The new adjustment is above 1, where many assessments cap it.")


def _warn_of_doubts(frame: pd.DataFrame, method: str) -> None:
    names = "fleet " + frame["fleet"].astype(str) + " " + frame["kind"]
    used = frame["tuned_by"] == "francis"
    apart = frame["francis_samples_apart"]
    ratio = frame["francis_multiplier"] / apart
    sizes = frame["francis_multiplier"].map(" ({:.3g}, but ".format) + apart.map("{:.3g})".format)
    for rows, labels, text in (
        (
            used & ((ratio > _MOST_DISAGREEMENT) | (ratio < 1 / _MOST_DISAGREEMENT)),
            names + sizes,
            "Several samples were averaged into one point with their mean n, as in r4ss, and the "
            "multiplier is very different with each sample as a point: {}. Compare "
            "francis_samples_apart before you use it.",
        ),
        (
            used & (frame["points"].fillna(0) < _FEW_POINTS),
            names,
            f"Fewer than {_FEW_POINTS} points determine Francis's multiplier poorly, for {{}}: see "
            "its interval, and consider keeping the present weight.",
        ),
        (
            (frame["tuned_by"] == "mcallister-ianelli") & (method == "francis"),
            names,
            "There is no Francis multiplier for {}, so McAllister and Ianelli's was used.",
        ),
        (
            frame["factor"].notna() & frame["tuned_by"].isin(list(METHODS))
            & frame["present_adjustment"].isna(),
            names,
            "The file does not show the present adjustment of {}, so there is no new one. Put the "
            "run's Report.sso beside it, or multiply the control file's value by the multiplier.",
        ),
        (frame["status"] != "ok", names, "There is no weight for {}: see the message."),
    ):  # fmt: skip
        if rows.any():
            warn(text.format(listing(labels[rows], 8)))


def tuning(
    data: Data,
    *,
    seasons: str = "combined",
    method: str = "francis",
    replicates: int = 2000,
    seed: int | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Return the weight that each fleet's lengths, ages, ages at length and sizes deserve.

    No likelihood is fitted. The residuals of a fleet's partitions and sexes are pooled, because the
    model takes one factor for them all. These are the main columns:

    - `present_adjustment` is the variance adjustment in use, from the input and adjusted sample
      sizes or from Report.sso.
    - `francis_multiplier` is the factor on the present sample sizes by method TA1.8 of Francis
      (2011). `francis_lower` and `francis_upper` are its limits.
    - `francis_samples_apart` is the same factor with every sample as a point of its own.
    - `mcallister_ianelli_multiplier` is the harmonic mean of the samples' effective sizes, over
      their mean n. A fleet's marginal ages and ages at length are pooled for it.
    - `new_adjustment` is the present one times the multiplier that `tuned_by` names. It is not
      capped at 1. A Dirichlet-multinomial fleet keeps its adjustment, because the model estimates
      its weight.

    Args:
        data: a model's folder, its CompReport.sso, or any data that `Weighting.fit` takes.
        seasons: "combined" makes one point of each year, as r4ss does; "apart" one of each season.
        method: "francis" or "mcallister-ianelli", whose multiplier gives the new adjustment.
        replicates: how many resamples of the points the interval comes from.
        seed: their seed.
        level: the interval's level.

    Returns:
        A row for each `fleet` and `kind` (`length`, `age`, `age-at-length` or `size`).
        `control_rows` writes it for the control file.

    Examples:
        >>> table = jaxcc.tuning(jaxcc.example_composition_sets(), seed=1)
        >>> table[["fleet", "kind", "francis_multiplier"]].round(2)
            fleet kind  francis_multiplier
        0   trawl  age                0.24
        1  survey  age                1.65
    """
    sets, seed, level = as_sets(data), resolve_seed(seed), confidence_level(level)
    replicates = whole_number("replicates", replicates, 2, 1_000_000)
    check_seasons(seasons)
    if method not in METHODS:
        raise unknown("method of tuning", method, METHODS)
    groups = by_fleet(sets).values()
    rows = [_row(group, seasons, replicates, seed, level) for group in groups]
    if all(row["status"] != "ok" for row in rows):
        cause = rows[0]["message"] if rows else "Give ages or lengths, not only sex ratios."
        raise DataError(f"No fleet can be tuned. {cause}")
    lines: dict[Any, tuple[list[Row], list[CompositionSet]]] = {}
    for row, group in zip(rows, groups, strict=True):
        sharing, theirs = lines.setdefault((row["fleet"], row["factor"] or row["kind"]), ([], []))
        sharing.append(row)
        theirs.extend(group)
    for sharing, theirs in lines.values():
        _adjust(sharing, theirs, method)
    frame = pd.DataFrame(rows, columns=_COLUMNS).assign(seasons=seasons, level=level, seed=seed)
    frame = frame.astype(dict.fromkeys(("factor", "samples", "points"), "Int64"))
    frame = frame.sort_values("factor", kind="stable", ignore_index=True)
    _warn_of_doubts(frame, method)
    if old := [s.origin.version for s in sets if s.origin and "" < s.origin.version < "3.30"]:
        warn(
            f"This run is from Stock Synthesis {old[0]}, which cannot read the rows of 3.30. Put "
            "each new adjustment in its fleet's column of the control file's variance adjustments."
        )
    return frame


def control_rows(table: pd.DataFrame) -> str:
    """Write the table from `tuning` as variance adjustments for Stock Synthesis 3.30.

    Each line has the factor (4 for lengths, 5 for ages and 7 for generalised sizes), the fleet and
    the new adjustment. A fleet whose new adjustment or likelihood is not known gets a comment in
    its place, so that a wrong number cannot be pasted.

    Args:
        table: what `tuning` returned for a Stock Synthesis model.

    Returns:
        The lines as one text. Put them above the control file's row of -9999, in place of any with
        the same factor and fleet.
    """
    if "factor" not in table or table["factor"].isna().any():
        raise DataError(
            "Rows for a control file need the fleets of a Stock Synthesis model: give its folder "
            "or its CompReport.sso."
        )
    lines = [
        f"{_CONTROL_HEADER}: 4 is lengths, 5 ages and 7 sizes.",
        "# Put them above the row of -9999, in place of any with that factor and fleet.",
        "#_factor fleet value",
    ]
    for (factor, fleet), rows in table.groupby(["factor", "fleet"]):
        row = rows.iloc[int((rows["kind"] == AGE_AT_LENGTH).to_numpy().argmax())]
        what = f"{row['fleet_name']} {' and '.join(rows['kind'])}".strip()
        new, present, method = row["new_adjustment"], row["present_adjustment"], row["tuned_by"]
        unknown_likelihood = method != "model" and UNRECOGNISED in " ".join(
            rows["assessment_likelihood"]
        )
        if np.isfinite(new) and unknown_likelihood:
            lines.append(f"# {factor} {fleet} {new:.6g} # {what}: use only if it is multinomial")
            continue
        if np.isfinite(new):
            how = "kept, as the model estimates the weight" if method == "model" else method
            lines.append(f"{factor} {fleet} {new:.6g} # {what}: was {present:.6g}; {how}")
            continue
        values = rows[METHODS[method]].dropna() if method in METHODS else pd.Series([])
        advice = (
            f"multiply the present value by {values.get(row.name, values.iloc[0]):.6g}"
            if len(values)
            else "keep the present value"
        )
        lines.append(f"# {factor} {fleet} {what}: {advice}")
    # A terminal's or an editor's wrapping would turn the end of a long comment into data.
    return "".join(textwrap.fill(line, 79, subsequent_indent="# ") + "\n" for line in lines)


def save_control_rows(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save `control_rows` in a new file, or over one that holds only such rows."""
    target, text = Path(path), control_rows(table)
    try:
        old = target.read_bytes() if target.is_file() else b""
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
    # The obvious slip is to name the model's own control file.
    if old and not old.startswith(_CONTROL_HEADER.encode()):
        raise DataError(
            f"Writing {path} would overwrite a file that does not hold these rows. Choose a new "
            "name, and paste its rows into the control file."
        )
    with atomic(target) as partial:
        partial.write_text(text, encoding="utf-8")
