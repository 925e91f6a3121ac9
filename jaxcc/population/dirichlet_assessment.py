"""The paper's model, with its Dirichlet process error, built from a stock's data and settings."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxcc.errors import DataError, listing, unknown
from jaxcc.population.classes import Ages
from jaxcc.population.model import PopulationModel
from jaxcc.population.observations import Catch, Index, Observation
from jaxcc.population.parameters import POSITIVE, Value, checked, is_fixed
from jaxcc.population.priors import Grouped, RandomWalk, Scaled
from jaxcc.population.process import TemporalVariation
from jaxcc.population.rates import Fleet
from jaxcc.population.recruitment import Recruitment
from jaxcc.population.settings import PRIORS, Settings, are_numbers
from jaxcc.population.stock_data import StockData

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


def build_model(data: StockData, settings: Settings) -> PopulationModel:
    """Build the population model that complete settings describe."""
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
