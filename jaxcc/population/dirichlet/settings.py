"""The paper's model for a stock in Lowestoft files: its settings, their defaults, and its builder.

Priors are wide. Those with units are centred by a rough reading of the catches, so the defaults do
not depend on the units, the ages or the species.
"""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxcc.errors import DataError, listing, unknown
from jaxcc.io.lowestoft import Stock
from jaxcc.population.dirichlet.classes import Ages
from jaxcc.population.dirichlet.model import PopulationModel
from jaxcc.population.dirichlet.observations import Catch, Index
from jaxcc.population.dirichlet.parameters import (
    POSITIVE,
    Grouped,
    RandomWalk,
    Scaled,
    Value,
    checked,
    is_fixed,
)
from jaxcc.population.dirichlet.population import SHAPE_FLOOR, Observation
from jaxcc.population.dirichlet.process import TemporalVariation
from jaxcc.population.dirichlet.rates import Fleet
from jaxcc.population.dirichlet.recruitment import Recruitment
from jaxcc.population.registry import Recipe
from jaxcc.population.stock.data import StockData, prepare
from jaxcc.population.stock.defaults import yields_by_age
from jaxcc.population.stock.settings import FORMAT_VERSION, Setting, Settings, are_numbers

PRIORS = {
    "lognormal": ("median", "log_sd"),
    "normal": ("mean", "sd"),
    "half-normal": ("sd",),
    "uniform": ("lower", "upper"),
    "beta": ("a", "b"),
    "gamma": ("shape", "rate"),
}
_GROUPS = "Ages with the same number share a value. Count from 0."
_DIRICHLET: dict[str, Any] = {
    "population": {
        "unit": Setting("number", "How many fish a 1 in cn.dat stands for."),
        "initial": Setting("parameter", "The numbers at each age in the first year."),
        "M_multiplier": Setting("parameter", "Multiplies the natural mortality in nm.dat."),
        "eta": Setting(
            "parameter", "The concentration of survival: less means more process error."
        ),
        "shape_floor": Setting("number", "Limits the process error of rare ages; see the manual."),
    },
    "recruitment": {
        "forms": Setting(
            "texts", "Averaged over: beverton-holt, ricker, hockey-stick or shepherd."
        ),
        "slope": Setting("parameter", "Recruits per unit of spawning biomass in a small stock."),
        "capacity": Setting("parameter", "The highest median recruitment."),
        "power": Setting("parameter", "Shepherd's exponent; the other forms ignore it."),
        "sd": Setting("parameter", "Of log recruitment about the curve."),
        "autocorrelation": Setting("parameter", "Between successive years' deviations."),
    },
    "fishing": {
        "first_F": Setting("parameter", "F in the first year, at the ages whose selectivity is 1."),
        "step_sd": Setting("parameter", "The yearly step of the random walk in log F."),
        "unfished_ages": Setting("wholes", "The ages that have no F."),
        "selectivity_groups": Setting("groups", f"{_GROUPS} -1 holds selectivity at 1."),
        "selectivity": Setting("parameter", "Of each group in the first year."),
        "selectivity_step_sd": Setting(
            "parameter", "The yearly drift in its logarithm; 0 for none."
        ),
        "selectivity_every": Setting("whole", "The years between the knots of that drift."),
    },
    "catch": {
        "sd": Setting("parameter", "The error in log catch at age, for each group of ages."),
        "sd_groups": Setting("groups", _GROUPS),
    },
    "surveys": {
        "*": {
            "catchability": Setting("parameter", "The index per fish, for each group of ages."),
            "catchability_groups": Setting("groups", _GROUPS),
            "sd": Setting("parameter", "The error in the log index, for each group of ages."),
            "sd_groups": Setting("groups", _GROUPS),
        }
    },
}
_ROUGH_F = 0.4
_MEASURES = {
    "numbers": "numbers",
    "spawning": "mature-biomass",
    "catch": "catch-biomass",
    "fishable": "fishable-biomass",
    "total": "biomass",
}
_DISTRIBUTIONS: dict[str, Any] = {
    "lognormal": lambda median, log_sd: dist.LogNormal(np.log(median), log_sd),
    "normal": dist.Normal,
    "half-normal": dist.HalfNormal,
    "uniform": dist.Uniform,
    "beta": dist.Beta,
    "gamma": dist.Gamma,
}


