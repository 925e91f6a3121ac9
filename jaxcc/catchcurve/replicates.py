"""Simulating catch curves, and refitting them."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc import likelihoods
from jaxcc.catchcurve.objective import CurveObjective, Sample, draw
from jaxcc.catchcurve.problem import Setup, starting_points
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import Bin, bin_label
from jaxcc.errors import DataError, warn, whole_number
from jaxcc.inference.solution import Solution
from jaxcc.runtime.keys import replicate_ids
from jaxcc.runtime.tiling import map_chunks, map_rows, take, tile_shape

MAX_REPLICATES = 5_000_000


def check_replicates(replicates: int, samples: int = 1) -> int:
    """Check a number of replicates against what memory can be expected to hold."""
    if whole_number("replicates", replicates, 1) * samples > MAX_REPLICATES:
        raise DataError(
            f"{replicates:,} replicates of {samples:,} samples exceed the limit of "
            f"{MAX_REPLICATES:,} in one call. Run fewer, or several calls with different seeds."
        )
    return int(replicates)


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
        *take((values, sample._replace(statistic=None)), 0 * index),
        replicate_ids(seed, stream, index),
    )
    drawn = map_rows(draw, objective, rows, label="Simulating")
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


def refit_replicates(
    setup: Setup,
    fit: Solution,
    labels: Sequence[str],
    replicates: int,
    seed: int,
    starts: int,
    **search: Any,
) -> Solution:
    """Simulate from each fit, in its own groups, and refit. `nll` is the full likelihood's."""
    objective, original = setup.objective, setup.problem
    likelihood = likelihoods.by_name(objective.layout.likelihood)
    # Unfitted samples get a stand-in to simulate from, and their replicates are marked invalid.
    values = whole_fish(objective, np.where(fit.ok[:, None], fit.values, 1.0))
    lower, upper = original.lower.copy(), original.upper.copy()
    if not likelihood.CONTINUOUS:
        lower[:, -1] = upper[:, -1] = values[:, -1]
    design = original.data._replace(statistic=None)
    fitted = dataclasses.replace(original, data=design, lower=lower, upper=upper, valid=fit.ok)
    ids = np.concatenate([replicate_ids(seed, name, np.arange(replicates)) for name in labels])
    solution = fit.blank(len(ids))

    def work(chunk: slice) -> None:
        owner = np.arange(chunk.start, chunk.stop) // replicates
        problem, truth = fitted.select(owner), values[owner]
        drawn = map_rows(draw, objective, (truth, problem.data, ids[chunk]))
        begins = problem.data.leader == np.arange(objective.layout.slots)
        data = problem.data._replace(statistic=likelihood.statistic(drawn, begins))
        problem, points = dataclasses.replace(problem, data=data), truth[:, None]
        if starts > 1:
            more = starting_points(objective.layout, problem, drawn, starts - 1)
            points = np.concatenate([points, more], axis=1)
        part = problem.solve(points, **search)
        part.nll[:] += likelihood.nll_constant(drawn, truth[:, -1], begins)
        solution.put(chunk, part)

    map_chunks(work, len(ids), max(tile_shape()[1] // starts, 1), "Bootstrapping")
    return solution
