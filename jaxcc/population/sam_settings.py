"""SAM's model.cfg as settings: all of it for the lognormal model, and survey facts for both."""

import re

import numpy as np
from jaxtyping import Bool

from jaxcc.errors import DataError, warn
from jaxcc.io import sam_config as sam
from jaxcc.io.lowestoft import Stock
from jaxcc.io.sam_config import SamConfig
from jaxcc.population.settings import Settings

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


def option_behind(config: SamConfig, message: str) -> str:
    """Say which option of a configuration gave the setting that a message names, if one did."""
    for setting, name in _OPTIONS.items():
        if name in config and re.search(rf"(?<![\w/-]){re.escape(setting)}(?!\w)", message):
            return f" In {config.path.name} that is ${name}, on line {config.lines[name]}."
    return ""


def _facts(config: SamConfig, stock: Stock, row: int, names: list[str]) -> Settings:
    """Return what the file says of a survey's last age, or of the biomass that it measures."""
    fleets = len(names) + 1
    if stock.surveys[names[row - 1]].by_age:
        # An older file has one flag, which says nothing of the surveys.
        flags = config.whole("maxAgePlusGroup", 1, fleets) if "maxAgePlusGroup" in config else []
        return {"plus_group": flags[row] == 1} if len(flags) > 1 else {}
    if "keyBiomassTreat" not in config:
        return {}
    code = config.whole("keyBiomassTreat", fleets)[row]
    return {"kind": config.choice("keyBiomassTreat", code, sam.BIOMASS_KINDS)}


def facts_in_folder(stock: Stock, used: list[str], notes: list[str]) -> dict[str, Settings]:
    """Take the surveys' plus groups and kinds from a model.cfg beside the data, if it is theirs."""
    paths = [path for path in sorted(stock.folder.iterdir()) if path.suffix.lower() == ".cfg"]
    paths = [path for path in paths if path.stem.lower() == "model"] or paths
    if len(paths) != 1 or not stock.surveys:
        return {}
    try:
        config = sam.read_sam_config(paths[0])
        names = sam.match_surveys(config, stock, used)
    except DataError as error:
        notes.append(f"Nothing was taken from {paths[0].name}. {error}")
        return {}
    facts = {}
    for row, name in enumerate(names, 1):
        try:
            facts[name] = _facts(config, stock, row, names) if name in used else {}
        except DataError as error:
            facts[name] = {"doubt": str(error)}
    if any(facts.values()):
        notes.append(
            f"{paths[0].name} says which surveys end in a plus group, and what an index of biomass "
            "measures. Its other options apply only if it is given as SAM's configuration."
        )
    return facts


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
        section: Settings = _facts(config, stock, row, names) if row else {}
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
