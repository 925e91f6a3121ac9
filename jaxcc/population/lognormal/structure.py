"""From the lognormal model's settings to its parameters, and to which ages and fleets use each."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcc.errors import DataError, listing, unknown
from jaxcc.inference.solve.parameters import Correlation, Log, Parameter
from jaxcc.population.stock.data import StockData

FORMS = ("random-walk", "ricker", "beverton-holt")
CORRELATIONS = ("none", "equal", "ar1")
# Positions in the parameter table, or -1 for none.
Places = tuple[int, ...]

# The shift lets a search reach the least sd in a few steps, where the data want none.
_SD = {"lower": 1e-3, "upper": 10.0, "transform": Log(0.05)}
_SCALE = {"lower": 0.0, "transform": Log()}
_MOST_CORRELATED = 0.999


class Series(NamedTuple):
    """The catch or a survey. Its places are by age, or one each for an index of biomass.

    Attributes:
        kind: "catch-at-age", or a survey's kind.
        correlation: of each age's error with that of the age before.
        pool: the ages that its last one sums, if they are several.
    """

    kind: str
    timing: float
    catchability: Places
    sd: Places
    correlation: Places = ()
    pool: Places = ()


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that chooses the model's compiled programs. A year's states are log N, then log F.

    Attributes:
        groups: each age's F state, or -1.
        step_sd: by F state.
        process_sd: by age. The first is the recruits'.
        curve: the stock-recruitment curve's slope and capacity.
        delay: the years from spawning to recruitment.
        by_age: the catch, then the surveys that count fish at age.
        span: the furthest apart in age that two correlated data lie with none between.
        unseen: the ages whose first numbers nothing else would determine.
    """

    groups: Places
    step_sd: Places
    correlation: str
    rho: int
    process_sd: Places
    plus_group: bool
    form: str
    curve: Places
    delay: int
    by_age: tuple[Series, ...]
    biomass: tuple[Series, ...]
    span: int
    unseen: Places

    @property
    def ages(self) -> int:
        """The number of ages."""
        return len(self.groups)

    @property
    def size(self) -> int:
        """The number of states in a year."""
        return self.ages + len(self.step_sd)

    @property
    def reach(self) -> int:
        """How many years make one step of the chain, so that spawners lie in the step before."""
        return max(self.delay, 1) if self.curve else 1


def _groups(name: str, given: Sequence[int], count: int, what: str, least: int = 0) -> list[int]:
    if len(given) != count or min(given, default=0) < least:
        raise DataError(
            f"{name} needs a number of {least} or more for each of {count} {what}, not "
            f"{list(given)}."
        )
    return list(given)


