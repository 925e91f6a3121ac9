"""Predictive checks: the data beside replicates of them, and patterns in their errors."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.errors import DataError
from jaxcc.inference.results.fit import printed
from jaxcc.inference.results.result import Result
from jaxcc.io.contents import Blocks, Plot, Titled, View
from jaxcc.plotting.style import COLOURS, panels, plain
from jaxcc.population.analysis import map_draws, quantiles, rows_of
from jaxcc.population.contract import (
    Data,
    FittedStock,
    StockModel,
)
from jaxcc.population.plots import _ends, band, legend_below
from jaxcc.runtime.keys import replicate_key, resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Errors = Float[np.ndarray, "sets years ages"]
# A pattern is named when chance gives it less often than this.
RARE = 0.01


class _Pattern(NamedTuple):
    column: str
    words: str


_PATTERNS = (
    _Pattern("p_year_effects", "year effects (a year's ages err together)"),
    _Pattern("p_shift", "a shift over time"),
    _Pattern("p_serial", "errors that are correlated from year to year"),
    _Pattern("p_outlier", "an outlier"),
)


def _statistics(errors: Errors) -> Float[np.ndarray, "4 sets"]:
    """Measure each pattern against the errors' own spread. Every set has the same gaps."""
    seen = ~np.isnan(errors[0])
    counts, blank = seen.sum(1), np.full(len(errors), np.nan)
    if seen.sum() < 6:
        return np.stack([blank] * len(_PATTERNS))
    errors = np.where(seen, errors - np.nanmean(errors, (1, 2), keepdims=True), 0)
    squares, pairs = (errors**2).sum((1, 2)), (seen[1:] & seen[:-1]).sum()
    sums, counts = errors.sum(2)[:, counts > 0], counts[counts > 0]
    between, before = (sums**2 / counts).sum(1), counts.cumsum()[:-1]
    steps = sums.cumsum(1)[:, :-1] ** 2 / (before * (1 - before / counts.sum()))
    return np.stack([
        between / squares if 1 < len(counts) <= counts.sum() - 3 else blank,
        steps.max(1) / between if len(counts) >= 6 else blank,
        abs((errors[:, 1:] * errors[:, :-1]).sum((1, 2))) / squares if pairs >= 5 else blank,
        (errors**2).max((1, 2)) / squares,
    ])  # fmt: skip


def p_values(errors: Errors, replicates: Errors) -> dict[str, float]:
    """Return how often replicates show each pattern as strongly. NaN means too few data.

    `errors` has one set, or one for each replicate.
    """
    ours, theirs = _statistics(errors), _statistics(replicates)
    chance = (1 + (theirs >= ours).sum(1)) / (1 + len(replicates))
    chance = np.where(np.isnan(ours[:, 0]), np.nan, chance)
    return {pattern.column: float(p) for pattern, p in zip(_PATTERNS, chance, strict=True)}


