"""The log-catch plot, and survival by year."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.plotting.style import COLOURS, DATA, GUIDE, line_style, panels, plain
from jaxcc.survival.limbs import Limbs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _draw_catches(axes: "Axes", limbs: Limbs, row: int) -> None:
    """Draw every catch of one sample, marking the limb, its zeros and any plus group."""
    from matplotlib.ticker import NullFormatter

    given = limbs.data.values[row] * limbs.scale[row]
    counts = limbs.counts[row, : limbs.lengths[row]]
    ages = limbs.first_age[row] + np.arange(len(counts))
    plus = np.arange(len(counts)) == (len(counts) - 1 if limbs.censored[row] else -1)
    oldest = ages[counts > 0].max(initial=-1)
    outside = (given > 0) & ~np.isin(limbs.data.bins, ages)
    if plus.any():
        outside &= limbs.data.bins < oldest
    single, zero = (counts > 0) & ~plus, (counts == 0) & (ages < oldest)
    marks: list[tuple[Any, Any, dict[str, Any]]] = [
        (limbs.data.bins[outside], given[outside], {"mfc": "none", "color": DATA}),
        (ages[single], counts[single], {"color": GUIDE}),
        (ages[plus], counts[plus], {"color": GUIDE, "marker": ">", "label": "plus group"}),
        (
            ages[zero],
            np.full(zero.sum(), 0.02),
            {
                "color": GUIDE,
                "marker": "x",
                "label": "no fish",
                "transform": axes.get_xaxis_transform(),
            },
        ),
    ]
    for x, y, style in marks:
        if len(x):
            axes.plot(x, y, **{"marker": "o", "markersize": 4, "linestyle": "none", **style})
    if len(shown := np.r_[given[outside], counts[counts > 0]]):
        axes.set(yscale="log", ylim=(shown.min() / 2, shown.max() * 2))
        axes.yaxis.set_major_formatter("{x:g}")
        if shown.max() > 25 * shown.min():
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25"))
    axes.locator_params("x", integer=True)


def plot_log_catch(limbs: Limbs, frame: pd.DataFrame, samples: Sequence[str]) -> "Figure":
    """Draw catches on a log scale, with the line of each method over the ages it used."""
    many = frame["method"].nunique() > 2
    figure, grid = panels(len(samples), 2 if many else 3, (8, 4) if many else (4.8, 3.4))
    for axes, sample in zip(grid, samples, strict=True):
        row = limbs.data.samples.index(sample)
        _draw_catches(axes, limbs, row)
        for j, fit in enumerate(frame[frame["sample"] == sample].to_dict("records")):
            x, y, outcome = np.zeros(0), np.zeros(0), fit["status"]
            if np.isfinite(fit["Z"]):
                x = np.array([fit["first_age"], fit["last_age"] - (fit["censored"] > 0)], float)
                y = np.exp(fit["intercept"] - fit["Z"] * (x - x[0]))
                outcome = f"Z = {fit['Z']:.3f}" + f" ({outcome})" * (outcome != "converged")
            axes.plot(x, y, **line_style(j), label=f"{fit['method']}: {outcome}")
        title = plain(sample) + f", from age {limbs.first_age[row]}" * bool(limbs.placed[row])
        axes.set(title=title, xlabel="Age", ylabel="Catch")
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if many else {"loc": "upper right"}
        axes.legend(frameon=False, fontsize="small", **place)
    return figure


def plot_years(frame: pd.DataFrame, years: Sequence[str], level: float) -> "Figure":
    """Draw separate and shrunken yearly estimates over the pooled rate and the mean rate."""
    figure, grid = panels(2, 1, (min(max(7, 0.35 * len(years)), 16), 3.2))
    overall = frame[frame["sample"].isna()].set_index("model")
    x = np.arange(len(years))
    for axes, name, title in zip(grid, "SZ", ("Survival, S", "Total mortality, Z"), strict=True):
        ends = [f"{name}_lower", f"{name}_upper"]
        for model, colour, dash, text in (
            ("pooled", GUIDE, "--", "pooled"),
            ("random-effects", COLOURS[0], "-", "random effects: mean"),
        ):
            row = overall.loc[model]
            axes.axhspan(*row[ends], color=colour, alpha=0.13, linewidth=0)
            axes.axhline(row[name], color=colour, linestyle=dash, linewidth=1, label=text)
        for model, colour, marker, shift in (
            ("separate", COLOURS[1], "s", -0.1),
            ("random-effects", COLOURS[0], "o", 0.1),
        ):
            rows = frame[frame["model"] == model].set_index("sample").loc[list(years)]
            axes.vlines(x + shift, rows[ends[0]], rows[ends[1]], color=colour)
            axes.plot(x + shift, rows[name], marker, color=colour, label=model.replace("-", " "))
        ticks = x[:: -(-len(x) // 40)]
        axes.set_xticks(ticks, [plain(years[i]) for i in ticks], rotation=90 * (len(x) > 10))
        axes.set_ylabel(title)
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
        fontsize="small",
        title=f"Posterior means with {level * 100:g}% limits",
    )
    return figure
