"""A fitted stock by year and age, in tables and plots: numbers, F, selectivity and fitted data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcc.errors import DataError, unknown
from jaxcc.plotting.style import COLOURS, MAX_PANELS, panels, plain
from jaxcc.population.analysis import map_draws, with_ends
from jaxcc.population.contract import (
    Data,
    FittedStock,
    Labels,
    Source,
    StockModel,
    Unknowns,
)
from jaxcc.population.plots import band, ends_of, legend_below, plain_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _by_age(model: StockModel, data: Data, unknowns: Unknowns) -> dict[str, Any]:
    found = model.history(data, unknowns)
    F, fbar = found["F"], found["fbar"][:, None]
    return {"N": found["N"], "F": F, "selectivity": F / jnp.where(fbar > 0, fbar, 1)}


def at_age(fit: FittedStock, level: float = 0.95) -> pd.DataFrame:
    """Return the numbers, F and selectivity in each year and at each age.

    Args:
        level: the level of the limits.

    Returns:
        Rows of `year`, `age`, `N`, `F` and `selectivity`, with `_lower` and `_upper` limits.
        `N` opens the year. Selectivity is F over the year's mean F, and is NaN in a year without
        fishing. Any areas are pooled, and in a model of lengths or stages `age` holds the class.
    """
    found, classes = fit._with_limits(_by_age, level), fit._model.labels.classes
    fished = (found["F"][0].sum(1) > 0)[:, None]
    found["selectivity"] = [np.where(fished, x, np.nan) for x in found["selectivity"]]
    columns: dict[str, Any] = {}
    for name in ("N", "F", "selectivity"):
        columns |= with_ends(name, map(np.ravel, found[name]))
    index = pd.MultiIndex.from_product([fit.years, classes], names=["year", "age"])
    return pd.DataFrame(columns, index).reset_index().assign(status=fit.status)


def selectivity(fit: FittedStock, level: float = 0.95) -> pd.DataFrame:
    """Return the selectivity columns of `at_age`: each age's F over the year's mean F.

    Args:
        level: the level of the limits, such as 0.95 for 95%.
    """
    return at_age(fit, level).filter(regex="^(year|age|selectivity.*|status)$")


def _expected(model: StockModel, _: None, data: Data, unknowns: Unknowns) -> dict[str, Any]:
    drawn = model.observe(jax.random.key(0), data, unknowns)
    return {name: item["expected"] for name, item in drawn.items()}


def fitted(fit: FittedStock, fleet: str | None = None) -> pd.DataFrame:
    """Return each datum beside the value that the fit expects.

    Args:
        fleet: the catch or the survey to keep. The default is all.

    Returns:
        Rows of `fleet`, `year`, `age`, `observed` and `fitted`. An index of biomass has no age.
        Compositions are given as shares.
    """
    model, frames = fit._model, []
    if not fit.data:
        raise DataError("The model has no observations, so nothing was fitted.")
    if fleet is not None and fleet not in fit.data:
        raise unknown("fleet", fleet, fit.data)
    unknowns, combine = fit._centres()
    expected = map_draws(_expected, model, None, fit.data, unknowns)
    for name, source in model.sources.items():
        if fleet not in (None, name):
            continue
        observed = source.closed(fit.data[name])
        ours = combine(source.closed(np.where(np.isnan(observed), np.nan, expected[name])))
        index, place = source.places(observed)
        row = {"fleet": name, **place, "observed": observed[index], "fitted": ours[index]}
        frames.append(pd.DataFrame(row))
    return pd.concat(frames, ignore_index=True).assign(status=fit.status)


def _name(labels: Labels, age: Any) -> str:
    return plain(f"{labels.word} {age:g}" if isinstance(age, float) else f"{labels.word} {age}")


def plot_at_age(frame: pd.DataFrame, level: float, labels: Labels) -> "Figure":
    """Draw N and F over the years. Of very many classes, an even selection is drawn."""
    ages = frame["age"].unique()
    ages = ages[:: -(-2 * len(ages) // MAX_PANELS)]
    figure, grid = panels(2 * len(ages), 4 if len(ages) < 9 else 6, (3.0, 2.0))
    for i, age in enumerate(ages):
        part, plus = (
            frame[frame["age"] == age],
            "+" * int(labels.plus and age == labels.classes[-1]),
        )
        for j, (name, unit) in enumerate((("N", labels.numbers), ("F", "per year"))):
            axes = grid[2 * i + j]
            band(axes, part["year"], ends_of(part, name), level, COLOURS[2 * j], name)
            axes.set(
                title=f"{name} at {_name(labels, age)}{plus}", ylabel=plain(unit), ylim=(0, None)
            )
            plain_ticks(axes)
    return legend_below(figure, *grid[:2])


def plot_selectivity(frame: pd.DataFrame, level: float, labels: Labels) -> "Figure":
    """Draw a line for each year, coloured by the year."""
    from matplotlib import cm, colors

    frame = frame.dropna(subset="selectivity")
    figure, (axes,) = panels(1, 1, (7, 4.2))
    shades = cm.ScalarMappable(
        colors.Normalize(frame["year"].min(), frame["year"].max()), "viridis"
    )
    for year, part in frame.groupby("year"):
        axes.plot(
            part["age"], part["selectivity"], color=shades.to_rgba(np.array(year)), linewidth=0.7
        )
    if len(frame):
        band(axes, part["age"], ends_of(part, "selectivity"), level, COLOURS[1], str(year))
    figure.colorbar(shades, ax=axes, label="Year", format="%d")
    axes.set(
        xlabel=labels.word.capitalize(),
        ylabel=plain("F over m" + labels.title("fbar")[1:]),
        ylim=(0, None),
    )
    axes.set_title("Selectivity")
    return legend_below(figure, axes)


def plot_fitted(frame: pd.DataFrame, sources: Mapping[str, Source], labels: Labels) -> "Figure":
    """Draw a panel for each fleet and age, or if those are too many a panel for each fleet."""
    cells = frame.groupby(["fleet", "age"], sort=False, dropna=False)
    apart = cells.ngroups <= MAX_PANELS
    order = {name: i for i, name in enumerate(frame["fleet"].unique())}
    parts = sorted(cells, key=lambda item: (order[item[0][0]], item[0][1]))
    count = len(parts) if apart else len(order)
    figure, grid = panels(count, 4 if count <= 24 else 6, (3.0, 2.0) if apart else (4.5, 4.5))
    for i, ((name, age), part) in enumerate(parts):
        axes, colour = grid[i if apart else order[name]], COLOURS[0 if apart else i % 6]
        # A year without data breaks the line.
        gaps = np.flatnonzero(np.diff(part["year"]) > 1) + 1
        line = (np.insert(part[x].to_numpy(float), gaps, np.nan) for x in ("year", "fitted"))
        axes.plot(*line, "-", marker="_", markersize=3, color=colour, label="Fitted")
        point = {"color": "black" if apart else colour, "markersize": 2.5, "label": "Observed"}
        axes.plot(part["year"], part["observed"], "o", **point)
        where = f", {_name(labels, age)}" if apart and not pd.isna(age) else ""
        axes.set_title(plain(name) + where, fontsize="medium")
        axes.set_ylabel(plain(sources[str(name)].unit))
        axes.set_yscale("log" if (part["observed"] > 0).all() else "linear")
        axes.locator_params("x", integer=True, nbins=4)
        plain_ticks(axes)
    if not apart:
        figure.suptitle(f"A line for each {labels.word}. Choose one fleet to see them apart")
    return legend_below(figure, grid[0])
