"""The default settings of the paper's model, for any stock in Lowestoft files.

Priors are wide. Those with units are centred by a rough reading of the catches, so the defaults do
not depend on the units, the ages or the species.
"""

from typing import Any

import numpy as np

from jaxcc.errors import DataError
from jaxcc.io.lowestoft import Stock
from jaxcc.population.data_defaults import yields_by_age
from jaxcc.population.model import SHAPE_FLOOR
from jaxcc.population.settings import Settings

_ROUGH_F = 0.4


def _lognormal(median: Any, log_sd: float) -> dict[str, Any]:
    rounded = np.vectorize(lambda x: float(f"{x:.3g}"))(median)
    return {"prior": "lognormal", "median": rounded.tolist(), "log_sd": log_sd}


def _rough_numbers(stock: Stock) -> np.ndarray:
    """Run Pope's cohort analysis backwards from a guess at F."""
    table = stock.tables["cn"].where(stock.tables["cn"] > 0)
    catch = table.fillna(table.median()).fillna(table.min().min()).to_numpy()
    M = stock.tables["nm"].loc[table.index].to_numpy()
    numbers = catch * (M + _ROUGH_F) / _ROUGH_F / -np.expm1(-M - _ROUGH_F)
    for t in range(len(catch) - 2, -1, -1):
        half = np.exp(M[t, :-2] / 2)
        numbers[t, :-2] = (numbers[t + 1, 1:-1] * half + catch[t, :-2]) * half
    return np.asarray(numbers)


def _ends_apart(ages: int) -> list[int]:
    """Group ages into the youngest, the oldest and the rest."""
    return [0, *[1] * (ages - 2), 2] if ages > 3 else [0] * ages


def dirichlet_defaults(stock: Stock, version: int) -> Settings:
    """Return the defaults of a format. Those of format 1 never change, since files rely on them."""
    numbers, catch = _rough_numbers(stock), stock.tables["cn"]
    years, ages = catch.axes
    mature = (stock.tables["sw"] * stock.tables["mo"]).loc[years].to_numpy()
    ssb, recruits = (numbers * mature).sum(1), np.median(numbers[:, 0])
    if not (ssb > 0).all():
        raise DataError(
            f"{stock.paths['mo']} and {stock.paths['sw'].name} give no spawning biomass in "
            f"{years[~(ssb > 0)][0]}. Give that year's maturity and weights."
        )

    # Selectivity is 1 at the age that gives most of the yield, and the last two ages share theirs.
    peak = int(yields_by_age(stock).argmax())
    shares = np.minimum(np.arange(len(ages)), len(ages) - 2)
    rates = np.nan_to_num(catch.to_numpy() / numbers).mean(0)[:-1] + 1e-4
    unfished = ((catch == 0).any() & ~(catch > 0).any()).to_numpy() & (version > 1)
    free = np.setdiff1d(shares[~unfished], peak)
    groups = np.where(np.isin(shares, free), np.searchsorted(free, shares), -1)
    selectivity = rates[free] / rates[peak] if len(free) else 1.0

    surveys = {}
    for name, survey in stock.surveys.items():
        index = survey.index.where(survey.index > 0)
        rows = np.minimum(index.index - years[0], len(years) - 1)
        by_age = survey.by_age
        rough = numbers[rows][:, index.columns - ages[0]] if by_age else ssb[rows, None]
        ratio = (index / rough).median()
        count = len(ratio)
        shared = by_age and count > 1 and index.columns[-1] == ages[-1]
        surveys[name] = {
            "catchability": _lognormal(
                ratio.fillna(ratio.median()).fillna(1)[: count - shared], 1.5
            ),
            "catchability_groups": [min(i, count - 1 - shared) for i in range(count)],
            "sd": _lognormal(0.35, 0.5),
            "sd_groups": [min(i, 1) for i in range(count)] if count > 2 else [0] * count,
        }
    return {
        "population": {
            "unit": 1000,
            "initial": _lognormal(numbers[0], 1.5),
            "M_multiplier": 1.0,
            "eta": _lognormal(1e4, 1.5),
            "shape_floor": SHAPE_FLOOR,
        },
        "recruitment": {
            "forms": ["beverton-holt", "ricker"],
            "slope": _lognormal(3 * recruits / np.median(ssb), 1.0),
            "capacity": _lognormal(1.5 * recruits, 1.0),
            "power": 1.0,
            "sd": _lognormal(0.6, 0.5),
            "autocorrelation": {"prior": "beta", "a": 1.5, "b": 3.0},
        },
        "fishing": {
            "first_F": _lognormal(0.3, 1.0),
            "step_sd": _lognormal(0.15, 0.5),
            "unfished_ages": ages[unfished].tolist(),
            "selectivity_groups": groups.tolist(),
            "selectivity": _lognormal(selectivity, 1.0),
            # A drift that is too small for a stock is made up by process error, which biases it.
            "selectivity_step_sd": _lognormal(0.15, 0.5) if version > 1 else 0.1,
            "selectivity_every": 5,
        },
        "catch": {"sd": _lognormal(0.25, 0.5), "sd_groups": _ends_apart(len(ages))},
        "surveys": surveys,
    }
