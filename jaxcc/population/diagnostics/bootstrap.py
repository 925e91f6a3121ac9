"""A fitted stock's parametric bootstrap and self-tests, as studies."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.inference.results.bootstrap import percentile_limits
from jaxcc.plotting.style import COLOURS, panels
from jaxcc.population.contract import (
    MAIN,
    YEARLY,
    Labels,
    MaximisedStock,
    Refitter,
    StockSimulator,
)
from jaxcc.population.plots import _PANELS, _ends, _legend_in_corner, band
from jaxcc.status import OPTIMA
from jaxcc.studies.outputs import Batched, Estimate
from jaxcc.studies.result import StudyResult
from jaxcc.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StockBootstrap(StudyResult):
    """The refits of a stock's bootstrap. Each yearly quantity is named as in "ssb[1990]"."""

    def limits(self, level: float = 0.95) -> pd.DataFrame:
        """Return each quantity's percentile limits, over the refits that reached an optimum.

        Where the states were drawn anew, each replicate has a history of its own, so only the
        parameters have limits.

        Args:
            level: the share of refits that lie between the limits.
        """
        frame = self.to_frame()
        if self.options["options"]["process"]:
            frame = frame[~frame["parameter"].str.startswith(tuple(f"{n}[" for n in YEARLY))]
        used = frame["estimate"].where(frame["status"].isin(OPTIMA))
        rows = [
            (name, *percentile_limits(values.dropna().to_numpy(), level))
            for name, values in used.groupby(frame["parameter"], sort=False)
        ]
        return pd.DataFrame(rows, columns=["parameter", "lower", "upper"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a study's summary, with the percentile `limits` if the replicates were kept.

        Those also give each yearly quantity's `log_bias` and `log_rmse`, of the estimate over its
        truth. Read these where the states were drawn anew, since such stocks differ vastly in size.

        Args:
            level: the level of the percentile limits.
        """
        table = super().summary()
        if self.folder is None and self._chunks is None:
            return table
        frame = self.yearly().query("ok and truth > 0")
        errors = np.log(frame["estimate"] / frame["truth"])
        means = (
            pd.DataFrame({"log_bias": errors, "log_rmse": errors**2})
            .groupby(frame["parameter"])
            .mean()
        )
        table = table.join(means.assign(log_rmse=np.sqrt(means["log_rmse"])), on="parameter")
        return table.merge(self.limits(level), how="left", on="parameter")

    def yearly(self) -> pd.DataFrame:
        """Return the replicates' rows of yearly quantities, with `quantity`, `year` and `ok`."""
        frame = self.to_frame()
        names = pd.Series(frame["parameter"].unique())
        parts = names.str.extract(r"^(?P<quantity>\w+)\[(?P<year>-?\d+)\]$").set_index(names)
        parts = parts[parts["quantity"].isin(YEARLY)].astype({"year": int})
        frame = frame.join(parts, on="parameter").dropna(subset="year").astype({"year": int})
        return frame.assign(ok=frame["status"].isin(OPTIMA))

    def plot(self, *statistics: str, parameter: str | None = None) -> Any:
        """Draw the refits of each yearly quantity, relative to the truth that they came from.

        Args:
            *statistics: columns of the summary to draw instead, as `StudyResult.plot` does.
            parameter: the one quantity to draw those for, such as "ssb[1990]".

        Returns:
            A Matplotlib figure.
        """
        if statistics or parameter:
            return super().plot(*statistics, parameter=parameter)
        ratios = self.yearly().query("ok").assign(ratio=lambda x: x["estimate"] / x["truth"])
        return plot_errors({
            name: part.pivot(index="replicate", columns="year", values="ratio")
            for name, part in ratios.groupby("quantity")
        })  # fmt: skip


def _refit(
    refit: Refitter,
    like: dict[str, tuple[str, np.ndarray]] | None,
    labels: dict[str, tuple[str, ...]],
    rows: Any,
    scenario: Any,
) -> dict[Any, Estimate]:
    """Refit replicates. For another model, `like` has each series' simulated name and real data."""
    data, states = rows["data"], rows["states"] if like is None else None
    if like is not None:  # one model may have an empty last year that the other lacks
        data = {
            name: np.where(np.isnan(real), np.nan, data[own].take(range(len(real)), 1, mode="clip"))
            for name, (own, real) in like.items()
        }
    found = refit(data, states)
    parts = (found.values, found.se, found.lower, found.upper, rows["truth"])
    result = {}
    for name, names in labels.items():
        *fields, truth = (x[name].reshape(len(found.status), -1)[:, : len(names)] for x in parts)
        result["refit", names] = Estimate(*fields, found.status, truth=truth)  # type: ignore[call-arg, misc]
    return result


def _run(
    simulator: StockSimulator,
    refit: Any,
    last: str,
    identity: dict[str, Any],
    replicates: int,
    seed: int | None,
    run: dict[str, Any],
) -> StockBootstrap:
    redrawn = simulator.process or simulator.spread is not None
    study = Study(
        {"redrawn": ["states and observations" if redrawn else "observations"]},
        simulator, {"refit": Batched(refit)}, parameter=last, width=16, chunk_size=250, **identity,
    )  # fmt: skip
    result = study.run(replicates, seed=seed, **run)
    return StockBootstrap(*(getattr(result, field.name) for field in dataclasses.fields(result)))


def _settings(fit: MaximisedStock, process: bool) -> dict[str, Any]:
    return {"model": fit.description, "data": fit.fingerprint(), "process": process}


def run_bootstrap(
    fit: MaximisedStock,
    replicates: int,
    process: bool,
    errors: bool,
    seed: int | None,
    run: dict[str, Any],
) -> StockBootstrap:
    """Do the work of `PopulationEstimate.bootstrap`."""
    simulator = fit._simulator("new" if process else "fitted")
    labels = {name: tuple(fit.labels(name)) for name in fit.values}
    refit = functools.partial(_refit, fit._refitter(errors=bool(errors)), None, labels)
    settings = _settings(fit, bool(process)) | {"standard_errors": bool(errors)}
    identity = {"name": "stock-bootstrap", "settings": settings}
    return _run(simulator, refit, labels["ssb"][-1], identity, replicates, seed, run)


def run_self_test(
    fit: MaximisedStock,
    other: MaximisedStock,
    replicates: int,
    states: str,
    seed: int | None,
    run: dict[str, Any],
) -> StockBootstrap:
    """Simulate from one fit, and refit with limits from another, which may be the same."""
    simulator, years = fit._simulator(states), min(len(fit.years), len(other.years))
    labels = {name: tuple(fit.labels(name)[:years]) for name in MAIN}
    pairs = zip(fit.data, other.data.items(), strict=True)
    like = None if other is fit else {name: (own, real) for own, (name, real) in pairs}
    refit = functools.partial(_refit, other._refitter(errors=True), like, labels)
    settings = _settings(fit, states != "fitted") | {"states": states, "refit": other.description}
    identity = {"name": "stock-self-test", "settings": settings}
    return _run(simulator, refit, labels["ssb"][-1], identity, replicates, seed, run)


def plot_errors(ratios: Mapping[Any, pd.DataFrame]) -> "Figure":
    """Draw refits over their truth. Each quantity has a table of replicates by years."""
    figure, grid = panels(len(_PANELS), 3, (3.8, 2.8))
    for axes, name in zip(grid, _PANELS, strict=True):
        table = ratios[name]
        band(axes, table.columns, _ends(table.to_numpy(), 0.95), 0.95, COLOURS[0], "Median")
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set(title=Labels().title(name), xlabel="Year", ylabel="Refit / truth")
    _legend_in_corner(figure, grid[0])
    return figure
