"""An age-structured assessment from a folder of Lowestoft files, or from its TOML settings."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.labels import as_codes
from jaxcc.errors import DataError, listing
from jaxcc.io.lowestoft import FILES, Stock, read_lowestoft
from jaxcc.io.write import atomic, check_destination
from jaxcc.population.classes import Ages
from jaxcc.population.defaults import default_settings
from jaxcc.population.model import PopulationModel
from jaxcc.population.observations import Catch, Index, Observation
from jaxcc.population.parameters import POSITIVE, Value, checked, is_fixed
from jaxcc.population.priors import Grouped, RandomWalk, Scaled
from jaxcc.population.process import TemporalVariation
from jaxcc.population.rates import Fleet
from jaxcc.population.recruitment import Recruitment
from jaxcc.population.settings import Settings, merged, parameter, read_settings, to_toml


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """A stock's data, its settings, and the `model` they make. Use `Assessment.read`."""

    stock: Stock
    settings: Settings
    model: PopulationModel

    def __repr__(self) -> str:
        return "\n".join([f"Assessment of {self.model}", *self.model.notes])

    @classmethod
    def read(
        cls,
        source: str | os.PathLike[str],
        fbar: tuple[int, int] | None = None,
        *,
        missing_codes: Any = None,
    ) -> "Assessment":
        """Build the default model for a Lowestoft folder, or the model in a TOML file.

        Args:
            source: the folder or the file.
            fbar: the first and last age in mean F.
            missing_codes: what the files write for a missing value, such as [9999]. They replace
                those of a TOML file, and `write` keeps them.
        """
        source = Path(source)
        if source.is_dir():
            given, folder = {}, source
        elif source.suffix.lower() == ".toml":
            given = read_settings(source)
            folder = source.parent / given["folder"]
        else:
            raise DataError(f"{source} is neither a folder of Lowestoft files nor a .toml model.")
        stated = given.pop("missing_codes", None)
        codes = as_codes(stated if missing_codes is None else missing_codes)
        stock = read_lowestoft(folder, codes)
        defaults = default_settings(stock, str(folder))
        if codes:  # first, since TOML puts plain keys above its sections
            defaults = {"missing_codes": codes} | defaults
        try:
            settings = merged(defaults, given | ({"fbar": list(fbar)} if fbar else {}))
            return cls(stock, settings, build_model(stock, settings))
        except DataError as error:
            raise DataError(f"{source}: {error}") from None

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the settings as a commented TOML file, to edit and read again."""
        path = Path(path)
        check_destination(path, (".toml",), self.stock.paths.values())
        folder = self.stock.paths["cn"].parent.resolve()
        same_drive = folder.drive == path.resolve().drive
        where = Path(os.path.relpath(folder, path.resolve().parent)) if same_drive else folder
        with atomic(path) as partial:
            text = to_toml(self.settings | {"folder": where.as_posix()})
            partial.write_text(text, encoding="utf-8")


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
    value = parameter(f"{place}.{key}", section[key], count)
    return Grouped(checked(f"{place}.{key}", value, POSITIVE), groups.tolist())


def _fleet(fishing: Settings, years: int, ages: int, weight: np.ndarray) -> Fleet:
    def get(key: str, size: int | None = None) -> Value:
        return parameter(f"fishing.{key}", fishing[key], size)

    groups = fishing["selectivity_groups"]
    selectivity: Value = 1.0
    if count := _groups("fishing.selectivity_groups", groups, ages, -1):
        selectivity, drift = get("selectivity", count), get("selectivity_step_sd")
        if not is_fixed(drift) or drift:
            selectivity = RandomWalk(years, selectivity, drift, fishing["selectivity_every"])
        selectivity = Grouped(selectivity, groups)
    return Fleet(RandomWalk(years, get("first_F"), get("step_sd")), selectivity, weight=weight)


def _positive(table: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    if zeros := int((table == 0).sum().sum()):
        notes.append(f"Zeros in {name} ({zeros}) were left out, since errors are lognormal.")
    return table.where(table > 0)


def _observations(
    stock: Stock, settings: Settings, years: range, notes: list[str]
) -> dict[str, Observation]:
    catch = _positive(stock.tables["cn"], "the catch", notes).reindex(years)
    sd = _by_group(settings["catch"], "catch", "sd", np.ones(catch.shape[1], bool))
    found: dict[str, Observation] = {"catch": Catch(catch.to_numpy(), sd, "numbers")}
    for name, survey in stock.surveys.items():
        section = settings["surveys"][name]
        if not section["use"]:
            notes.append(f"The survey {name} was left out.")
            continue
        index = _positive(survey.index, name, notes).reindex(years)
        if not survey.by_age:
            values, covered, measure = index[-1].to_numpy(), np.ones(1, bool), "mature-biomass"
        else:
            values, measure = index.reindex(columns=catch.columns).to_numpy(), "numbers"
            covered = catch.columns.isin(index.columns)
        sd, q = (
            _by_group(section, f"surveys.{name}", key, covered) for key in ("sd", "catchability")
        )
        label = name.replace("/", "-")
        while label in (*found, "fishery", "classes", "recruitment", "process"):
            label += " survey"
        found[label] = Index(values, sd, q, timing=survey.timing, measure=measure)
    if len(found) == 1:
        notes.append("There is no survey, so recent years depend heavily on the priors.")
    return found


def build_model(stock: Stock, settings: Settings) -> PopulationModel:
    """Build the population model that complete settings describe."""
    notes, (catch_years, ages) = list(stock.notes), stock.tables["cn"].axes
    used = [s for name, s in stock.surveys.items() if settings["surveys"][name]["use"]]
    last = max([catch_years[-1], *(survey.index.index[-1] for survey in used)])
    years = range(catch_years[0], last + 1)
    if last > catch_years[-1]:
        notes.append(f"{last} has a survey but no catch, so its F and catch are forecasts.")
    tables = {}
    for key, table in stock.tables.items():
        if key != "cn":
            tables[key] = table.reindex(years, method="ffill").to_numpy()
            if last > table.index[-1]:
                notes.append(f"For {FILES[key][0]}, {last} repeats {table.index[-1]}.")
    longer = [k for k in tables if not stock.tables[k].index.isin(years).all()]
    if longer:
        names = listing(stock.paths[key].name for key in longer if key in stock.paths)
        notes.append(f"Only {years[0]}-{last} of the years in {names} are used.")
    delay = int(ages[0])
    if delay == 0 and tables["mo"][:, 0].any():
        delay = 1
        notes.append(
            "Some fish of age 0 are mature, so recruits follow the year before's spawners."
        )

    def get(section: str, key: str, size: int | None = None) -> Any:
        return parameter(f"{section}.{key}", settings[section][key], size)

    curve = {key: get("recruitment", key) for key in settings["recruitment"] if key != "forms"}
    first, oldest = settings["fbar"][0], settings["fbar"][-1]
    notes.append(f"Age {ages[-1]} is a plus group, and fbar is the mean of ages {first}-{oldest}.")
    closed = (stock.tables["cn"] == 0).all(axis=1).reindex(years, fill_value=False)
    if closed.any():
        notes.append(f"There was no catch in {listing(closed.index[closed])}, so F is 0 then.")
    return PopulationModel(
        effort=1.0 - closed.to_numpy() if closed.any() else 1.0,
        years=years,
        classes=Ages(int(ages[0]), int(ages[-1])),
        initial=get("population", "initial", len(ages)),
        M=Scaled(get("population", "M_multiplier"), tables["nm"]),
        weight=tables["sw"],
        maturity=tables["mo"],
        F_before_spawning=tables["pf"],
        M_before_spawning=tables["pm"],
        recruitment=Recruitment(forms=settings["recruitment"]["forms"], delay=delay, **curve),
        process=TemporalVariation(get("population", "eta")),
        fleets={"fishery": _fleet(settings["fishing"], len(years), len(ages), tables["cw"])},
        observations=_observations(stock, settings, years, notes),
        fbar=tuple(settings["fbar"]),
        unit=settings["population"]["unit"],
        shape_floor=settings["population"]["shape_floor"],
        notes=tuple(notes),
    )
