"""The classic age-length key: the share of each age among the aged fish of a length class."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import betaincinv

from jaxcc.data.labels import MAX_AGE, label
from jaxcc.errors import DataError, listing, warn, whole_number
from jaxcc.inference.results.fit import fields_of, printed
from jaxcc.logits import variance as variances
from jaxcc.logits.ordinal import long_table
from jaxcc.logits.samples import HaulCounts, read_samples
from jaxcc.logits.separate import Lengths, SeparateKeys, SingleKey
from jaxcc.logits.table import Names, Source, as_names, check_options
from jaxcc.logits.variance import counted
from jaxcc.messages import spelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _borrowing(lengths: Lengths, share: str) -> str:
    return (
        f"No fish was aged at length {listing(map(label, np.unique(lengths)), 8)}{share}. The key "
        "there was borrowed from the nearest classes with aged fish, which no standard error "
        "allows for. Use wider classes, or a smooth key."
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClassicKey:
    """The unsmoothed age-length key, as R's `prop.table(xtabs(~ lcat + age), 1)` gives it.

    Args:
        plus_age: pool this age and older. The default is the oldest age.
        width: round lengths down to classes of this width. The default takes them as they are.
        classes: in place of `width`, the lower bound of every class.
        by: columns, such as "year", whose every value gets a key of its own.

    Examples:
        >>> key = jaxcc.ClassicKey(width=2, plus_age=4).fit(jaxcc.example_hauls().ages)
        >>> key.predict([20])[["length", "age", "proportion"]].round(2)
           length  age  proportion
        0      20    1        0.26
        1      20    2        0.55
        2      20    3        0.17
        3      20    4        0.02
    """

    plus_age: int | None = None
    width: float | None = None
    classes: Sequence[float] | None = None
    by: Names | None = None

    _smooth: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_options(self.width, self.classes)
        if self.plus_age is not None:
            whole_number("plus_age", self.plus_age, 1, MAX_AGE)
        if "length" in as_names(self.by):
            raise DataError("A key already has a row for each length: take it out of by.")

    def fit(self, data: Source, **reading: Any) -> Any:
        """Count the aged fish of each age in each length class.

        Args:
            data: a file or table of aged fish, with a row for each fish or each count, or of
                lengths by ages.
            **reading: `age_column`, if the ages' column is not recognised; and `unit`, `where` and
                the other keywords of `LengthModel.fit`.

        Returns:
            A `ClassicKeyFit`, or with `by` a `SeparateKeys`.
        """
        samples = read_samples(
            data, "age", as_names(self.by), width=self.width, classes=self.classes,
            smoothed=False, plus_age=self.plus_age, **reading,
        )  # fmt: skip
        build = functools.partial(ClassicKeyFit, self)
        return SeparateKeys.from_samples(self, samples, build) if self.by else build(samples)


class ClassicKeyFit(SingleKey):
    """A classic key: the proportions at age in each length class, as they were counted.

    A class with no aged fish borrows its key, linearly from the nearest aged classes on either
    side, or from the last one beyond the ends.

    Attributes:
        model: the options of the key.
        samples: the counts, by haul.
        reading: how the table was understood.
    """

    kind, ok = "age", True

    def __init__(self, model: ClassicKey, samples: HaulCounts) -> None:
        self.model, self.samples, self.reading = model, samples, samples.reading
        self.options: dict[str, Any] = {}
        self.covariates: list[str] = []
        self.class_labels = samples.class_labels
        self._aged: Lengths = samples.cells["length"].to_numpy(float)

    @property
    def notes(self) -> tuple[str, ...]:
        """How the table was read, and where the key rests on few fish."""
        notes, lengths = list(self.samples.notes), self.samples.lengths
        if len(empty := lengths[self._unaged(lengths)]):
            notes.append(f"No fish was aged at length {listing(map(label, empty), 8)}.")
        if len(lone := self._aged[self.samples.summed.sum(1) <= 1]):
            notes.append(
                f"One fish was aged at length {listing(map(label, lone), 8)}, which adds nothing "
                "to the standard errors. Wider classes would."
            )
        return tuple(notes)

    def __repr__(self) -> str:
        summed = self.samples.summed
        shares = pd.DataFrame(counted(self.samples, None).values, columns=self.class_labels)
        table = pd.DataFrame({"length": self._aged, "fish": summed.sum(1)}).join(shares)
        return printed(f"Classic age-length key from {summed.sum():,.0f} fish", table, self.notes)

    def _unaged(self, lengths: Lengths) -> Bool[np.ndarray, " lengths"]:
        """Tell which lengths lie in a class with no aged fish."""
        return ~np.isin(self._class_of(lengths), self._aged)

    def _check_lengths(self, lengths: Lengths, fish: Lengths, unit: str, notes: list[str]) -> None:
        """Refuse lengths in another unit than the key's, and report those with no aged fish."""
        self._beyond(lengths, fish, unit)
        if (unaged := self._unaged(lengths) & (fish > 0)).any():
            share = f", where {fish[unaged].sum() / fish.sum():.2%} of the fish are"
            notes.append(_borrowing(self._class_of(lengths[unaged]), share))
            warn(notes[-1])

    def _linearise(self, cells: pd.DataFrame, variance: str | None) -> variances.LogitSlopes:
        """Return the key at some lengths: linear across a gap, and level beyond the ends."""
        found = counted(self.samples, variance, unbiased=True)
        starts = self._class_of(cells["length"].to_numpy(float))
        place = np.interp(starts, self._aged, np.arange(len(self._aged)))
        below, above, part = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
        variances.check_size(len(cells) * found.values.shape[1], found.slopes.shape[-1])
        values, slopes = (
            (x[below].T * (1 - part) + x[above].T * part).T for x in (found.values, found.slopes)
        )
        return found._replace(values=values, slopes=slopes, known=found.known[below])

    def _counts_at(self, lengths: Lengths) -> Float[np.ndarray, "lengths ages"]:
        counts = pd.DataFrame(self.samples.summed, self._aged)
        return counts.reindex(self._class_of(lengths), fill_value=0).to_numpy()

    def predict(
        self,
        lengths: Any = None,
        at: Mapping[str, Any] | None = None,
        variance: str = "auto",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return `to_frame` at any lengths, each of which takes the key of its class.

        Args:
            lengths: the lengths to predict at. The default is the key's own classes.
            at: leave it out, since a classic key has no covariates.
            variance: "auto", "sandwich" or "delta", as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.
        """
        if variance == "independent":
            raise DataError(
                f"A classic key has no logits: use {spelled('variance', 'delta')} or 'sandwich'."
            )
        cells = self._cells_at(lengths, at)
        key = self._linearise(cells, variance)
        found = variances.from_totals(key.values, key.slopes, key.runs, level)
        raw = variances.multinomial(self._counts_at(cells["length"].to_numpy(float)), level)
        aged = raw["fish"] > 0
        # Where the fish or the hauls all agree there is no variance, yet another age is possible.
        same, n, y = aged & (found["se"] < 1e-12), raw["fish"], raw["count"]
        tail = (1 - level) / 2
        exact = {
            "lower": np.where(y > 0, betaincinv(np.maximum(y, 1e-9), n - y + 1, tail), 0),
            "upper": np.where(y < n, betaincinv(y + 1, np.maximum(n - y, 1e-9), 1 - tail), 1),
        }
        for name in ("se", "lower", "upper"):
            found[name] = np.where(same, exact.get(name, 0), np.where(aged, found[name], np.nan))
        if len(empty := cells["length"][~aged[:, 0]]):
            warn(_borrowing(empty.to_numpy(), ""))
        extra = {"observed": raw["proportion"], "fish": n, "borrowed": ~aged}
        return long_table(
            cells, "age", self.samples.classes, found | {"proportion": key.values} | extra
        )

    def to_frame(self, variance: str = "auto", level: float = 0.95) -> pd.DataFrame:
        """Return the key, with a row for each `length` class and `age`.

        `proportion` has a standard error (`se`) and `lower` and `upper` limits, beside the
        `observed` proportion and the number of `fish` aged in the class. A class marked `borrowed`
        has no aged fish, and no limits. Where every fish of a class has one age, the standard error
        is 0 and the limits are the exact binomial ones.

        Args:
            variance: "delta" takes the fish of a class as a random sample, and "sandwich" compares
                hauls. "auto" is the sandwich where hauls are named.
            level: the level of the intervals.
        """
        return self.predict(None, None, variance, level)

    def raw(self, level: float = 0.95) -> pd.DataFrame:
        """Return the counts and proportions with nothing borrowed, as `KeyFit.raw` does.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        found = variances.multinomial(self._counts_at(self.samples.lengths), level)
        return long_table(self._cells_at(None), "age", self.samples.classes, found)

    def summary(self) -> pd.DataFrame:
        """Return one row that counts the fish, the length classes, and those with no aged fish."""
        lengths = self.samples.lengths
        counts = {"classes": len(lengths), "empty_classes": self._unaged(lengths).sum()}
        return pd.DataFrame([{"fish": self.samples.counts.sum(), **counts}])

    def plot(self, variance: str = "auto", level: float = 0.95) -> "Figure":
        """Draw each length class as a bar that is divided among the ages.

        Args:
            variance: as in `to_frame`. The bars do not depend on it.
            level: as in `to_frame`. The bars do not depend on it.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_key

        return plot_key(self, self.to_frame(variance, level))

    def _state(self) -> dict[str, Any]:
        return {"model": fields_of(self.model), "samples": fields_of(self.samples)}

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        return cls(ClassicKey(**state["model"]), HaulCounts(**state["samples"]))