def _lognormal_prior(median: Any, log_sd: float) -> dict[str, Any]:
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


def _defaults(stock: Stock, given: Settings) -> Settings:
    """Return the defaults of a format. Those of format 1 never change, since files rely on them."""
    version = given.get("format", FORMAT_VERSION)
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
            "catchability": _lognormal_prior(
                ratio.fillna(ratio.median()).fillna(1)[: count - shared], 1.5
            ),
            "catchability_groups": [min(i, count - 1 - shared) for i in range(count)],
            "sd": _lognormal_prior(0.35, 0.5),
            "sd_groups": [min(i, 1) for i in range(count)] if count > 2 else [0] * count,
        }
    return {
        "population": {
            "unit": 1000,
            "initial": _lognormal_prior(numbers[0], 1.5),
            "M_multiplier": 1.0,
            "eta": _lognormal_prior(1e4, 1.5),
            "shape_floor": SHAPE_FLOOR,
        },
        "recruitment": {
            "forms": ["beverton-holt", "ricker"],
            "slope": _lognormal_prior(3 * recruits / np.median(ssb), 1.0),
            "capacity": _lognormal_prior(1.5 * recruits, 1.0),
            "power": 1.0,
            "sd": _lognormal_prior(0.6, 0.5),
            "autocorrelation": {"prior": "beta", "a": 1.5, "b": 3.0},
        },
        "fishing": {
            "first_F": _lognormal_prior(0.3, 1.0),
            "step_sd": _lognormal_prior(0.15, 0.5),
            "unfished_ages": ages[unfished].tolist(),
            "selectivity_groups": groups.tolist(),
            "selectivity": _lognormal_prior(selectivity, 1.0),
            # A drift that is too small for a stock is made up by process error, which biases it.
            "selectivity_step_sd": _lognormal_prior(0.15, 0.5) if version > 1 else 0.1,
            "selectivity_every": 5,
        },
        "catch": {"sd": _lognormal_prior(0.25, 0.5), "sd_groups": _ends_apart(len(ages))},
        "surveys": surveys,
    }


def _parameter(name: str, given: Any, size: int | None = None) -> Any:
    """Turn a setting into fixed numbers or a NumPyro prior: one value, or `size` of them."""

    def numbers(value: Any) -> np.ndarray:
        if not are_numbers(value) or np.size(value) not in (1, size):
            wanted = "one number" if size in (None, 1) else f"one number, or {size}"
            raise DataError(f"{name} takes {wanted}, not {value!r}.")
        return np.full(size, value, float) if size else np.array(value, float).reshape(())

    if not isinstance(given, dict):
        return numbers(given)
    family = given.get("prior")
    if not isinstance(family, str) or family not in PRIORS:
        raise unknown(f"prior for {name}", family, PRIORS)
    words = PRIORS[family]
    for word in given:
        if word not in ("prior", *words):
            raise unknown(f"key in the prior for {name}", word, words)
    if len(given) <= len(words):
        raise DataError(f"The {family} prior for {name} needs {listing(words)}.")
    values = {word: numbers(given[word]) for word in words}
    for word, value in values.items():
        least = values["lower"] if word == "upper" else -np.inf if word in ("mean", "lower") else 0
        if (value <= least).any():
            raise DataError(f"In the prior for {name}, {word} must be above {least}.")
    return _DISTRIBUTIONS[family](*values.values())


def _groups(name: str, groups: list[int], ages: int, least: int = 0) -> int:
    """Check the groups of some ages, and count them."""
    used = sorted(set(groups) - {-1})
    if len(groups) != ages or min(groups) < least or used != list(range(len(used))):
        raise DataError(
            f"{name} needs a number for each of {ages} ages, counting from 0 without gaps, not "
            f"{groups}."
        )
    return len(used)


def _by_group(section: Settings, place: str, key: str, covered: np.ndarray) -> Value:
    """Return a parameter that groups of the covered ages share."""
    given = section[f"{key}_groups"]
    count = _groups(f"{place}.{key}_groups", given, int(covered.sum()))
    groups = np.full(len(covered), -1)
    groups[covered] = given
    value = _parameter(f"{place}.{key}", section[key], count)
    return Grouped(checked(f"{place}.{key}", value, POSITIVE), groups.tolist())


