"""The messages of `jaxcc likelihoods`: which are routine, and which every user must see."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxcc.cli.messages import explain, note
from jaxcc.cli.record import keep_notes
from jaxcc.errors import warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.data.sets import CompositionSets

_MOST_NOTES = 40
# Only these need --verbose, so a new or reworded message is shown and not lost. The first line, a
# table's footnote or a warning covers each of them where it matters.
_ROUTINE = re.compile(
    "Fleet names were read|that the assessment did not fit|are not compositions|written twice"
    "|The sex code says two|Both sexes are counted together|Some samples have no rows"
    "|The assessment used a Dirichlet|Stock Synthesis add|was taken out again|cells were pooled by"
    r"|%\) were zero\.|a year, and were scaled to sum to 1\.|Every year was given|n is the sum of"
    "|are averaged into one point"
)


def tell_notes(notes: Iterable[str], data: "CompositionSets") -> None:
    """Print the routine notes under --verbose, and make warnings of the rest."""
    # A long table's own notes are routine in every command.
    usual = () if data[0].origin else data.notes
    found = [text for text in dict.fromkeys(notes) if not text.startswith("Read ")]
    keep_notes(*found)
    routine = dict.fromkeys(text for text in found if text in usual or _ROUTINE.search(text))
    for group, tell in (([*routine], note), ([x for x in found if x not in routine], warn)):
        for text in group[:_MOST_NOTES]:
            tell(text)
        if len(group) > _MOST_NOTES:
            tell(f"{len(group) - _MOST_NOTES:,} more notes are in the fit's notes in Python.")


def explain_rows(*frames: "pd.DataFrame | None") -> None:
    """Print each distinct message once, with the rows that it concerns."""
    for frame in frames:
        if frame is None:
            continue
        if "dataset" in frame:
            names = frame["dataset"] + (" " + frame["likelihood"] if "likelihood" in frame else "")
            explain(names, frame["message"])
            continue
        # Fleets share some sentences of a message and not others.
        rows = frame.assign(message=frame["message"].str.split(r"(?<=\.) (?=[A-Z])", regex=True))
        rows = rows.explode("message", ignore_index=True)
        names = "fleet " + rows["fleet"].astype(str) + " " + rows["kind"]
        routine = rows["message"].str.contains(_ROUTINE)
        explain(names[routine], rows["message"][routine], note)
        explain(names[~routine], rows["message"][~routine])
