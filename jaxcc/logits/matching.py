"""Matching a key to length distributions: their strata, classes and units, and the weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.data.labels import label, parse_numbers
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.logits.key import KeyFit
from jaxcc.logits.lengths import LengthFit
from jaxcc.logits.table import describe, frame_of, open_table

MAX_POINTS = 10
MAX_WEIGHT = 1e18


def stratum_weights(
    lengths: LengthFit, weights: Any
) -> tuple[Float[np.ndarray, " strata"], list[str]]:
    """Return each stratum's number of fish, and a note on where they came from."""
    samples, strata = lengths.samples, lengths.cells()
    if isinstance(weights, str):
        if weights not in ("mean", "total"):
            raise unknown("weights", weights, ("mean", "total"))
        totals = samples.summed.sum(1)
        if weights == "total" or samples.haul is None:
            return totals, ["Strata were weighted by their total count."]
        note = "Strata were weighted by their mean count per haul with fish."
        return totals / np.bincount(samples.cell), [note]
    if (frame := frame_of(weights)) is not None:
        table = open_table(frame)
        table.source = "the table of weights"
        keys = table.frame[[table.column(name) for name in strata.columns]]
        pairs = list(zip(describe(keys), table.frame[table.column("weight")], strict=True))
    elif isinstance(weights, Mapping | pd.Series):
        pairs = [
            ("/".join(map(label, name if isinstance(name, tuple) else [name])), value)
            for name, value in weights.items()
        ]
    else:
        raise DataError("weights must be 'mean', 'total', a dictionary or a DataFrame.")
    given, names = dict(pairs), describe(strata)
    if len(given) < len(pairs) or set(given) != set(names):
        raise DataError(
            f"Give one weight for each stratum that has lengths ({listing(names)}), not for "
            f"{listing(name for name, _ in pairs)}."
        )
    values = parse_numbers(np.array([given[name] for name in names], object))[0]
    if not ((values >= 0) & (values <= MAX_WEIGHT)).all():
        raise DataError(
            f"Each weight must be a number of fish, from 0 to {MAX_WEIGHT:g}: correct them."
        )
    return values, ["Strata were weighted by the numbers given."]


def _check_range(lengths: LengthFit, key: KeyFit, shares: np.ndarray, notes: list[str]) -> None:
    """Refuse lengths in another unit than the key's, and report those beyond its range."""
    measured, (low, high) = lengths.samples, key.length_range
    beyond = (measured.classes + measured.widths <= low) | (
        measured.classes >= high + key.samples.widths[-1]
    )
    outside = shares[beyond].sum()
    units = {measured.length_unit, key.samples.length_unit} - {""}
    ranges = (
        f"The lengths run from {label(measured.classes[0])} to {label(measured.classes[-1])}, and "
        f"the aged fish from {label(low)} to {label(high)}."
    )
    if len(units) > 1 or outside > 0.5:
        raise DataError(
            f"{ranges} If one is in millimetres and the other in centimetres, convert them to one "
            "unit; otherwise use a key that covers these lengths."
        )
    if beyond.any():
        text = f"{ranges} The key was extrapolated to {outside:.2%} of the fish."
        notes.append(text)
        if outside > 0.01:
            warn(text)


def key_cells(
    lengths: LengthFit,
    key: KeyFit,
    at: Mapping[str, Any],
    shares: Float[np.ndarray, " classes"],
    notes: list[str],
) -> pd.DataFrame:
    """Return where to read the key: the same number of points in each stratum and length class.

    A class is labelled by its lower bound. So the key for a class of 20 to 22 cm is the mean of
    a 1 cm key at 20 and at 21, and not the key at 20.
    """
    _check_range(lengths, key, shares, notes)
    strata, measured = lengths.cells(), lengths.samples
    for name, value in at.items():
        if name not in key.strata or name in strata or not np.isscalar(value):
            raise DataError(
                f"at takes one value for a covariate that only the key has, not {name}."
            )
    needed = {name for part in key.regressions for name in part.design.formula.variables}
    if lacking := sorted(needed - {"length", *strata, *at}):
        raise DataError(
            f"The key depends on {listing(lacking)}, but the length model has no such strata. Add "
            "them to its formula or its strata, or give their values as at."
        )
    step = float(np.median(key.samples.widths))
    count = int(np.clip(round(measured.widths.max() / step), 1, MAX_POINTS))
    points = measured.classes[:, None] + measured.widths[:, None] * (np.arange(count) + 0.5) / count
    if not np.allclose(measured.widths, step):
        notes.append(
            f"The key has classes of {label(step)}, so it was averaged over each length class, "
            "whose label was taken as its lower bound."
        )
    where = pd.DataFrame({"length": np.round(points - step / 2, 9).ravel()})
    return strata.assign(**at).merge(where, how="cross")


def check_coverage(
    numbers: Float[np.ndarray, "strata classes"], known: Bool[np.ndarray, "strata classes"]
) -> None:
    """Refuse to age many fish by proportions that the data leave open, and warn of a few."""
    share = numbers[~known].sum() / numbers.sum()
    text = (
        f"For {share:.2%} of the fish, the data do not determine the key or the length "
        "distribution. Use formulas with fewer interactions, a lower plus_age, or under "
        "separation penalty='firth'."
    )
    if share > 0.05:
        raise DataError(text)
    if share > 1e-4:
        warn(text)