def _fleet(fishing: Settings, data: StockData) -> Fleet:
    years, ages = data.catch.shape

    def get(key: str, size: int | None = None) -> Value:
        return _parameter(f"fishing.{key}", fishing[key], size)

    groups = fishing["selectivity_groups"]
    selectivity: Value = 1.0
    if count := _groups("fishing.selectivity_groups", groups, ages, -1):
        selectivity, drift = get("selectivity", count), get("selectivity_step_sd")
        if not is_fixed(drift) or drift:
            selectivity = RandomWalk(years, selectivity, drift, fishing["selectivity_every"])
        selectivity = Grouped(selectivity, groups)
    if not data.fished.all():
        selectivity = Scaled(selectivity, data.fished * 1.0)
    F = RandomWalk(years, get("first_F"), get("step_sd"))
    return Fleet(F, selectivity, weight=data.catch_weight)


def _observations(data: StockData, settings: Settings) -> dict[str, Observation]:
    sd = _by_group(settings["catch"], "catch", "sd", np.ones(len(data.ages), bool))
    found: dict[str, Observation] = {"catch": Catch(data.catch, sd, "numbers")}
    labels = data.labels(("fishery", "classes", "recruitment", "process"))
    for name, survey in data.surveys.items():
        covered = survey.covered if survey.kind == "numbers" else np.ones(1, bool)
        sd, q = (
            _by_group(settings["surveys"][name], f"surveys.{name}", key, covered)
            for key in ("sd", "catchability")
        )
        pooled = survey.plus_group and not survey.covered[-1]
        found[labels[name]] = Index(
            survey.values, sd, q, timing=survey.timing, measure=_MEASURES[survey.kind],
            plus_group=int(data.ages[survey.covered][-1]) if pooled else None,
        )  # fmt: skip
    return found


def _build(stock: Stock, settings: Settings) -> PopulationModel:
    """Build the population model that complete settings describe."""
    # A survey's empty last row is kept, as it is in the posteriors that users have saved.
    data = prepare(stock, settings, settings["fishing"]["unfished_ages"], empty_years=True)
    notes, years, ages = list(data.notes), data.years, data.ages
    delay = int(ages[0])
    if delay == 0 and data.maturity[:, 0].any():
        delay = 1
        notes.append(
            "Some fish of age 0 are mature, so recruits follow the year before's spawners."
        )
    if not data.surveys:
        notes.append("There is no survey, so recent years depend heavily on the priors.")

    def get(section: str, key: str, size: int | None = None) -> Any:
        return _parameter(f"{section}.{key}", settings[section][key], size)

    curve = {key: get("recruitment", key) for key in settings["recruitment"] if key != "forms"}
    return PopulationModel(
        effort=1.0 - data.closed if data.closed.any() else 1.0,
        years=years.tolist(),
        classes=Ages(int(ages[0]), int(ages[-1])),
        initial=get("population", "initial", len(ages)),
        M=Scaled(get("population", "M_multiplier"), data.M),
        weight=data.stock_weight,
        maturity=data.maturity,
        F_before_spawning=data.F_before_spawning,
        M_before_spawning=data.M_before_spawning,
        recruitment=Recruitment(forms=settings["recruitment"]["forms"], delay=delay, **curve),
        process=TemporalVariation(get("population", "eta")),
        fleets={"fishery": _fleet(settings["fishing"], data)},
        observations=_observations(data, settings),
        fbar=data.fbar,
        unit=settings["population"]["unit"],
        shape_floor=settings["population"]["shape_floor"],
        notes=tuple(notes),
        units=data.units,
    )


RECIPE = Recipe(
    _build,
    _DIRICHLET,
    _defaults,
    "A parameter is a fixed number, a list of them, or a prior, whose own numbers may be lists "
    "with a value for each group:\n"
    + "\n".join(
        f'  {{ prior = "{name}", {", ".join(f"{word} = ..." for word in words)} }}'
        for name, words in PRIORS.items()
    ),
)
