"""What either model says of its data and units, for tables and plots."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

YEARLY = ("ssb", "fbar", "recruits", "abundance", "catch")


class Source(NamedTuple):
    """One series of data, or of process errors.

    Attributes:
        times: each row's year, plus the part of it that precedes the row's season.
        columns: each column's age, length, stage or bin. A single series has None.
        kind: "lognormal", "shares" or "other".
        survey: whether it comes from a survey, and not from the catch.
        unit: what its values are in, if that is known.
    """

    times: Float[np.ndarray, " rows"]
    columns: Any = None
    kind: str = "lognormal"
    survey: bool = False
    unit: str = ""

    def seen(self, values: np.ndarray) -> Bool[np.ndarray, " rows"]:
        """Mark the rows that have a datum."""
        return ~np.isnan(values).reshape(len(values), -1).all(1)

    def closed(self, values: np.ndarray) -> np.ndarray:
        """Make shares sum to 1 in each row, and leave other data as they are."""
        if self.kind != "shares":
            return values
        return values / np.maximum(np.nansum(values, -1, keepdims=True), 1e-300)  # type: ignore[no-any-return]

    def places(self, values: np.ndarray) -> tuple[tuple[np.ndarray, ...], dict[str, Any]]:
        """Return the index of each value that is not NaN, and its `year` and `age`."""
        index = np.nonzero(~np.isnan(values))
        years = self.times if (self.times % 1).any() else self.times.astype(int)
        ages = np.nan if self.columns is None else np.asarray(self.columns)[index[1]]
        return index, {"year": years[index[0]], "age": ages}


class Labels(NamedTuple):
    """A model's words for its axes.

    Attributes:
        classes: each class's age, lower length or name.
        word: what those are.
        fbar: the first and last class in mean F.
        recruits: the class at which fish recruit, if there is just one.
        delay: the years from spawning to recruitment.
        plus: whether the last class holds all older fish.
        numbers: the unit of numbers of fish, if it is known; likewise `biomass`.
    """

    classes: Any = ()
    word: str = "age"
    fbar: tuple[Any, ...] = ()
    recruits: Any = None
    delay: int = 0
    plus: bool = False
    numbers: str = ""
    biomass: str = ""

    def title(self, name: str) -> str:
        """Return the heading of a yearly quantity."""
        ends = [f"{x:g}" if isinstance(x, float) else str(x) for x in dict.fromkeys(self.fbar)]
        return {
            "abundance": "Abundance",
            "ssb": "Spawning biomass",
            "recruits": "Recruits"
            + ("" if self.recruits is None else f" at {self.word} {self.recruits}"),
            "catch": "Catch in weight",
            "fbar": "Mean F"
            + f", {self.word}{'s' * (len(ends) > 1)} {'-'.join(ends)}" * bool(ends),
        }[name]

    def unit(self, name: str) -> str:
        """Return the unit of a yearly quantity, which may be unknown."""
        if name == "fbar":
            return "per year"
        return self.biomass if name in ("ssb", "catch") else self.numbers
