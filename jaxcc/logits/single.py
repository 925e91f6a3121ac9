"""What one fitted key offers, whether it is smooth or classic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import label, parse_numbers
from jaxcc.errors import DataError, listing, warn
from jaxcc.logits.classes import class_of
from jaxcc.logits.samples import Samples
from jaxcc.logits.table import group

Lengths = Float[np.ndarray, " lengths"]


class SingleKey:
    """The strata and lengths of a key."""

    model: Any
    samples: Samples

    @property
    def strata(self) -> pd.DataFrame:
        """The strata that were sampled."""
        return group(self.samples.cells.drop(columns="length"))[1]

    @property
    def length_range(self) -> tuple[float, float]:
        """The shortest and longest class with an aged fish."""
        return self.samples.cells["length"].min(), self.samples.cells["length"].max()

    def _serving(self, strata: pd.DataFrame) -> list[tuple[str, Any, Int[np.ndarray, " rows"]]]:
        """Return the name and the key for each set of strata: here, this key for all."""
        return [("", self, np.arange(len(strata)))]

    def _class_of(self, lengths: Lengths) -> Lengths:
        return class_of(lengths, self.samples.lengths, self.samples.widths, self.model.classes)

    def _ranges(self, lengths: Lengths) -> str:
        low, high = map(label, self.length_range)
        first, last = map(label, self._class_of(np.array([lengths.min(), lengths.max()])))
        return f"The lengths run from {first} to {last}, and the aged fish from {low} to {high}."

    def _beyond(self, lengths: Lengths, fish: Lengths, unit: str) -> Bool[np.ndarray, " lengths"]:
        """Tell which lengths lie beyond the aged fish, and refuse those in another unit."""
        (low, high), starts = self.length_range, self._class_of(lengths)
        beyond = (starts < low) | (starts > high)
        if len({unit, self.samples.length_unit} - {""}) > 1 or fish[beyond].sum() > fish.sum() / 2:
            raise DataError(
                f"{self._ranges(lengths)} If one is in millimetres and the other in centimetres, "
                "convert them to one unit; otherwise use a key that covers these lengths."
            )
        return np.asarray(beyond)

    def _check_lengths(self, lengths: Lengths, fish: Lengths, unit: str, notes: list[str]) -> None:
        """Refuse lengths in another unit than the key's, and report those beyond its range."""
        if outside := fish[self._beyond(lengths, fish, unit)].sum() / fish.sum():
            notes.append(
                f"{self._ranges(lengths)} The key was extrapolated to {outside:.2%} of the fish."
            )
            if outside > 0.01:
                warn(notes[-1])

    def _cells_at(self, lengths: Any, at: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Return the strata at some lengths, with a warning if any lies outside the key."""
        values = self.samples.lengths
        if lengths is not None:
            values = parse_numbers(np.ravel(lengths))[0]
            if not (len(values) and np.isfinite(values).all() and values.min() >= 0):
                raise DataError("Give the lengths to predict at as numbers of zero or more.")
            low, high = self.length_range
            if len(outside := values[(values < low) | (values > high)]):
                warn(
                    f"The lengths {listing(map(label, outside), 6)} lie outside those aged "
                    f"({label(low)} to {label(high)}), so the key is extrapolated. Check their "
                    "unit."
                )
        strata = self.strata
        for name, value in (at or {}).items():
            if name not in strata:
                raise DataError(f"{name} is not a covariate of the key: leave it out.")
            given = pd.DataFrame({name: np.ravel(value)})
            if given.empty:
                raise DataError(f"Give at least one {name} to predict at.")
            strata = group(strata.drop(columns=name))[1].merge(given, how="cross")
        cells = strata[list(self.strata)]
        return cells.merge(pd.DataFrame({"length": values}), how="cross")
