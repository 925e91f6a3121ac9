"""A stock's files as the arrays that both assessment models are fitted to."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.errors import DataError, listing
from jaxcc.io.lowestoft import FILES, Stock

ByYearAndAge = Float[np.ndarray, "years ages"]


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
                notes.append(f"For {FILES[key][0]}, {years[-1]} repeats {table.index[-1]}.")
    if longer := [key for key in tables if not stock.tables[key].index.isin(years).all()]:
        names = listing(stock.paths[key].name for key in longer if key in stock.paths)
        notes.append(f"Only {years[0]}-{years[-1]} of the years in {names} are used.")
    return tables


def _surveys(
    stock: Stock, settings: dict[str, Any], years: range, notes: list[str]
) -> dict[str, SurveyData]:
    ages, found = stock.tables["cn"].columns, {}
    for name, survey in stock.surveys.items():
        if not settings["surveys"][name]["use"]:
            notes.append(f"The survey {name} was left out.")
            continue
        index = _positive(survey.index, name, notes).reindex(years)
        covered = ages.isin(index.columns)
        values = index.reindex(columns=ages) if survey.by_age else index[-1]
        kind = "numbers" if survey.by_age else "spawning"
        found[name] = SurveyData(values.to_numpy(), covered, survey.timing, bool(covered[-1]), kind)
    return found


def prepare(stock: Stock, settings: dict[str, Any]) -> StockData:
    """Lay out a stock's files as complete settings say."""
    notes, catch = list(stock.notes), stock.tables["cn"]
    used = [s for name, s in stock.surveys.items() if settings["surveys"][name]["use"]]
    last = max([catch.index[-1], *(survey.index.index[-1] for survey in used)])
    years, ages = range(catch.index[0], last + 1), catch.columns.to_numpy()
    if last > catch.index[-1]:
        notes.append(f"{last} has a survey but no catch, so its F and catch are forecasts.")
    tables = _biology(stock, years, notes)
    fbar = settings["fbar"]
    if not (len(fbar) == 2 and ages[0] <= fbar[0] <= fbar[1] <= ages[-1]):
        raise DataError(
            f"fbar must be a first and last age from {ages[0]} to {ages[-1]}, not {fbar}."
        )
    notes.append(
        f"Age {ages[-1]} is a plus group, and fbar is the mean of ages {fbar[0]}-{fbar[1]}."
    )
    closed = (catch == 0).all(axis=1).reindex(years, fill_value=False)
    if closed.any():
        notes.append(f"There was no catch in {listing(closed.index[closed])}, so F is 0 then.")
    return StockData(
        years=np.array(years),
        ages=ages,
        catch=_positive(catch, "the catch", notes).reindex(years).to_numpy(),
        surveys=_surveys(stock, settings, years, notes),
        M=tables["nm"],
        stock_weight=tables["sw"],
        catch_weight=tables["cw"],
        maturity=tables["mo"],
        F_before_spawning=tables["pf"],
        M_before_spawning=tables["pm"],
        closed=closed.to_numpy(),
        fished=((catch > 0).any() | catch.isna().all()).to_numpy(),
        fbar=(int(fbar[0]), int(fbar[1])),
        notes=tuple(notes),
    )
