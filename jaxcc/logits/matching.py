"""Matching a key to length distributions: their strata, classes and units, and the weights."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.data.labels import label, parse_numbers
from jaxcc.data.table import find_column
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.logits.key import KeyFit
from jaxcc.logits.samples import HaulCounts
from jaxcc.logits.table import describe, frame_of, open_table
from jaxcc.messages import spelled

MAX_POINTS = 10
MAX_WEIGHT = 1e18

PER_HAUL = (
    "Strata were weighted by their mean count per haul with fish, so the numbers at age are those "
    "in one haul from each stratum."
)


def stratum_weights(
    samples: HaulCounts, weights: Any
) -> tuple[Float[np.ndarray, " strata"], list[str]]:
    """Return each stratum's number of fish, and a note on where they came from."""
    strata = samples.cells
    if isinstance(weights, str):
        if weights not in ("mean", "total"):
            raise unknown("weights", weights, ("mean", "total"))
        totals = samples.summed.sum(1)
        if weights == "total" or samples.haul is None:
            return totals, ["Strata were weighted by their total count."]
        return totals / np.bincount(samples.cell), [PER_HAUL]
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


def with_covariates(strata: pd.DataFrame, key: Any, at: Mapping[str, Any]) -> pd.DataFrame:
    """Give the strata the covariates that only the key has, and check that none is lacking."""
    for name, value in at.items():
        if name not in key.strata or name in strata or not np.isscalar(value):
            raise DataError(
                f"at takes one value for a covariate that only the key has, not {name}."
            )
    if lacking := sorted(set(key.covariates) - {*strata, *at}):
        raise DataError(
            f"The key depends on {listing(lacking)}, but the length model has no such strata. Add "
            "them to its formula or its strata, or give their values as at."
        )
    return strata.assign(**at)


def key_points(
    measured: HaulCounts, key: Any, notes: list[str]
) -> tuple[Float[np.ndarray, "classes points"], Float[np.ndarray, "classes points"]]:
    """Return the same number of points in each length class, and where to read the key for them.

    A class is labelled by its lower bound. So the key for a class of 20 to 22 cm is the mean of
    a 1 cm key at 20 and at 21, and not the key at 20.
    """
    step = float(np.median(key.samples.widths))
    count = int(np.clip(round(measured.widths.max() / step), 1, MAX_POINTS))
    points = measured.classes[:, None] + measured.widths[:, None] * (np.arange(count) + 0.5) / count
    if not np.allclose(measured.widths, step):
        notes.append(
            f"The key has classes of {label(step)}, so it was averaged over each length class, "
            "whose label was taken as its lower bound."
        )
    # A classic key is constant within a class, and a smooth one is a curve through lower bounds.
    return points, np.round(points - step / 2 * isinstance(key, KeyFit), 9)


def warn_of_shared_key(key: Any, groups: Iterable[str]) -> None:
    """Warn of groups that share one key, though their aged fish could be told apart."""
    roles = key.reading.roles if key.reading else {}
    for name in groups:
        if name in key.covariates:
            continue
        if name in key.strata:
            shared = key.strata[name].nunique() > 1 and key.eliminated is None
        else:
            shared = roles.get(find_column(roles, name)) == "pooled"
        if shared:
            warn(one_key_served(name, f"fit the key by {name}, and do not name it in strata"))


def one_key_served(name: str, remedy: str) -> str:
    """Say that groups shared a key."""
    return (
        f"One key served every {name}, so their age compositions differ only through their "
        f"lengths. For a key for each, {remedy}."
    )


def check_coverage(numbers: Float[np.ndarray, "*shape"], known: Bool[np.ndarray, "*shape"]) -> None:
    """Refuse to age many fish by proportions that the data leave open, and warn of a few."""
    share = numbers[~known].sum() / numbers.sum()
    text = (
        f"For {share:.2%} of the fish, the data do not determine the key or the length "
        f"distribution. Use formulas with fewer interactions, a lower {spelled('plus_age')}, or "
        f"under separation {spelled('penalty', 'firth')}."
    )
    if share > 0.05:
        raise DataError(text)
    if share > 1e-4:
        warn(text)
