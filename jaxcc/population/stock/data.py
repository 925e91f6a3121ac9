"""A stock's files as the arrays that an assessment model is fitted to."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.io.lowestoft import Stock, span
from jaxcc.io.lowestoft_file import Survey
from jaxcc.io.lowestoft_folder import ROLES
from jaxcc.messages import headline
from jaxcc.population.stock.settings import Settings, dotted

ByYearAndAge = Float[np.ndarray, "years ages"]
KINDS = ("spawning", "catch", "fishable", "total")
# Each table of biology, by the name of its file.
_BIOLOGY = {
    "M": "nm", "stock_weight": "sw", "catch_weight": "cw", "maturity": "mo",
    "F_before_spawning": "pf", "M_before_spawning": "pm",
}  # fmt: skip


class SurveyData(NamedTuple):
    """One survey, laid over the stock's years and ages.

    Attributes:
        values: NaN where missing or not covered. A biomass index has one value a year.
        covered: the ages that it counts: none, for a biomass index.
        timing: its middle, as a fraction of the year.
        plus_group: whether its last covered age sums all older ages.
        kind: "numbers", or for a biomass index "spawning", "catch", "fishable" or "total".
    """

    values: ByYearAndAge | Float[np.ndarray, " years"]
    covered: Bool[np.ndarray, " ages"]
    timing: float
    plus_group: bool
    kind: str


@dataclasses.dataclass(frozen=True, eq=False)
class StockData:
    """What an assessment is fitted to.

    Attributes:
        years: from the first catch to the last year with any data that are used.
        catch: in numbers. NaN is missing, as zeros are.
        surveys: those in use, in the file's order.
        closed: the years with no fishing.
        fished: False for an age that was never caught.
        fbar: the first and last age in mean F.
        notes: what was assumed.
        units: of numbers and of biomass, for labels.
    """

    years: Int[np.ndarray, " years"]
    ages: Int[np.ndarray, " ages"]
    catch: ByYearAndAge
    surveys: dict[str, SurveyData]
    M: ByYearAndAge
    stock_weight: ByYearAndAge
    catch_weight: ByYearAndAge
    maturity: ByYearAndAge
    F_before_spawning: ByYearAndAge
    M_before_spawning: ByYearAndAge
    closed: Bool[np.ndarray, " years"]
    fished: Bool[np.ndarray, " ages"]
    fbar: tuple[int, int]
    notes: tuple[str, ...]
    units: tuple[str, str] = ("", "")

    def extended(self, count: int) -> "StockData":
        """Add years that have the last one's biology, and fishing but no data."""

        def longer(x: np.ndarray, fill: Any = None) -> np.ndarray:
            return np.concatenate(
                [x, np.full((count, *x.shape[1:]), x[-1] if fill is None else fill)]
            )

        return dataclasses.replace(
            self,
            years=self.years[0] + np.arange(len(self.years) + count),
            catch=longer(self.catch, np.nan),
            surveys={
                k: s._replace(values=longer(s.values, np.nan)) for k, s in self.surveys.items()
            },
            closed=longer(self.closed, False),
            **{name: longer(getattr(self, name)) for name in _BIOLOGY},  # type: ignore[arg-type]
        )

    def labels(self, taken: tuple[str, ...]) -> dict[str, str]:
        """Return each survey's name in results, which is none of those that a model has `taken`."""
        names: dict[str, str] = {}
        for name in self.surveys:
            label = name.replace("/", "-")
            while label in (*names.values(), "catch", *taken):
                label += " survey"
            names[name] = label
        return names