def verdict(name: str, found: dict[str, float]) -> str:
    """Name the patterns that chance seldom gives, or return ""."""
    words = [pattern.words for pattern in _PATTERNS if found[pattern.column] < RARE]
    return f"{name} shows {'; and '.join(words)}." if words else ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Result):
    """Data beside replicates of them. Proportions are closed to sum to 1.

    Attributes:
        kind: "prior" or "posterior".
        drawn: for each observation, by draw, the replicate `values`, what was `expected`, and the
            `misfits` of the data and of the replicate.
        message: why the posterior cannot be relied on, or "".
    """

    model: StockModel
    kind: str
    data: dict[str, np.ndarray]
    drawn: dict[str, dict[str, np.ndarray]]
    seed: int
    message: str = ""
    version: str = __version__

    def __post_init__(self) -> None:
        if not self.data:
            raise DataError("The model has no observations to check: use simulate instead.")

    def __repr__(self) -> str:
        table = self.summary()
        title = f"{self.kind.capitalize()} predictive check, seed {self.seed}"
        text = printed(title, table.drop(columns="message", errors="ignore"), digits=3)
        return "\n".join(filter(None, (self.message, text, *table.get("message", ()))))

    def _view(self, level: float = 0.95, name: str = "Predictive check") -> View:
        found = self.summary(level)
        title = f"{name} (a p_value near 0 is a misfit):"
        shown = found.drop(columns="message", errors="ignore")
        blocks: Blocks = [Titled(title, shown, found.columns[2:].tolist())]
        blocks += filter(None, found.get("message", ()))
        source = "the priors" if self.kind == "prior" else "the fit"
        plot = Plot(f"{name}: the data over new data from {source}.", lambda: self.plot(level))
        return View(self.to_frame(level), lambda: blocks, [plot])

    def pair(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return an observation's times, its values by [time, column], and their replicates.

        Args:
            name: the observation's name.
        """
        source = self.model.sources[name]
        values, replicates = map(source.closed, (self.data[name], self.drawn[name]["values"]))
        times, values = source.times, values.reshape(len(source.times), -1)
        return times, values, replicates.reshape(-1, *values.shape)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each datum, `observed`, with its replicates' `median` and limits.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        frames = []
        for name in self.data:
            times, values, replicates = self.pair(name)
            rows, columns = np.nonzero(~np.isnan(values))
            limits = quantiles(replicates[:, rows, columns], level)
            place: dict[str, Any] = {"observation": name, "time": times[rows], "column": columns}
            ages = self.model.sources[name].columns
            place["age"] = np.nan if ages is None else ages[columns]
            found = dict(zip(("median", "lower", "upper"), limits, strict=True))
            frames.append(pd.DataFrame({**place, "observed": values[rows, columns], **found}))
        return pd.concat(frames, ignore_index=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each observation's share of data `inside` their limits, and a `p_value`.

        That is how often a replicate fits worse than the data, so near 0 the model misfits them. A
        fitted sd absorbs most misfit, so a middling value shows little. After a fit, each lognormal
        series therefore also has the four tests of `Residuals`, and a `message` that names any
        pattern.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        frame = self.to_frame(level)
        slack = 1e-9 * frame["observed"]  # a count can equal its limit, but for rounding
        frame["inside"] = frame["observed"].between(frame["lower"] - slack, frame["upper"] + slack)
        table = frame.groupby("observation", sort=False)["inside"].agg(n="size", inside="mean")
        worse = [(np.diff(self.drawn[name]["misfits"]) >= 0).mean() for name in table.index]
        table = table.assign(p_value=worse)
        if self.kind == "posterior":
            rows = {name: self._patterns(name) for name in table.index}
            table = table.join(pd.DataFrame.from_dict(rows, orient="index")).fillna({"message": ""})
        return table.reset_index()

    def _patterns(self, name: str) -> dict[str, Any]:
        if self.model.sources[name].kind != "lognormal":
            return {"message": ""}
        _, values, replicates = self.pair(name)
        expected = self.drawn[name]["expected"].reshape(replicates.shape) + 1e-100
        errors, again = np.log(values / expected), np.log(replicates / expected)
        sd = np.sqrt((again**2).mean(0))
        found = p_values(errors / sd, again / sd)
        return found | {"message": verdict(name, found)}

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw each observation over its replicates: totals, or for proportions the mean bin.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        series = {}
        for name, source in self.model.sources.items():
            times, *both = self.pair(name)
            seen = ~np.isnan(both[0]).all(1)
            shares = source.kind == "shares"
            weights = np.arange(1, both[0].shape[1] + 1) if shares else 1
            values, replicates = (np.where(seen, np.nansum(x * weights, -1), np.nan) for x in both)
            series[f"{name}: mean bin" if shares else name] = (
                times,
                values,
                replicates,
                not shares,
            )
        return plot_check(series, level)


def _replicate(model: StockModel, _: None, data: Data, row: Any) -> Any:
    return model.observe(replicate_key(row[1]), data, row[0])


def posterior_check(fit: FittedStock, draws: int, seed: int | None) -> PredictiveCheck:
    """Do the work of `StockFit.check`."""
    model, seed = fit._model, resolve_seed(seed)
    drawn = map_draws(_replicate, model, None, fit.data, rows_of(fit, draws, seed, "check"))
    return PredictiveCheck(model, "posterior", fit.data, drawn, seed, fit.message)


def plot_check(
    series: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray, bool]], level: float
) -> "Figure":
    """Draw data over their replicates. Each series is times, values, replicates and log scale."""
    figure, grid = panels(len(series), 3, (3.8, 3.0))
    for axes, (name, (times, values, replicates, log)) in zip(grid, series.items(), strict=True):
        band(axes, times, _ends(replicates, level), level, COLOURS[0], "Replicates")
        axes.plot(times, values, "o", color="black", markersize=3, label="Observed")
        axes.set(title=plain(name), xlabel="Year", yscale="log" if log else "linear")
    return legend_below(figure, grid[0])
