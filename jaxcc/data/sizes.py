"""Turning a table's values into numbers of fish, by each sample's size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.data.compositions import Compositions
from jaxcc.errors import warn

MAX_FISH = 1e12


class Scaled(NamedTuple):
    """Samples that sum to their sizes. One of unknown size keeps its values.

    Attributes:
        values: the fish, which are zeros in a sample that has a problem.
        scale: what each sample was multiplied by.
        problems: for each sample, why it cannot be used, or "".
        notes: a line if any sample was scaled.
    """

    values: Float[np.ndarray, "samples bins"]
    scale: Float[np.ndarray, " samples"]
    problems: np.ndarray
    notes: tuple[str, ...]


def warn_of_percentages(data: Compositions, used: Bool[np.ndarray, " samples"]) -> None:
    """Warn if every sample whose total stands for its size sums to 100."""
    totals = data.sample_size[data.size_from_total & used]
    # Rounded percentages miss 100 by a few, but so may a lone sample of counts.
    if len(totals) and (np.abs(totals - 100) <= 3 * (len(totals) > 1)).all():
        about = "about " if (totals != 100).any() else ""
        warn(f"Every sample sums to {about}100. If these are percentages, give sample_size.")


def scale_to_size(data: Compositions) -> Scaled:
    """Scale each sample to its `sample_size`, and warn if the values look like percentages."""
    problems = np.array(data.problems, object)
    values = np.where((problems == "")[:, None], data.values, 0)
    totals = values.sum(1)
    resized = ~np.isnan(data.sample_size) & (totals > 0) & (data.sample_size != totals)
    scale = np.where(resized, data.sample_size / np.where(resized, totals, 1), 1)
    for i in np.flatnonzero(totals * scale > MAX_FISH).tolist():
        problems[i] = f"{data.place(i)}: its total exceeds {MAX_FISH:g}. Give sample_size."
    sound = (problems == "") & (totals > 0)
    warn_of_percentages(data, sound)
    values = np.where(sound[:, None], values, 0) * scale[:, None]
    # Counts that were closed to proportions come back exactly whole.
    whole = np.round(values)
    values = np.where(np.abs(values - whole) <= 1e-13 * whole, whole, values)
    notes = ("Values were scaled to sum to sample_size, and then taken as fish.",)
    return Scaled(values, scale, problems, notes if resized.any() else ())
