"""One-step-ahead residuals of a fitted stock's data, and residuals of its process."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from jaxcc.errors import DataError, listing
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain
from jaxcc.population.analysis import Analysis, map_few
from jaxcc.population.contract import (
    Data,
    FittedStock,
    Labels,
    Source,
    StockModel,
    Unknowns,
)
from jaxcc.population.diagnostics.checks import RARE, p_values, verdict
from jaxcc.population.plots import legend_below
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.tiling import take

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Tables = dict[str, np.ndarray]
_MOST_STATES = 6000


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Residuals(Analysis):
    """Residuals by `fleet`, `year` and `age`. Under the model they are independent and N(0, 1).

    `to_frame()` has each `residual`, and `tests` looks for four patterns in them:

    - A small `p_year_effects` means that a year's ages are all too high or too low.
    - A small `p_shift` means that the early years err one way, and the late years the other.
    - A small `p_serial` means that errors persist from year to year, or alternate.
    - A small `p_outlier` means that one datum is far from the rest.

    Attributes:
        tests: for each fleet, the residuals' `n`, `mean` and `sd`, and a p-value for each pattern.
    """

    tests: pd.DataFrame

    def brief(self) -> pd.DataFrame:
        return self.tests.drop(columns="message")

    def _messages(self) -> Any:
        return self.tests["message"]

    def plot(self) -> "Figure":
        """Draw each series' residuals as bubbles by year and age, beside a normal QQ plot.

        Returns:
            A Matplotlib figure.
        """
        return plot_residuals(self.table, self.fit._labels)


def _linearised(model: StockModel, _: None, data: Data, unknowns: Unknowns) -> Any:
    """Return the standardised errors, and their derivatives with the states on a first axis."""
    states, shaped = ravel_pytree(unknowns["states"])
    found, change = jax.linearize(
        lambda x: model.standardised(data, {**unknowns, "states": shaped(x)}), states
    )
    return found, jax.lax.map(change, jnp.eye(len(states)), batch_size=32)


def _solve(fit: FittedStock, rng: np.random.Generator) -> tuple[Tables, Tables]:
    """Return the residuals of the process and of the data, each in the shape of its errors."""
    from jaxcc.inference.latent import states as linear

    model, best = fit._model, fit._maximised("Residuals")._best()
    if best["states"].size > _MOST_STATES:
        raise DataError(f"Residuals take at most {_MOST_STATES:,} states: fit fewer years or ages.")
    errors, slopes = take(map_few(_linearised, model, None, fit.data, take(best, None)), 0)
    if not errors[1]:
        raise DataError("Residuals need a lognormal observation, such as a catch or an index.")
    sources = model.sources
    names = [list(errors[0]), [name for name in sources if name in errors[1]]]
    times = np.concatenate([
        np.repeat(sources[name].times, errors[1][name][0].size) for name in names[1]
    ])  # fmt: skip
    systems, places = [], []
    for i, own in enumerate(names):
        values = np.concatenate([errors[i][name].ravel() for name in own])
        rows = np.concatenate([slopes[i][name].reshape(best["states"].size, -1) for name in own], 1)
        order = np.argsort(times, stable=True) if i else np.arange(len(values))
        places.append(order[~np.isnan(values[order])])
        systems.append(linear.Linearised(values[places[i]], rows.T[places[i]]))
    tables = []
    for i, found in enumerate(linear.residuals(systems[0], systems[1], rng)[::-1]):
        sizes = [errors[i][name].size for name in names[i]]
        whole = np.full(sum(sizes), np.nan)
        whole[places[i]] = found
        parts = zip(names[i], np.split(whole, np.cumsum(sizes)[:-1]), strict=True)
        tables.append({name: x.reshape(errors[i][name].shape) for name, x in parts})
    return tables[0], tables[1]


def _frames(
    found: Tables, sources: Mapping[str, Source], key: str, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    frames, tests = [], []
    for name, source in sources.items():
        if name not in found or np.isnan(found[name]).all():
            continue
        index, place = source.places(found[name])
        frames.append(pd.DataFrame({key: name, **place, "residual": found[name][index]}))
        errors = found[name].reshape(1, len(source.times), -1)
        errors = errors[:, np.flatnonzero(np.isin(source.times % 1, source.times[index[0]] % 1))]
        chance = p_values(errors, 0 * errors + rng.standard_normal((1999, *errors.shape[1:])))
        own = frames[-1]["residual"]
        row = {key: name, "n": len(own), "mean": own.mean(), "sd": own.std()}
        tests.append(row | chance | {"message": verdict(name, chance)})
    return pd.concat(frames, ignore_index=True), pd.DataFrame(tests)


def residuals(fit: FittedStock, *, process: bool = False, seed: int | None = None) -> Residuals:
    """Return one-step-ahead residuals: each datum against what the data before it predict.

    The data are taken by year, then fleet, then age. The parameters stay at their estimates.

    Args:
        process: return the residuals of recruitment, survival and F instead. They come from one
            draw of the states, since the fitted states are too smooth, so they vary with the seed.
        seed: the seed of that draw, and of the p-values.

    Returns:
        The residuals, with `to_frame()`, `plot()` and `tests`.
    """
    rng = np.random.default_rng(seed := resolve_seed(seed))
    hidden, seen = _solve(fit, rng)
    notes = [f"A p-value under {RARE:g} is a pattern that chance seldom gives."]
    if process:
        title = "Process residuals"
        table, tests = _frames(hidden, fit._model.process_sources, "process", rng)
    else:
        title = "One-step-ahead residuals"
        table, tests = _frames(seen, fit._model.sources, "fleet", rng)
        if first := sum(int((~np.isnan(fit.data[name])).sum()) for name in seen) - len(table):
            notes.append(
                f"{first} early data have no residual, since nothing before predicts them."
            )
        if (tests["p_shift"] < RARE).any():
            notes.append(
                "A shift means that the series disagree, as when a catchability changes. It may "
                "show in another series than the one that changed."
            )
        if others := [name for name in fit.data if name not in seen]:
            notes.append(f"Only lognormal data have residuals, so {listing(others)} has none.")
    return Residuals(fit=fit, title=title, table=table, tests=tests, notes=tuple(notes), seed=seed)


def plot_residuals(table: pd.DataFrame, labels: Labels) -> "Figure":
    """Draw a row for each series. A bubble's area is its residual's size."""
    from scipy.special import ndtri

    series = table.groupby(table.columns[0], sort=False)
    figure, grid = panels(2 * series.ngroups, 2, (5.5, 2.5))
    grid[0].get_gridspec().set_width_ratios([4, 1])
    for (name, part), left, right in zip(series, grid[::2], grid[1::2], strict=True):
        r = part["residual"].to_numpy()
        colours = np.where(r > 0, COLOURS[0], COLOURS[1])
        if part["age"].isna().all():
            left.vlines(part["year"], 0, r, colours, linewidth=3)
            left.axhline(0, color=GUIDE, linewidth=0.8)
            left.set_ylabel("Residual")
        else:
            left.scatter(
                part["year"], part["age"].tolist(), 40 * np.abs(r), colours, alpha=0.7, linewidth=0
            )
            left.set(ylabel=labels.word.capitalize(), yticks=part["age"].unique().tolist()[:30])
            left.margins(y=0.15)
        left.set(title=plain(name), xlim=(table["year"].min() - 1, table["year"].max() + 1))
        left.locator_params("x", integer=True)
        right.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
        right.plot(
            ndtri((np.arange(len(r)) + 0.5) / len(r)), np.sort(r), ".", color="black", markersize=3
        )
        right.set(xlabel="Normal quantile", ylabel="Residual")
    for size in (-3, -1, 1, 3):
        grid[0].scatter([], [], 40 * abs(size), COLOURS[size < 0], alpha=0.7, label=f"{size:+d}")
    return legend_below(figure, grid[0])
