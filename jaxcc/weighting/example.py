"""A simulated assessment's compositions, to try the methods on."""

import numpy as np
import pandas as pd

from jaxcc.data.sets import CompositionSets
from jaxcc.weighting.inputs import read_composition_sets


def example_table() -> pd.DataFrame:
    """Return the long table of `example_composition_sets`."""
    rng = np.random.default_rng(2014)
    years, ages = np.arange(2009, 2025), np.arange(1, 13)
    recruits = np.exp(rng.normal(0, 0.6, len(years) + len(ages)))
    alive = recruits[years[:, None] - years[0] + ages[-1] - ages] * np.exp(-0.35 * ages)
    n, frames = rng.integers(30, 120, len(years)), []
    for fleet, half_selected in (("trawl", 3.5), ("survey", 1.5)):
        expected = alive / (1 + np.exp(1.5 * (half_selected - ages)))
        expected /= expected.sum(1, keepdims=True)
        if fleet == "trawl":
            factor = np.linalg.cholesky(0.7 ** np.abs(ages[:, None] - ages))
            errors = rng.standard_normal(alive.shape) @ factor.T
            observed = expected * np.exp(0.5 * np.sqrt(n.mean() / n)[:, None] * errors)
        else:
            observed = rng.gamma(150 * (n / n.mean())[:, None] * expected)
        frames.append(pd.DataFrame({
            "fleet": fleet,
            "year": years.repeat(len(ages)),
            "age": np.tile(ages, len(years)),
            "observed": (observed / observed.sum(1, keepdims=True)).round(4).ravel(),
            "expected": expected.round(6).ravel(),
            "n": n.repeat(len(ages)),
        }))  # fmt: skip
    return pd.concat(frames, ignore_index=True)


def example_composition_sets() -> CompositionSets:
    """Return 16 simulated years of 12 ages from two fleets, rounded to four decimals.

    The truth is LN2 with sigma = 0.5 and phi = 0.7 for "fleet trawl", and a Dirichlet with
    alpha0 = 150 for "fleet survey".
    """
    return CompositionSets(
        read_composition_sets(example_table()), ["Simulated data, not a real stock."]
    )
