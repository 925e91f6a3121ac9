"""The lognormal model's settings: their keys, SAM's defaults, and SAM's model.cfg."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxcc.errors import warn
from jaxcc.io import sam_config as sam
from jaxcc.io.lowestoft import Stock
from jaxcc.io.sam_config import SamConfig
from jaxcc.population.lognormal.model import LognormalModel
from jaxcc.population.registry import Recipe
from jaxcc.population.stock.data import StockData, prepare
from jaxcc.population.stock.defaults import survey_facts
from jaxcc.population.stock.settings import Setting, Settings

_ERRORS = {
    "sd_groups": Setting("groups", "The error in the logarithm, by age (keyVarObs)."),
    "correlation_groups": Setting(
        "wholes", "Empty for independent errors, or by step between ages (keyCorObs)."
    ),
}
_LOGNORMAL: dict[str, Any] = {
    "population": {
        "sd_groups": Setting(
            "groups", "Process error by age; the first is the recruits' (keyVarLogN)."
        ),
        "plus_group": Setting("flag", "Whether the last age keeps its own survivors."),
    },
    "recruitment": {"form": Setting("text", "random-walk, ricker or beverton-holt.")},
    "fishing": {
        "groups": Setting("groups", "F by age, or -1 for none (keyLogFsta)."),
        "sd_groups": Setting("groups", "The yearly step in log F, by age (keyVarF)."),
        "correlation": Setting(
            "text", "Of those steps between ages: none, equal or ar1 (corFlag)."
        ),
    },
    "catch": _ERRORS,
    "surveys": {
        "*": {
            "catchability_groups": Setting("groups", "The index per fish, by age (keyLogFpar)."),
            **_ERRORS,
        }
    },
}
_OPTIONS = {
    "fishing.groups": "keyLogFsta",
    "fishing.sd_groups": "keyVarF",
    "population.sd_groups": "keyVarLogN",
    "sd_groups": "keyVarObs",
    "catchability_groups": "keyLogFpar",
    "correlation_groups": "keyCorObs",
    "fbar": "fbarRange",
    'form = "random-walk"': "stockRecruitmentModelCode",
}


def _last_two_share(seen: Bool[np.ndarray, " ages"]) -> Int[np.ndarray, " ages"]:
    """Number the ages that have data. One that has none takes its neighbour's number."""
    return np.clip(np.cumsum(seen) - 1, 0, max(seen.sum() - 2, 0))


