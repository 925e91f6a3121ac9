"""A fitted stock's parametric bootstrap, as a study."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.inference.replicates import percentile_limits
from jaxcc.inference.status import Status, reached_optimum
from jaxcc.population.estimated import PopulationEstimate
from jaxcc.population.estimation import Start, StockObjective, refit_rows
from jaxcc.population.results import YEARLY
from jaxcc.studies.outputs import Batched, Estimate
from jaxcc.studies.result import StudyResult
from jaxcc.studies.study import Study

_OK = [status.label for status in Status if reached_optimum(status)]


class StockBootstrap(StudyResult):
    """The refits of a stock's bootstrap. Each yearly quantity is named as in "ssb[1990]"."""

    def limits(self, level: float = 0.95) -> pd.DataFrame:
        """Return each quantity's percentile limits, over the refits that reached an optimum.

        Where the states were drawn anew, each replicate has a history of its own, so only the
        parameters have limits.
        """
        frame = self.to_frame()
        if self.options["options"]["process"]:
            frame = frame[~frame["parameter"].str.startswith(tuple(f"{n}[" for n in YEARLY))]
        used = frame["estimate"].where(frame["status"].isin(_OK))
        rows = [
            (name, *percentile_limits(values.dropna().to_numpy(), level))
            for name, values in used.groupby(frame["parameter"], sort=False)
        ]
        return pd.DataFrame(rows, columns=["parameter", "lower", "upper"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a study's summary, with the percentile `limits` if the replicates were kept.

        Those also give each yearly quantity's `log_bias` and `log_rmse`, of the estimate over its
        truth. Read these where the states were drawn anew, since such stocks differ vastly in size.
        """
        table = super().summary()
        if self.folder is None and self._chunks is None:
            return table
        frame = self.to_frame()
        yearly = frame["parameter"].str.startswith(tuple(f"{name}[" for name in YEARLY))
        frame = frame[yearly & frame["status"].isin(_OK) & (frame["truth"] > 0)]
        errors = np.log(frame["estimate"] / frame["truth"])
        means = (
            pd.DataFrame({"log_bias": errors, "log_rmse": errors**2})
            .groupby(frame["parameter"])
            .mean()
        )
        table = table.join(means.assign(log_rmse=np.sqrt(means["log_rmse"])), on="parameter")
        return table.merge(self.limits(level), how="left", on="parameter")

    def plot(self, *statistics: str, parameter: str | None = None) -> Any:
        """Draw the refits of each yearly quantity, relative to the truth that they came from."""
        if statistics or parameter:
            return super().plot(*statistics, parameter=parameter)
        from jaxcc.population.plots import plot_errors

        frame = self.to_frame()
        frame[["quantity", "year"]] = frame["parameter"].str.extract(r"^(\w+)\[(\d+)\]$")
        frame = frame[frame["quantity"].isin(YEARLY) & frame["status"].isin(_OK)]
        ratios = frame.assign(ratio=frame["estimate"] / frame["truth"]).astype({"year": int})
        return plot_errors({
            name: part.pivot(index="replicate", columns="year", values="ratio")
            for name, part in ratios.groupby("quantity")
        })  # fmt: skip


def _refit(
    objective: StockObjective,
    start: Start,
    labels: dict[str, tuple[str, ...]],
    errors: bool,
    rows: Any,
    scenario: Any,
) -> dict[Any, Estimate]:
    states = rows["states"] if len(start.guess) == 1 else None
    found = refit_rows(objective, start, rows["data"], states, errors=errors)

    def flat(values: Any) -> np.ndarray:
        return values.reshape(len(values), -1)

    return {
        ("refit", names): Estimate(
            flat(found.values[name]), flat(found.se[name]), flat(found.lower[name]),
            flat(found.upper[name]), found.status, truth=flat(rows["truth"][name]),
        )
        for name, names in labels.items()
    }  # fmt: skip


def run_bootstrap(
    fit: PopulationEstimate,
    replicates: int,
    process: bool,
    errors: bool,
    seed: int | None,
    run: dict[str, Any],
) -> StockBootstrap:
    """Do the work of `PopulationEstimate.bootstrap`."""
    simulator = fit._simulator(process=bool(process))
    labels = {name: tuple(fit.labels(name)) for name in fit.values}
    refit = functools.partial(_refit, simulator.objective, fit.start, labels, bool(errors))
    study = Study(
        {"redrawn": ["states and observations" if process else "observations"]},
        simulator,
        {"refit": Batched(refit)},
        parameter=labels["ssb"][-1],
        width=16,
        chunk_size=250,
        name="stock-bootstrap",
        settings={
            "model": fit.description, "data": fit.fingerprint(), "process": bool(process),
            "standard_errors": bool(errors),
        },
    )  # fmt: skip
    result = study.run(replicates, seed=seed, **run)
    return StockBootstrap(*(getattr(result, field.name) for field in dataclasses.fields(result)))
