"""Defaults for the settings that describe a stock's data, whichever model is fitted."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.errors import DataError, warn
from jaxcc.io import sam_config as sam
from jaxcc.io.lowestoft import Stock
from jaxcc.io.lowestoft_file import Survey
from jaxcc.io.sam_config import SamConfig
from jaxcc.population.stock.settings import Settings, dotted

_KIND_BY_NAME = {
    "fishable": r"fishable|exploit|fsb|[cl]pue|commercial",
    "total": r"tsb|total",
}


def yields_by_age(stock: Stock) -> Float[np.ndarray, " ages-1"]:
    """Return the weight caught over all years at each age below the plus group."""
    catch = stock.tables["cn"]
    return (catch * stock.tables["cw"].loc[catch.index]).fillna(0).sum().to_numpy()[:-1]


def has_data(survey: Survey) -> bool:
    """Say whether a survey has any value that can be used."""
    return bool((survey.index > 0).any().any())


def _ends_in_plus_group(name: str, index: pd.DataFrame) -> bool:
    """Tell whether cohorts seem to shrink far less on reaching a survey's last age than before."""
    if re.search(rf"(?<!\d){index.columns[-1]} ?(\+(?! ?\d)|plus)", name, re.IGNORECASE):
        return True
    index = index.where(index > 0)
    ratios = (index / index.shift(1).shift(1, axis=1)).dropna(axis=1, thresh=5)
    if ratios.shape[1] < 3 or ratios.columns[-1] != index.columns[-1]:
        return False
    *before, last = ratios.median().to_numpy()[-4:]
    return bool(last > max(0.6, 1.75 * np.median(before)))


def _doubt(name: str, survey: Survey, last_age: int) -> str:
    """Say why a survey's default may be wrong, if there is a reason."""
    key = "plus_group" if survey.by_age else "kind"
    place, age = dotted("surveys", name, key), int(survey.index.columns[-1])
    if survey.by_age and age < last_age and _ends_in_plus_group(name, survey.index):
        return (
            f"Age {age} of {name} looks like a plus group, but is taken as that age alone. Put "
            f"{place} = true (or false, if it is not) in a TOML model file."
        )
    for kind, pattern in _KIND_BY_NAME.items():
        if not survey.by_age and re.search(pattern, name, re.IGNORECASE):
            return (
                f"{name} is taken as an index of spawning biomass, but its name suggests {kind} "
                f'biomass. Put {place} = "{kind}" (or "spawning") in a TOML model file.'
            )
    return ""


def survey_defaults(
    stock: Stock, stated: Mapping[str, Settings], facts: Mapping[str, Settings], version: int
) -> dict[str, Settings]:
    """Return what each survey is taken to be, and warn where nothing states it and it is in doubt.

    `stated` has the user's settings, and `facts` those of a model.cfg in the folder.
    """
    last_age, found = int(stock.tables["cn"].columns[-1]), {}
    for name, survey in stock.surveys.items():
        key = "plus_group" if survey.by_age else "kind"
        value = bool(survey.index.columns[-1] == last_age) if survey.by_age else "spawning"
        own, fact = stated.get(name, {}), facts.get(name, {})
        doubt = "" if key in fact else _doubt(name, survey, last_age)
        place = dotted("surveys", name, key)
        if "doubt" in fact:
            doubt = f"{fact['doubt']} {name} keeps its default, unless you set {place}."
        elif version > 1:
            value = fact.get(key, value)
        elif value is not True and fact.get(key, value) != value:
            doubt = (
                f"SAM's configuration gives {name} another {key.replace('_', ' ')} than a model "
                f"file of format 1 assumes. Set {place}, or put format = 2."
            )
        found[name] = {"use": has_data(survey), key: value}
        if doubt and key not in own and own.get("use", found[name]["use"]):
            warn(doubt)
    return found


def data_defaults(stock: Stock) -> Settings:
    """Return the plus group, the years without fishing, and the ages with most of the yield."""
    catch = stock.tables["cn"]
    if min(catch.shape) < 3 or not (catch > 0).any().any():
        raise DataError(f"{stock.paths['cn']} needs catches in at least 3 years and 3 ages.")
    yields = yields_by_age(stock)
    bulk = np.searchsorted(np.cumsum(yields), np.array([0.15, 0.85]) * yields.sum())
    return {
        "plus_age": int(catch.columns[-1]),
        "closed_years": catch.index[(catch == 0).all(axis=1)].tolist(),
        "fbar": [int(age) for age in catch.columns[bulk]],
    }


def survey_facts(config: SamConfig, stock: Stock, row: int, names: list[str]) -> Settings:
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
            facts[name] = survey_facts(config, stock, row, names) if name in used else {}
        except DataError as error:
            facts[name] = {"doubt": str(error)}
    if any(facts.values()):
        notes.append(
            f"{paths[0].name} says which surveys end in a plus group, and what an index of biomass "
            "measures. Its other options apply only if it is given as SAM's configuration."
        )
    return facts