def _free_blocks(given: Settings, key: str, size: int) -> Iterator[int]:
    """Give each fleet its own hundred, so that editing one's groups does not tie it to another."""
    step = 100 if size <= 100 else 1000
    sections = [given.get("catch", {}), *given.get("surveys", {}).values()]
    taken = {group // step for section in sections for group in section.get(key, [])}
    return (step * block for block in itertools.count() if block not in taken)


def _defaults(stock: Stock, given: Settings) -> Settings:
    """Return the default groups, numbered apart from those that are `given`."""
    caught = (stock.tables["cn"] > 0).any().to_numpy()
    size = len(caught)
    q, sd = (_free_blocks(given, f"{key}_groups", size) for key in ("catchability", "sd"))
    catch = {"sd_groups": [next(sd)] * size, "correlation_groups": []}
    surveys = {}
    for name, survey in stock.surveys.items():
        seen = (survey.index > 0).any().to_numpy()
        surveys[name] = {
            "catchability_groups": (next(q) + _last_two_share(seen)).tolist(),
            "sd_groups": [next(sd)] * len(seen),
            "correlation_groups": [],
        }
    return {
        "population": {"sd_groups": [0, *[1] * (size - 1)], "plus_group": True},
        "recruitment": {"form": "random-walk"},
        "fishing": {
            "groups": np.where(caught, _last_two_share(caught), -1).tolist(),
            "sd_groups": [0] * size,
            "correlation": "ar1",
        },
        "catch": catch,
        "surveys": surveys,
    }


def option_behind(config: SamConfig, message: str) -> str:
    """Say which option of a configuration gave the setting that a message names, if one did."""
    for setting, name in _OPTIONS.items():
        if name in config and re.search(rf"(?<![\w/-]){re.escape(setting)}(?!\w)", message):
            return f" In {config.path.name} that is ${name}, on line {config.lines[name]}."
    return ""


def _own_keys(
    config: SamConfig, option: str, row: list[int], own: Bool[np.ndarray, " ages"], name: str,
    seen: Bool[np.ndarray, " own"],
) -> list[int]:  # fmt: skip
    """Return a fleet's keys at its own ages. An age with no data needs none, so borrows one."""
    keys = np.array(row)[own]
    if (keys[seen] < 0).any():
        raise config.fault(option, f"lacks a key for an age that {name} has. Give it one.")
    return np.where(keys < 0, max(keys.max(), 0), keys).tolist()  # type: ignore[no-any-return]


def _fleets(config: SamConfig, stock: Stock, names: list[str]) -> list[Settings]:
    """Return the groups of the catch, and then of each survey."""
    catch, count = stock.tables["cn"], len(names) + 1
    size = catch.shape[1]
    structures = config.words("obsCorStruct") or ["ID"] * count
    if len(structures) != count:
        raise config.fault("obsCorStruct", f"needs a word for each of {count} fleets.")
    found = []
    for row, name in enumerate(["the catch", *names]):
        own = sam.columns_of(stock.surveys[name], stock) if row else np.ones(size, bool)
        seen = ((stock.surveys[name].index if row else catch) > 0).any().to_numpy()
        section: Settings = survey_facts(config, stock, row, names) if row else {}
        options = {"catchability_groups": "keyLogFpar"} if row else {}
        for key, option in (options | {"sd_groups": "keyVarObs"}).items():
            keys = config.keys(option, count, size)[row]
            section[key] = _own_keys(config, option, keys, own, name, seen)
        section["correlation_groups"] = []
        if structures[row] == "AR" and (steps := own[1:] & own[:-1]).any():
            keys = config.keys("keyCorObs", count, size - 1)[row]
            section["correlation_groups"] = _own_keys(
                config, "keyCorObs", keys, steps, name, seen[1:] & seen[:-1]
            )
        found.append(section)
    return found


def from_sam_config(config: SamConfig, stock: Stock, used: list[str]) -> Settings:
    """Return the lognormal model's settings that a configuration states."""
    sam.refuse_unsupported(config)
    names = sam.match_surveys(config, stock, used)
    fleets, size = len(names) + 1, stock.tables["cn"].shape[1]
    catch, *surveys = _fleets(config, stock, names)
    population: Settings = {}
    recruitment: Settings = {}
    fishing: Settings = {"groups": config.keys("keyLogFsta", fleets, size)[0]}
    if "keyVarF" in config:
        fishing["sd_groups"] = config.keys("keyVarF", fleets, size)[0]
    if (name := "corFlag") in config:
        fishing["correlation"] = config.choice(name, config.whole(name, 1)[0], sam.CORRELATIONS)
    if (name := "stockRecruitmentModelCode") in config:
        recruitment["form"] = config.choice(name, config.whole(name, 1)[0], sam.FORMS)
    if "keyVarLogN" in config:
        population["sd_groups"] = config.whole("keyVarLogN", size)
    if "maxAgePlusGroup" in config:
        population["plus_group"] = config.whole("maxAgePlusGroup", 1, fleets)[0] == 1
    if stock.attributes:
        warn(f"{stock.attributes[0]} So the fit will differ from SAM's.")
    return ({"fbar": config.whole("fbarRange", 2)} if "fbarRange" in config else {}) | {
        "population": population,
        "recruitment": recruitment,
        "fishing": fishing,
        "catch": catch,
        "surveys": dict(zip(names, surveys, strict=True)),
    }


def laid_out(stock: Stock, settings: Settings) -> StockData:
    """Return a stock's data as this model reads them."""
    catch = stock.tables["cn"]
    groups = dict(zip(catch.columns, settings["fishing"]["groups"], strict=False))
    # The model itself checks the groups.
    unfished = [int(age) for age in catch.columns[~(catch > 0).any()] if groups.get(age, -1) < 0]
    return prepare(stock, settings, unfished, plus_group=settings["population"]["plus_group"])


def _build(stock: Stock, settings: Settings) -> LognormalModel:
    return LognormalModel(laid_out(stock, settings), settings)


RECIPE = Recipe(
    _build,
    _LOGNORMAL,
    _defaults,
    "In a list of groups, equal numbers share a parameter. As in SAM, that holds across the catch "
    "and the surveys too. Numbers may have gaps.",
)
