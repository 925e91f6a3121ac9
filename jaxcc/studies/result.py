"""A study's results, from a run or from its folder."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.data.labels import label
from jaxcc.errors import DataError, unknown, warn
from jaxcc.inference.results.result import Result
from jaxcc.io.contents import Blocks, Plot, Titled, View, number_text
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain
from jaxcc.studies.chunks import Chunk, Span
from jaxcc.studies.folder import Folder, chunk_frame
from jaxcc.studies.summary import Tally, summarise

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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Result):
    """The summary of a study, and the way to its replicates.

    Attributes:
        options: the settings that decide the results, as they stand in study.json.
        replicates: how many replicates each scenario was to have.
        folder: where the replicates are saved, if anywhere.
        reused: how many replicates, over all scenarios, were read from the folder.
        devices: the devices that computed the others.
    """

    options: dict[str, Any]
    replicates: int
    folder: Path | None
    reused: int
    devices: tuple[str, ...]
    _summary: pd.DataFrame
    _chunks: list[Chunk] | None
    version: str = __version__

    @property
    def seed(self) -> int:
        """The seed, which was drawn at random if none was given."""
        return int(self.options["seed"])

    @property
    def settings(self) -> list[str]:
        """The names of the scenarios' settings."""
        return list(self.options["scenarios"][0])

    def __repr__(self) -> str:
        table = self.brief().to_string(index=False, float_format=number_text, max_rows=80)
        return f"{self.options['name']}: {self.replicates:,} replicates, seed {self.seed}\n{table}"

    def summary(self) -> pd.DataFrame:
        """Return a row per scenario, estimator and parameter.

        `mean`, `bias`, `sd`, `rmse`, `mean_se`, `coverage`, `selection_rate` and `failure_rate`
        each have a Monte Carlo error, named with `_mcse`. Failed replicates enter only `failures`,
        and `coverage` is over the `intervals` that exist. A statistic is NaN where the estimator,
        or the truth, gives no input for it. `interval_score` is an interval's width, plus any
        distance by which it misses times 2 / (1 - level). Lower is better.
        """
        return self._summary.copy()

    def brief(self) -> pd.DataFrame:
        """Return the main columns of the summary, for reading."""
        table = self._summary.dropna(axis=1, how="all")
        hidden = ["truth", "failure_rate", "replicates", "intervals", "statuses"]
        if table["estimator"].nunique() == 1:  # a score means something only beside another
            hidden.append("interval_score")
        shown = "bias_mcse" if "bias" in table else "mean_mcse"
        hidden += [str(name) for name in table if str(name).endswith("_mcse") and name != shown]
        return table.drop(columns=hidden, errors="ignore")

    def _view(self) -> View:
        table, (first, *others) = self.brief(), self.options["scenarios"]
        same = [name for name in first if others and name in table and table[name].nunique() == 1]
        line = "Every scenario has " + ", ".join(f"{name} = {first[name]}" for name in same) + "."
        summary = Titled("Summary of the replicates", table.drop(columns=same), announced=False)
        caption = "The summary by scenario and estimator, with 95% Monte Carlo limits."
        blocks: Blocks = [line, summary] if same else [summary]
        # A study keeps its replicates only on request, so its whole table is the summary.
        return View(self.summary(), lambda: blocks, [Plot(caption, self.plot)], method="summary")

    def to_frame(self) -> pd.DataFrame:
        """Return a row per scenario, replicate, estimator and parameter, failures included."""
        chunks = self._chunks
        if self.folder is not None:
            folder = Folder(self.folder)
            stored = (folder.read(span) for span in folder.spans() if span.start < self.replicates)
            chunks = [chunk.first(self.replicates) for chunk in stored if chunk is not None]
            if sum(chunk.codes.size for chunk in chunks) < self._summary["replicates"].sum():
                raise DataError(
                    f"{self.folder} has lost chunks since the run: run the study again to mend it."
                )
        if chunks is None:
            raise DataError(
                "Only the summary was kept: run with keep=True, or with a folder as out."
            )
        frames = [chunk_frame(c, self.options["scenarios"][c.span.scenario]) for c in chunks]
        frame = pd.concat(frames, ignore_index=True)
        frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), str))
        return frame.sort_values(["scenario", "replicate"], kind="stable", ignore_index=True)

    def plot(self, *statistics: str, parameter: str | None = None) -> "Figure":
        """Draw statistics of the summary by scenario and estimator, with 95% Monte Carlo limits.

        Args:
            *statistics: columns of the summary, with a panel for each: "mean", "bias", "sd",
                "rmse", "mean_se", "coverage", "interval_score", "selection_rate" or
                "failure_rate". The default is those of bias, sd, coverage and selection rate
                that the study has.
            parameter: which parameter to show. The default is the first.

        Returns:
            A Matplotlib figure.
        """

        return plot_summary(
            self._summary, self.settings, statistics, parameter, self.options["level"]
        )


