"""Predictive checks: the data beside replicates of them."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc._version import __version__
from jaxcc.errors import DataError
from jaxcc.inference.fit import printed
from jaxcc.inference.reportable import Reportable
from jaxcc.population.diagnostics import patterns
from jaxcc.population.draws import map_draws, quantiles, rows_of
from jaxcc.population.plots import plot_check
from jaxcc.runtime.keys import replicate_key, resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.results import StockFit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Reportable):
    """Data beside replicates of them. Proportions are closed to sum to 1.

    Attributes:
        kind: "prior" or "posterior".
        drawn: for each observation, by draw, the replicate `values`, what was `expected`, and the
            `misfits` of the data and of the replicate.
        message: why the posterior cannot be relied on, or "".
    """

    model: Any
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

    def pair(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return an observation's times, its values by [time, column], and their replicates.

        Args:
            name: the observation's name.
        """
        source = self.model._sources[name]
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
            ages = self.model._sources[name].columns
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
        if self.model._sources[name].kind != "lognormal":
            return {"message": ""}
        _, values, replicates = self.pair(name)
        expected = self.drawn[name]["expected"].reshape(replicates.shape) + 1e-100
        errors, again = np.log(values / expected), np.log(replicates / expected)
        sd = np.sqrt((again**2).mean(0))
        found = patterns.p_values(errors / sd, again / sd)
        return found | {"message": patterns.verdict(name, found)}

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw each observation over its replicates: totals, or for proportions the mean bin.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        series = {}
        for name, source in self.model._sources.items():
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


def _replicate(model: Any, _: None, data: Any, row: Any) -> Any:
    return model._replicate(replicate_key(row[1]), data, row[0])


def posterior_check(fit: "StockFit", draws: int, seed: int | None) -> PredictiveCheck:
    """Do the work of `StockFit.check`."""
    model, seed = fit._required_model(), resolve_seed(seed)
    drawn = map_draws(_replicate, model, None, fit.data, rows_of(fit, draws, seed, "check"))
    return PredictiveCheck(model, "posterior", fit.data, drawn, seed, fit.message)
