"""Figures, colours and labels in one style."""

from typing import TYPE_CHECKING, Any

from jaxcc.errors import DataError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
DATA = "#B8BEC6"
GUIDE = "#555555"
MAX_PANELS = 60


def plain(text: object) -> str:
    """Stop Matplotlib from reading a label as mathematics, or leaving "_a" out of a legend."""
    return "\N{ZERO WIDTH SPACE}" * str(text).startswith("_") + str(text).replace("$", r"\$")


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and dashes of the index-th curve in a panel."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple["Figure", list[Any]]:
    """Make a figure of `count` panels in rows, each `size` inches wide and high."""
    if count > MAX_PANELS:
        raise DataError(
            f"The plot would need {count:,} panels, and {MAX_PANELS} is the most: select fewer "
            "samples."
        )
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        squeeze=False,
        layout="constrained",
    )
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])
