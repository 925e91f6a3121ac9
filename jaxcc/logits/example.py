"""Simulated survey hauls, with the truth behind them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcc.errors import whole_number

Z = 0.5
AGES, LENGTHS = np.arange(1, 21), np.arange(8, 47)
FINAL_LENGTHS = {"north": 44.0, "south": 40.0}
CONCENTRATION, AGED_PER_CLASS = 200, 2


class Hauls(NamedTuple):
    """Simulated hauls, as three tables.

    Attributes:
        lengths: the `count` of fish in each `haul`, `area` and `length`.
        ages: a row for each aged fish, with its `haul`, `area`, `length` and `age`.
        truth: each area's true `proportion` at each length and age.
    """

    lengths: pd.DataFrame
    ages: pd.DataFrame
    truth: pd.DataFrame


def _population(final_length: float) -> np.ndarray:
    """Return the proportions by length and age. The end classes are open."""
    mean = final_length * (1 - np.exp(-0.25 * (AGES + 0.8)))
    edges = np.r_[-np.inf, LENGTHS[1:], np.inf]
    joint = np.diff(special.ndtr((edges[:, None] - mean) / 3.2), axis=0) * np.exp(-Z * AGES)
    return np.asarray(joint / joint.sum())


def example_hauls(hauls: int = 20, seed: int = 1) -> Hauls:
    """Simulate a survey of two areas, "north" and "south". It is not a real stock.

    Z is 0.5 from age 1, and fish grow larger in the north. A haul has about 200 fish in 1 cm
    classes, with about twice the multinomial variance. Up to two fish of each class are aged.

    Args:
        hauls: the number of hauls in each area.
        seed: the random seed.

    Returns:
        The tables `lengths`, `ages` and `truth`.
    """
    hauls = whole_number("hauls", hauls, 1, 10_000)
    rng = np.random.default_rng(whole_number("seed", seed))
    measured, aged, truth = [], [], []
    for area, final_length in FINAL_LENGTHS.items():
        joint = _population(final_length)
        at_length = joint.sum(1)
        names = np.array([f"{area[0].upper()}{i + 1}" for i in range(hauls)])
        shares = rng.dirichlet(CONCENTRATION * at_length, hauls)
        counts = rng.multinomial(rng.integers(150, 251, hauls), shares)
        ages = rng.multinomial(np.minimum(counts, AGED_PER_CLASS), joint / at_length[:, None])
        h, k = np.nonzero(counts)
        measured.append(
            pd.DataFrame(
                {"haul": names[h], "area": area, "length": LENGTHS[k], "count": counts[h, k]}
            )
        )
        h, k, a = (index.repeat(ages[ages > 0]) for index in np.nonzero(ages))
        aged.append(
            pd.DataFrame({"haul": names[h], "area": area, "length": LENGTHS[k], "age": AGES[a]})
        )
        k, a = np.indices(joint.shape).reshape(2, -1)
        truth.append(
            pd.DataFrame(
                {"area": area, "length": LENGTHS[k], "age": AGES[a], "proportion": joint[k, a]}
            )
        )
    return Hauls(*(pd.concat(parts, ignore_index=True) for parts in (measured, aged, truth)))
