"""Plots as images that a report holds inside itself."""

import base64
import io
import itertools
import re
import warnings
from typing import Any, NamedTuple

from jaxcc.errors import DataError, warn
from jaxcc.io.contents import Plot

MOST_PAGES = 60
_NO_GLYPH = r"Glyph \d+ .*missing from|Matplotlib currently does not support"


class Picture(NamedTuple):
    """An image as a data address, its width in inches, and its caption."""

    address: str
    width: float
    caption: str


def _address(figure: Any) -> str:
    """Encode a figure as PNG, or as SVG if only the browser's fonts may have a label's letters."""
    import matplotlib

    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _NO_GLYPH, UserWarning)
        try:
            figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
            kind, content = "png", stream.getvalue()
        except UserWarning:
            warnings.filterwarnings("ignore", _NO_GLYPH, UserWarning)
            stream = io.BytesIO()
            with matplotlib.rc_context({"svg.fonttype": "none", "svg.image_inline": True}):
                figure.savefig(stream, format="svg")
            # XML has no way to write control characters.
            kind, content = "svg+xml", re.sub(rb"[\0-\x08\x0b-\x1f]", b"?", stream.getvalue())
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def pictures(plot: Plot) -> list[Picture]:
    """Draw a plot's pages. One that cannot be drawn is a warning, since the tables still stand."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    drawn: list[tuple[str, float]] = []
    before, name = set(plt.get_fignums()), plot.caption.partition(". ")[0].rstrip(".")
    try:
        with plt.ioff():
            found = plot.draw()
            pages = iter([found] if isinstance(found, Figure) else found)
            for figure in itertools.islice(pages, MOST_PAGES):
                drawn.append((_address(figure), figure.get_figwidth()))
                plt.close(figure)
            if next(pages, None) is not None:
                warn(
                    f'The report has only the first {MOST_PAGES} pages of the plot "{name}". '
                    "Save the plot as a PDF to get them all."
                )
    except Exception as error:
        cause = str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        warn(f'The report lacks {"the rest of " * bool(drawn)}the plot "{name}". {cause}')
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    return [
        Picture(*page, plot.caption + f" Page {i} of {len(drawn)}." * (len(drawn) > 1))
        for i, page in enumerate(drawn, 1)
    ]
