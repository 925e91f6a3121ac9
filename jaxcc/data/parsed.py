"""Reading bins and counts from cells, and from plain arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data import labels
from jaxcc.data.labels import Bin, label, parse_bin, parse_numbers
from jaxcc.errors import DataError, unknown

Place = Callable[[int], str]


@dataclasses.dataclass
class Parsed:
    """What a table held. `problems` has a message for each sample with a bad cell, or ""."""

    values: Float[np.ndarray, "samples bins"]
    bins: list[Bin]
    samples: list[str]
    kind: str
    problems: list[str]
    covariates: pd.DataFrame
    sample_size: Float[np.ndarray, " samples"] | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    open_ended: bool = False  # whether a bin that is not listed has no fish
    filtered: bool = False  # whether `where` has been applied to the rows


def read_bins(cells: Any, kind: str, place: Place) -> list[Bin]:
    """Read bin labels, refusing any that is not one."""
    bins = []
    for i, cell in enumerate(cells):
        if (item := parse_bin(cell)) is None:
            raise DataError(
                f"{place(i)}: {label(cell)[:40]!r} is not a valid {kind}. Write a number of zero "
                "or "
                "more, '10+' for a plus group or '5-7' for a range, or remove it."
            )
        bins.append(item)
    return bins


def read_counts(
    cells: np.ndarray, missing: str, notes: list[str], place: Callable[[int, int], str]
) -> tuple[Float[np.ndarray, "rows columns"], list[str]]:
    """Read a grid of counts. Returns them with a message for the first bad cell in each row."""
    if missing not in ("error", "zero"):
        raise unknown("choice for missing counts", missing, ("error", "zero"))
    values, blank = parse_numbers(cells)
    if missing == "zero" and blank.any():
        values[blank] = 0
        notes.append(f"{blank.sum()} missing counts were read as zero.")
    bad = ~(np.isfinite(values) & (values >= 0))
    problems = [""] * len(values)
    for i in np.flatnonzero(bad.any(1)).tolist():
        j = int(bad[i].argmax())
        problems[i] = (
            f"{place(i, j)}: {labels.cell_problem(cells[i, j], values[i, j], blank[i, j])}"
        )
    return values, problems


def parse_array(data: Any, bins: Any, samples: Any, kind: str, missing: str) -> Parsed:
    """Read one sample, or a grid of samples by bins. The bins default to 0, 1, 2 and so on."""
    try:
        cells = np.atleast_2d(
            np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else data
        )
    except ValueError:
        raise DataError(
            "The rows of counts differ in length: give every sample every bin."
        ) from None
    if cells.ndim != 2 or not cells.size:
        raise DataError(f"Give counts as one row, or samples by bins, not the shape {cells.shape}.")
    notes = [] if bins is not None else [f"No bins were given, so the first {kind} is taken as 0."]
    given = list(range(cells.shape[1]) if bins is None else bins)
    if samples is None:
        samples = range(1, len(cells) + 1)
    names = [label(name) for name in ([samples] if np.isscalar(samples) else samples)]
    if (len(names), len(given)) != cells.shape:
        raise DataError(
            f"The counts have {cells.shape[0]} rows and {cells.shape[1]} columns, but there are "
            f"{len(names)} samples and {len(given)} bins. Put samples in rows and bins in columns."
        )
    found = read_bins(given, kind, lambda j: f"Bin {j + 1}")
    order = labels.order_bins(found, kind, lambda j: f"Bin {j + 1}")
    values, problems = read_counts(
        cells, missing, notes, lambda i, j: f"Sample {names[i]}, {kind} {label(given[j])}"
    )
    covariates = pd.DataFrame(index=range(len(names)))
    return Parsed(
        values[:, order], [found[j] for j in order], names, kind, problems, covariates, None, notes
    )
