"""Simulating catch curves as compositions."""

import itertools

import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxcc.catchcurve.objective import CurveObjective, Sample
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import Bin, bin_label
from jaxcc.errors import warn
from jaxcc.inference.replicates import check_replicates
from jaxcc.runtime.keys import replicate_ids, replicate_key
from jaxcc.runtime.tiling import map_rows, take


def _draw(
    objective: CurveObjective, row: tuple[Array, Sample, UInt32[Array, " 3"]]
) -> Float[Array, " slots"]:
    return objective.draw_proportions(replicate_key(row[2]), *row[:2])


def whole_fish(objective: CurveObjective, values: Float[np.ndarray, "samples p"]) -> np.ndarray:
    """Round a multinomial's sample sizes, since only whole fish can be drawn."""
    if objective.layout.likelihood != "multinomial":
        return values
    sizes = np.maximum(np.round(values[:, -1:]), 1)
    if (np.abs(sizes - values[:, -1:]) > 1e-6).any():
        warn("Sample sizes were rounded to whole numbers of fish for the simulation.")
    return np.concatenate([values[:, :-1], sizes], axis=1)


def simulate_one(
    objective: CurveObjective,
    values: Float[np.ndarray, "1 p"],
    sample: Sample,
    stream: str,
    replicates: int,
    seed: int,
) -> Compositions:
    """Simulate one curve as compositions, with a bin for each group."""
    values = whole_fish(objective, values)
    index = np.arange(check_replicates(replicates))
    rows = (
        *take((values, sample._replace(statistic=None, crude=None)), 0 * index),
        replicate_ids(seed, stream, index),
    )
    drawn = map_rows(_draw, objective, rows, label="Simulating")
    slots = np.unique(sample.leader[0])
    drawn, ages = drawn[:, slots], slots + objective.first_age
    bins = [Bin(start, end - 1) for start, end in itertools.pairwise(ages)]
    if objective.layout.likelihood == "multinomial":
        drawn = np.round(drawn * values[0, -1])
    result = Compositions(drawn, [*map(bin_label, bins), f"{ages[-1]:g}+"], range(replicates))
    result.notes = (
        f"Simulated from a {objective.layout.likelihood} catch curve with seed {seed}.",
    )
    return result