def _spans(labels: Sequence[int]) -> str:
    runs = np.split(labels, np.flatnonzero(np.diff(labels) != 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


class _ParameterList:
    """Collects parameters, each named by the fleets and ages that share it."""

    def __init__(self) -> None:
        self.rows: list[Parameter] = []

    def add(self, name: str, **row: Any) -> int:
        self.rows.append(Parameter(name, **row))
        return len(self.rows) - 1

    def shared(
        self, word: str, uses: Mapping[str, Mapping[Any, int]], **row: Any
    ) -> dict[str, dict[Any, int]]:
        """Add a parameter for each group. `uses` has each owner's group by age, or by None."""
        places = {}
        for group in sorted({group for use in uses.values() for group in use.values()} - {-1}):
            owners = {k: [a for a, g in use.items() if g == group] for k, use in uses.items()}
            names = [
                f"{owner}.{word}" + (f"[{_spans(ages)}]" if len(uses[owner]) > len(ages) else "")
                for owner, ages in owners.items()
                if ages
            ]
            places[group] = self.add(" = ".join(names), **row)
        return {k: {a: places.get(g, -1) for a, g in use.items()} for k, use in uses.items()}


def series_names(data: StockData) -> dict[str, str]:
    """Return each survey's name in results, by its name in the file."""
    return data.labels(("fishing", "recruitment", "survival"))


def _series(table: _ParameterList, data: StockData, settings: Mapping[str, Any]) -> list[Series]:
    """Add the observations' parameters, and lay out the catch and then each survey."""
    ages = data.ages.tolist()
    sections = {"catch": ("catch", settings["catch"], ages)}
    for name, label in series_names(data).items():
        covered = data.ages[data.surveys[name].covered].tolist() or [None]
        sections[label] = (f"surveys.{name}", settings["surveys"][name], covered)

    def uses(key: str, least: int = 0) -> dict[str, dict[Any, int]]:
        found = {}
        for label, (place, section, covered) in sections.items():
            given, steps = section.get(f"{key}_groups", []), key == "correlation"
            if given or key == "sd" or (label != "catch" and not steps):
                what = "steps between its ages" if steps else "ages"
                given = _groups(f"{place}.{key}_groups", given, len(covered) - steps, what, least)
                found[label] = dict(zip(covered[steps:], given, strict=True))
        return found

    uncaught = dict.fromkeys(data.ages[np.isnan(data.catch).all(0)].tolist(), -1)
    spreads = uses("sd", -1)
    for label, use in spreads.items():
        if bare := [
            a for a, g in use.items() if g < 0 and not (label == "catch" and a in uncaught)
        ]:
            what = "its index" if bare[0] is None else f"age {bare[0]}"
            raise DataError(f"{sections[label][0]}.sd_groups needs a group for {what}.")
    spreads["catch"] |= uncaught
    q = table.shared("catchability", uses("catchability"), **_SCALE)
    sd = table.shared("sd", spreads, start=0.4, **_SD)
    between = table.shared(
        "correlation", uses("correlation", -1), lower=1e-6, upper=_MOST_CORRELATED, start=0.4,
        transform=Correlation(),
    )  # fmt: skip

    def places(found: Any, label: str, keys: Sequence[Any] = ages) -> Places:
        return tuple(found.get(label, {}).get(key, -1) for key in keys)

    found = [Series("catch-at-age", 0.0, *(places(x, "catch") for x in (q, sd, between)))]
    for label, survey in zip(list(sections)[1:], data.surveys.values(), strict=True):
        if survey.kind != "numbers":
            found.append(Series(survey.kind, 0.0, *(places(x, label, [None]) for x in (q, sd))))
            continue
        last = int(np.flatnonzero(survey.covered)[-1])
        pool = tuple(range(last, len(ages))) if survey.plus_group and last < len(ages) - 1 else ()
        own = (places(x, label) for x in (q, sd, between))
        found.append(Series("numbers", float(survey.timing), *own, pool))  # type: ignore[arg-type, call-arg]
    return found


def _fishing_states(data: StockData, given: Sequence[int]) -> list[int]:
    """Number the F states from 0, and check that the catches can determine each."""
    given = _groups("fishing.groups", given, len(data.ages), "ages", -1)
    used, caught = sorted(set(given) - {-1}), ~np.isnan(data.catch).all(0)
    groups = np.array([used.index(group) if group >= 0 else -1 for group in given])
    if (lacking := caught & (groups < 0)).any():
        raise DataError(
            f"fishing.groups gives age {data.ages[lacking][0]} no F, but it is caught: give it a "
            "group."
        )
    for state in range(len(used)):
        if not caught[groups == state].any():
            raise DataError(
                f"No catch of age {listing(data.ages[groups == state])} is known, so its F cannot "
                "be estimated: in fishing.groups give it -1, or the group of another age."
            )
    if not used:
        raise DataError("No catch at age is known, and the lognormal model needs some.")
    return groups.tolist()  # type: ignore[no-any-return]


def _span(data: StockData, series: Sequence[Series]) -> int:
    tables = [data.catch, *(survey.values for survey in data.surveys.values())]
    return max(
        (
            int(np.diff(np.flatnonzero(~np.isnan(row))).max(initial=1))
            for table, layout in zip(tables, series, strict=True)
            if max(layout.correlation, default=-1) >= 0
            for row in table
        ),
        default=0,
    )


def _unseen(data: StockData, series: Sequence[Series], plus_group: bool) -> Places:
    """Find the first year's ages whose cohort has no datum before it joins others, or leaves."""
    seen, count = ~np.isnan(data.catch), len(data.ages)
    for survey, layout in zip(data.surveys.values(), series[1:], strict=True):
        if survey.kind == "numbers":
            seen |= ~np.isnan(survey.values) & ~np.isin(np.arange(count), layout.pool)
    alone = (seen.diagonal(age)[: max(count - plus_group - age, 1)] for age in range(count))
    return tuple(age for age, own in enumerate(alone) if age and not own.any())


def build_structure(
    data: StockData, settings: Mapping[str, Any]
) -> tuple[Structure, tuple[Parameter, ...]]:
    """Check complete settings against the data, and return the structure and parameter table."""
    ages, table, fishing = data.ages.tolist(), _ParameterList(), settings["fishing"]
    form, correlation = settings["recruitment"]["form"], fishing["correlation"]
    if form not in FORMS:
        raise unknown("recruitment.form", form, FORMS)
    if correlation not in CORRELATIONS:
        raise unknown("fishing.correlation", correlation, CORRELATIONS)
    if len(ages) < 3 or len(data.years) < 3:
        raise DataError("The lognormal model needs at least 3 ages and 3 years.")
    series = _series(table, data, settings)

    groups = _fishing_states(data, fishing["groups"])
    firsts = [groups.index(state) for state in range(max(groups) + 1)]
    given = _groups("fishing.sd_groups", fishing["sd_groups"], len(ages), "ages", -1)
    if min(given[first] for first in firsts) < 0:
        raise DataError("fishing.sd_groups needs a group for each age that has an F.")
    # Ages that share an F take the sd of the youngest.
    use = {age: given[firsts[g]] for age, g in zip(ages, groups, strict=True) if g >= 0}
    step_sd = table.shared("step_sd", {"fishing": use}, start=0.25, **_SD)["fishing"]

    given = _groups("population.sd_groups", settings["population"]["sd_groups"], len(ages), "ages")
    uses = {
        "recruitment": {ages[0]: given[0]},
        "survival": dict(zip(ages[1:], given[1:], strict=True)),
    }
    spreads = table.shared("sd", uses, start=0.25, **_SD)
    process_sd = (*spreads["recruitment"].values(), *spreads["survival"].values())
    table.rows[process_sd[0]] = dataclasses.replace(table.rows[process_sd[0]], start=0.7)

    curve = ()
    if form != "random-walk":
        curve = tuple(table.add(f"recruitment.{name}", **_SCALE) for name in ("slope", "capacity"))  # type: ignore[assignment]
        if not (data.maturity * data.stock_weight).any(1).all():
            raise DataError(
                "Some year has no mature fish, so a stock-recruitment curve gives no recruits: "
                'correct the maturity, or use form = "random-walk".'
            )
    correlation, rho = (correlation if len(firsts) > 1 else "none"), -1
    if correlation != "none":
        least = -_MOST_CORRELATED / (len(firsts) - 1 if correlation == "equal" else 1)
        rho = table.add(
            "fishing.correlation", lower=least, upper=_MOST_CORRELATED, start=0.6,
            transform=Correlation(),
        )  # fmt: skip
    plus_group = bool(settings["population"]["plus_group"])
    structure = Structure(
        groups=tuple(groups),
        step_sd=tuple(step_sd[ages[first]] for first in firsts),
        correlation=correlation,
        rho=rho,
        process_sd=process_sd,
        plus_group=plus_group,
        form=form,
        curve=curve,
        delay=ages[0],
        by_age=tuple(item for item in series if len(item.sd) > 1),
        biomass=tuple(item for item in series if len(item.sd) == 1),
        span=_span(data, series),
        unseen=_unseen(data, series, plus_group),
    )
    return structure, tuple(table.rows)