def _positive(table: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    if zeros := int((table == 0).sum().sum()):
        notes.append(f"Zeros in {name} ({zeros}) were left out, since errors are lognormal.")
    return table.where(table > 0)


def _biology(stock: Stock, years: range, notes: list[str]) -> dict[str, ByYearAndAge]:
    tables = {}
    for key, table in stock.tables.items():
        if key != "cn":
            tables[key] = table.reindex(years, method="ffill").to_numpy(float)
            if years[-1] > table.index[-1]:
                notes.append(f"For {ROLES[key].meaning}, {years[-1]} repeats {table.index[-1]}.")
    if longer := [key for key in tables if not stock.tables[key].index.isin(years).all()]:
        names = listing(stock.paths[key].name for key in longer if key in stock.paths)
        notes.append(f"Only {years[0]}-{years[-1]} of the years in {names} are used.")
    return tables


def _survey(
    name: str, survey: Survey, section: Settings, years: range, ages: pd.Index, notes: list[str]
) -> SurveyData:
    notes += survey.notes
    for doubt in survey.doubts:
        warn(doubt)
    index = _positive(survey.index, name, notes).reindex(years)
    if index.isna().all().all():
        raise DataError(
            f"{name} has no values in the stock's years and ages: put "
            f"{dotted('surveys', name, 'use')} = false."
        )
    covered = ages.isin(index.columns)
    if survey.by_age:
        plus_group = section["plus_group"]
        counts = "is a plus group" if plus_group or covered[-1] else "is that age alone"
        notes.append(f"Age {index.columns[-1]} of {name} {counts}.")
        values = index.reindex(columns=ages).to_numpy()
        return SurveyData(values, covered, survey.timing, plus_group, "numbers")
    if (kind := section["kind"]) not in KINDS:
        raise unknown(dotted("surveys", name, "kind"), kind, KINDS)
    notes.append(f"{name} is an index of {kind} biomass.")
    return SurveyData(index[-1].to_numpy(), covered, survey.timing, False, kind)


def _years(stock: Stock, empty_years: bool, used: list[str], notes: list[str]) -> range:
    first, last_catch = stock.tables["cn"].index[[0, -1]]
    indices = [stock.surveys[name].index for name in used]
    if not empty_years:
        indices = [index[(index > 0).any(axis=1)] for index in indices]
    last = max([last_catch, *(year for index in indices for year in index.index[-1:])])
    if len(ahead := pd.RangeIndex(last_catch + 1, last + 1)):
        notes.append(f"{span(ahead)} has a survey but no catch, so its F and catch are forecasts.")
    return range(first, last + 1)


def _closed(
    catch: pd.DataFrame, stated: list[int], years: range, notes: list[str]
) -> Bool[np.ndarray, " years"]:
    empty = catch.index[~(catch > 0).any(axis=1)]
    if wrong := [year for year in stated if year not in empty]:
        raise DataError(
            f"closed_years has {listing(wrong)}, but it may hold only years whose catches are 0 or "
            f"missing: {listing(empty) or 'there are none'}."
        )
    if stated:
        notes.append(
            f"There was no catch in {listing(stated)}, so F is 0 then. If the catch was only not "
            "sampled, put closed_years = [] in a TOML model file."
        )
    if unsampled := [year for year in empty if year not in stated]:
        notes.append(f"The catch of {listing(unsampled)} is taken as unsampled, so F goes on.")
    return np.isin(years, stated)


def _fished(
    catch: pd.DataFrame, unfished: Sequence[int], notes: list[str]
) -> Bool[np.ndarray, " ages"]:
    ages = catch.columns
    never = ages[~(catch > 0).any()]
    if wrong := [age for age in unfished if age not in never]:
        raise DataError(
            f"fishing.unfished_ages has {listing(wrong)}, but it may hold only ages that were "
            f"never caught: {listing(never) or 'there are none'}."
        )
    if unfished:
        notes.append(f"Age {listing(unfished)} was never caught, so it has no F.")
    return ~ages.isin(unfished)


def _summary(stock: Stock, used: list[str], plus_group: bool) -> str:
    years, ages = stock.tables["cn"].axes
    return headline(
        f"Read catches of ages {span(ages)}{'+' * plus_group} in {span(years)} and "
        f"{len(used) or 'no'} survey{'s' * (len(used) != 1)} from "
        f"{listing(path.name for path in stock.paths.values())}."
    )


def prepare(
    stock: Stock,
    settings: Settings,
    unfished: Sequence[int] = (),
    *,
    plus_group: bool = True,
    empty_years: bool = False,
) -> StockData:
    """Lay out a stock's files as complete settings say.

    Args:
        stock: the files' tables.
        settings: all of them, of which this reads those that describe the data.
        unfished: the ages that have no F.
        plus_group: whether the last age keeps its own survivors.
        empty_years: whether a survey's last rows add years even if they have no values.
    """
    catch, sections = stock.tables["cn"], settings["surveys"]
    ages, fbar = catch.columns, settings["fbar"]
    if not (len(fbar) == 2 and ages[0] <= fbar[0] <= fbar[1] <= ages[-1]):
        raise DataError(
            f"fbar must be a first and last age from {ages[0]} to {ages[-1]}, not {fbar}."
        )
    used = [name for name in stock.surveys if sections[name]["use"]]
    notes = [_summary(stock, used, plus_group), *stock.notes]
    notes.append(
        f"Age {ages[-1]} is {'a' if plus_group else 'no'} plus group, and fbar is the mean of ages "
        f"{fbar[0]}-{fbar[1]}."
    )
    years = _years(stock, empty_years, used, notes)
    tables = _biology(stock, years, notes)
    closed = _closed(catch, settings["closed_years"], years, notes)
    surveys = {}
    for name, survey in stock.surveys.items():
        if name in used:
            found = surveys[name] = _survey(name, survey, sections[name], years, ages, notes)
            if found.kind == "catch" and not np.isnan(found.values[closed]).all():
                raise DataError(
                    f"{name} is an index of the catch, and has a value in a year without fishing. "
                    "Remove the value, or take that year out of closed_years."
                )
        elif (survey.index > 0).any().any():
            notes.append(f"The survey {name} was left out.")
        else:
            notes += [*survey.notes, f"The survey {name} was left out, having no values to use."]
    return StockData(
        years=np.array(years),
        ages=ages.to_numpy(),
        catch=_positive(catch, "the catch", notes).reindex(years).to_numpy(),
        surveys=surveys,
        **{name: tables[key] for name, key in _BIOLOGY.items()},
        closed=closed,
        fished=_fished(catch, unfished, notes),
        fbar=(int(fbar[0]), int(fbar[1])),
        notes=tuple(notes),
        units=tuple(settings["units"]),
    )
