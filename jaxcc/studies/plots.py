"""The plot of a study's summary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.labels import label
from jaxcc.errors import DataError, unknown
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "mean": "Mean",
    "bias": "Bias",
    "sd": "Standard deviation",
    "rmse": "Root mean square error",
    "mean_se": "Mean standard error",
    "coverage": "Coverage",
    "interval_score": "Interval score",
    "selection_rate": "Selection rate",
    "failure_rate": "Failure rate",
}
_MARKERS = "osD^v"


def _reach(table: pd.DataFrame, statistic: str) -> Float[np.ndarray, "2 rows"]:
    """Return how far 95% limits lie below and above a statistic. A rate has Wilson's."""
    trials = {
        "coverage": table["intervals"],
        "selection_rate": table["replicates"] - table["failures"],
        "failure_rate": table["replicates"],
    }
    if statistic not in trials:
        return np.tile(1.96 * table[f"{statistic}_mcse"].fillna(0).to_numpy(float), (2, 1))
    rate, k = table[statistic].to_numpy(float), 1.96**2 / trials[statistic].clip(lower=1).to_numpy()
    shift, half = k * (0.5 - rate), np.sqrt(k * rate * (1 - rate) + k**2 / 4)
    return np.asarray(np.nan_to_num([half - shift, half + shift]).clip(0) / (1 + k))


def plot_summary(
    summary: pd.DataFrame,
    settings: list[str],
    statistics: Sequence[str],
    parameter: str | None,
    level: float,
) -> "Figure":
    """Draw a panel per statistic, with a row for each scenario and a point for each estimator."""
    parameters = list(summary["parameter"].unique())
    if parameter is not None and parameter not in parameters:
        raise unknown("parameter", parameter, parameters)
    table = summary[summary["parameter"] == (parameter or parameters[0])]
    for name in statistics:
        if name not in _TITLES:
            raise unknown("statistic", name, _TITLES)
    usual = ("bias" if table["bias"].notna().any() else "mean", "sd", "coverage", "selection_rate")
    shown = (
        list(statistics)
        or [name for name in usual if table[name].notna().any()]
        or ["failure_rate"]
    )
    varying = [name for name in settings if summary[name].nunique() > 1] or settings
    names = [
        ", ".join(f"{k} = {label(row[k])}" for k in varying) for row in table.to_dict("records")
    ]
    row, scenarios = pd.factorize(np.array(names, object))
    estimators = list(table["estimator"].unique())
    if len(scenarios) > 100:
        raise DataError(
            f"{len(scenarios)} scenarios are too many to draw: plot a part of summary() yourself."
        )

    height = 1.4 + len(scenarios) * max(0.35, 0.085 * len(estimators))
    figure, grid = panels(len(shown), 4, (3.4 + 4.5 / len(shown), min(max(height, 3), 30)))
    for axes, statistic in zip(grid, shown, strict=True):
        for j, estimator in enumerate(estimators):
            own = (table["estimator"] == estimator).to_numpy()
            axes.errorbar(
                table[statistic][own],
                row[own] + 0.8 * ((j + 0.5) / len(estimators) - 0.5),
                xerr=_reach(table[own], statistic),
                linestyle="none",
                markersize=4,
                marker=_MARKERS[j % len(_MARKERS)],
                color=COLOURS[j % len(COLOURS)],
                label=plain(estimator),
            )
        for band in range(0, len(scenarios), 2):
            axes.axhspan(band - 0.5, band + 0.5, color="#F2F3F5", linewidth=0, zorder=0)
        if statistic in ("bias", "coverage"):
            axes.axvline(
                0 if statistic == "bias" else level, color=GUIDE, linestyle="--", linewidth=0.8
            )
        axes.set_yticks(
            range(len(scenarios)), [plain(s) if axes is grid[0] else "" for s in scenarios]
        )
        axes.set(xlabel=_TITLES[statistic], ylim=(len(scenarios) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=5)
    figure.suptitle(f"{plain(parameter or parameters[0])}, with 95% Monte Carlo limits")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