class Gathered:
    """The tallies of the chunks seen so far, and the chunks themselves if they are to be kept."""

    def __init__(self, keep: bool, level: float) -> None:
        self.level = level
        self.tallies: dict[int, Tally] = {}
        self.chunks: list[Chunk] | None = [] if keep else None
        self.devices: set[str] = set()
        self.count = 0

    def add(self, chunk: Chunk) -> None:
        """Take in one chunk."""
        old, tally = self.tallies.get(chunk.span.scenario), chunk.tally(self.level)
        if old is not None and old.outputs != tally.outputs:
            raise DataError(
                "An estimator reported other parameters in one chunk than in another: make them "
                "alike."
            )
        self.tallies[chunk.span.scenario] = tally if old is None else old.merge(tally)
        self.devices.add(chunk.device)
        self.count += chunk.span.stop - chunk.span.start
        if self.chunks is not None:
            self.chunks.append(chunk)

    def add_stored(self, folder: Folder, spans: list[Span], replicates: int) -> list[Span]:
        """Take in a folder's chunks, up to some number of replicates. Returns the damaged ones."""
        damaged = []
        for span in spans:
            if (chunk := folder.read(span)) is None:
                damaged.append(span)
            else:
                self.add(chunk.first(replicates))
        return damaged

    def result(
        self,
        settings: dict[str, Any],
        replicates: int,
        folder: Folder | None,
        published: pd.DataFrame | None,
        reused: int,
    ) -> StudyResult:
        """Summarise what has been gathered."""
        summary = summarise(pd.DataFrame(settings["scenarios"]), self.tallies)
        if published is not None:
            shared = [name for name in summary if name in published]  # pandas finds them slowly
            summary = summary.merge(published, how="left", on=shared or None)
        path, devices = (
            None if folder is None else folder.path.resolve(),
            tuple(sorted(self.devices - {""})),
        )
        return StudyResult(settings, replicates, path, reused, devices, summary, self.chunks)


def load_study(path: str | os.PathLike[str]) -> StudyResult:
    """Open a study's folder without running anything. It warns if the study is unfinished.

    Args:
        path: the folder that was given to `Study.run` as `out`.

    Returns:
        The summary of the replicates that the folder holds, and the way to read them.
    """
    folder = Folder(path)
    if (record := folder.record()) is None:
        raise DataError(f"{path} has no study.json: name the folder that a study was run into.")
    gathered = Gathered(False, record["settings"]["level"])
    gathered.add_stored(folder, folder.spans(), record["replicates"])
    wanted = record["replicates"] * len(record["settings"]["scenarios"])
    if not gathered.count:
        raise DataError(f"{path} holds no finished chunk yet: run the study again to resume it.")
    if gathered.count < wanted:
        warn(
            f"{path} holds {gathered.count:,} of {wanted:,} replicates. Run the study again to "
            "finish it."
        )
    result = gathered.result(record["settings"], record["replicates"], folder, None, gathered.count)
    return dataclasses.replace(result, version=record.get("jaxcc", ""))
