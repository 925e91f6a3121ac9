"""The ternary diagram of three groups, after Schnute and Haigh (2007)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError, listing, warn
from jaxcc.plotting.style import COLOURS, DATA, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])


def ternary_coordinates(shares: Float[np.ndarray, "*samples 3"]) -> Float[np.ndarray, "*samples 2"]:
    """Place three proportions in a triangle of side 1 (equation A.1)."""
    return shares @ _CORNERS


def plot_ternary(data: Compositions, cuts: Sequence[float] | None = None) -> "Figure":
    """Draw each sample as a point in a triangle, nearest to the corner of its largest group.

    Lines from the top corner show where the first two groups are equal, and where their ratio is
    the geometric mean of the samples that have both.

    Args:
        data: the compositions.
        cuts: the last bins of the first two groups, such as (12, 20), unless there are three bins.

    Returns:
        A Matplotlib figure.
    """
    groups = (data if cuts is None else data.amalgamate(cuts)).close()
    if len(groups.bins) != 3:
        raise DataError(
            f"A ternary diagram needs three groups, not {len(groups.bins)}: give two cuts, as in "
            "(12, 20)."
        )
    if unusable := [
        name for name, problem in zip(groups.samples, groups.problems, strict=True) if problem
    ]:
        warn(f"Samples {listing(unusable)} cannot be used, and are not drawn.")
        groups = groups.select([name for name in groups.samples if name not in unusable])
    figure, (axes,) = panels(1, 1, (6.4, 6.0))
    axes.set(aspect="equal", xlim=(-0.08, 1.08), ylim=(-0.08, 0.94))
    axes.set_axis_off()
    axes.fill(*_CORNERS.T, facecolor="none", edgecolor="black")
    for (x, y), name, offset in zip(_CORNERS, groups.bin_labels, (-0.04, -0.04, 0.03), strict=True):
        axes.text(x, y + offset, f"{groups.kind.capitalize()} {name}", ha="center", va="center")

    axes.plot(
        [0.5, 0.5],
        _CORNERS[1:, 1],
        color=GUIDE,
        linestyle="--",
        linewidth=0.8,
        label="first two equal",
    )
    if len(both := groups.values[(groups.values[:, :2] > 0).all(1), :2]):
        first, second = np.exp(np.log(both).mean(0))
        foot = second / (first + second)
        axes.plot(
            [foot, 0.5], _CORNERS[1:, 1], color=COLOURS[1], linestyle=":", label="their mean ratio"
        )
    points = ternary_coordinates(groups.values)
    if len(points) <= 40:
        axes.plot(*points.T, color=DATA, linewidth=0.8, zorder=1)
        for name, point in zip(groups.samples, points, strict=True):
            axes.annotate(plain(name), point, xytext=(4, 3), textcoords="offset points", fontsize=8)
    axes.scatter(*points.T, color=COLOURS[0], s=22 if len(points) <= 40 else 4, zorder=2)
    axes.legend(frameon=False, fontsize="small", loc="upper right")
    return figure
