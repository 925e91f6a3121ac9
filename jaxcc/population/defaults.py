"""Default settings for any stock in Lowestoft files.

Priors are wide. Those with units are centred by a rough reading of the catches, so the defaults do
not depend on the units, the ages or the species.
"""

from typing import Any

import numpy as np

from jaxcc.errors import DataError
from jaxcc.io.lowestoft import Stock
from jaxcc.population.model import SHAPE_FLOOR
from jaxcc.population.settings import FORMAT_VERSION, Settings

_ROUGH_F = 0.4


def _lognormal(median: Any, log_sd: float) -> dict[str, Any]:
    rounded = np.vectorize(lambda x: float(f"{x:.3g}"))(median)
    return {"prior": "lognormal", "median": rounded.tolist(), "log_sd": log_sd}


def _rough_numbers(stock: Stock) -> np.ndarray:
    """Run Pope's cohort analysis backwards from a guess at F."""
    table = stock.tables["cn"].where(stock.tables["cn"] > 0)
    if min(table.shape) < 3 or table.isna().all().all():
        raise DataError(f"{stock.paths['cn']} needs catches in at least 3 years and 3 ages.")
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


def default_settings(stock: Stock, folder: str) -> Settings:
    """Return the default model's settings."""
    numbers, catch = _rough_numbers(stock), stock.tables["cn"]
    years, ages = catch.axes
    mature = (stock.tables["sw"] * stock.tables["mo"]).loc[years].to_numpy()
    ssb, recruits = (numbers * mature).sum(1), np.median(numbers[:, 0])
    if not (ssb > 0).all():
        raise DataError(f"{stock.paths['mo']} and sw.dat give no spawning biomass in some year.")

    # Selectivity is 1 at the age that gives most of the yield, and the last two ages share theirs.
    yields = (catch * stock.tables["cw"].loc[years]).fillna(0).sum().to_numpy()[:-1]
    peak = int(yields.argmax())
    groups = np.minimum(np.arange(len(ages)), len(ages) - 2)
    rates = np.nan_to_num(catch.to_numpy() / numbers).mean(0)[:-1] + 1e-4
    selectivity = np.delete(rates / rates[peak], peak)
    groups = np.where(groups == peak, -1, groups - (groups > peak))
    bulk = np.searchsorted(np.cumsum(yields), np.array([0.15, 0.85]) * yields.sum())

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
            "use": bool(ratio.notna().any()),
            "catchability": _lognormal(
                ratio.fillna(ratio.median()).fillna(1)[: count - shared], 1.5
            ),
            "catchability_groups": [min(i, count - 1 - shared) for i in range(count)],
            "sd": _lognormal(0.35, 0.5),
            "sd_groups": [min(i, 1) for i in range(count)] if count > 2 else [0] * count,
        }
    return {
        "format": FORMAT_VERSION,
        "folder": folder,
        "fbar": [int(age) for age in ages[bulk]],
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
            "selectivity_groups": groups.tolist(),
            "selectivity": _lognormal(selectivity, 1.0),
            "selectivity_step_sd": 0.1,
            "selectivity_every": 5,
        },
        "catch": {"sd": _lognormal(0.25, 0.5), "sd_groups": _ends_apart(len(ages))},
        "surveys": surveys,
    }
