"""What any fitted key offers, and a key of its own for each year or other group."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import label, parse_numbers
from jaxcc.errors import DataError, JaxccWarning, listing, unknown, warn, withheld
from jaxcc.inference.results.fit import fields_of, public_class
from jaxcc.logits.ordinal import tidy
from jaxcc.logits.samples import HaulCounts
from jaxcc.logits.table import as_names, class_of, describe, group
from jaxcc.logits.tables import Key
from jaxcc.messages import Message, about, by_text, without_figures
from jaxcc.runtime.keys import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Lengths = Float[np.ndarray, " lengths"]


class SingleKey(Key):
    """The strata and lengths of a key."""

    model: Any
    samples: HaulCounts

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


@contextlib.contextmanager
def concerning(name: str) -> Iterator[None]:
    """Put a key's name, if it has one, before the warnings and errors about it."""
    if not name:
        yield
        return
    try:
        with withheld() as messages:
            yield
    except DataError as error:
        raise DataError(f"{name}: {error}") from None
    for message in messages:
        warn(about([name], message))


class SeparateKeys(Key):
    """Keys that share their classes of age and length, and nothing else.

    A key with `by` returns this from `fit`. `keys[2021]` is one year's own fit. The tables are
    those of `KeyFit` or `ClassicKeyFit`, stacked, with the `by` columns first.

    Attributes:
        by: the columns that tell the keys apart.
        keys: the fits by label, such as "2021" or "2021/north".
        problems: why some groups of aged fish have no key, by label.
    """

    kind = "age"

    def __init__(
        self, model: Any, samples: HaulCounts, keys: dict[str, Any], problems: dict[str, str]
    ) -> None:
        self.model, self.samples, self.keys, self.problems = model, samples, keys, problems
        self.by, self.reading = as_names(model.by), samples.reading
        self.options = next(iter(keys.values())).options
        self.class_labels = samples.class_labels

    @classmethod
    def from_samples(
        cls, model: Any, samples: HaulCounts, build: Callable[[HaulCounts], Any]
    ) -> Self:
        """Fit each group's fish. A group that cannot be fitted is reported, and stops no other."""
        owner, groups = group(samples.cells[list(as_names(model.by))])
        keys, problems = {}, {}
        for i, name in enumerate(describe(groups)):
            try:
                with concerning(f"{'/'.join(groups.columns)} {name}"):
                    keys[name] = build(samples.of_cells(owner == i))
            except DataError as error:
                problems[name] = str(error)
        if not keys:
            raise DataError(next(iter(problems.values())))
        for name, problem in problems.items():
            cause = problem.partition(f" {name}: ")[2]
            warn(Message(f"There is no key for {problem}", without_figures(cause), subjects=[name]))
        return cls(model, samples, keys, problems)

    def __getitem__(self, value: Any) -> Any:
        name = "/".join(map(label, value if isinstance(value, tuple) else [value]))
        if name not in self.keys:
            raise unknown("/".join(self.by), name, self.keys)
        return self.keys[name]

    def _title(self, name: str) -> str:
        return f"{'/'.join(self.by)} {name}"

    def __repr__(self) -> str:
        fits = [f"{self._title(name)}: {key!r}" for name, key in self.keys.items()]
        return "\n".join([*fits, *self.problems.values(), *self.samples.notes])

    @property
    def _several(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        """How the table was read, and what each key assumes."""
        pairs = [(name, text) for name, key in self.keys.items() for text in key.notes]
        found = by_text((name for name, _ in pairs), (text for _, text in pairs)).items()
        own = (about(map(self._title, some), x, self._title(listing(some))) for x, some in found)
        return (*self.samples.notes, *self.problems.values(), *own)

    @property
    def ok(self) -> bool:
        """Whether every key that was fitted reached its maximum."""
        return all(key.ok for key in self.keys.values())

    @property
    def strata(self) -> pd.DataFrame:
        """The strata that have a key."""
        return self._stack(lambda key: key.strata)

    @property
    def covariates(self) -> list[str]:
        """The columns, other than length, that the proportions depend on."""
        own = (name for key in self.keys.values() for name in key.covariates)
        return list(dict.fromkeys([*self.by, *own]))

    def _serving(self, strata: pd.DataFrame) -> list[tuple[str, Any, Int[np.ndarray, " rows"]]]:
        """Return the name and the key for each set of strata. The key is None if there is none."""
        owner, groups = group(strata[list(self.by)])
        return [
            (self._title(name), self.keys.get(name), np.flatnonzero(owner == i))
            for i, name in enumerate(describe(groups))
        ]

    def _each(self, call: Callable[[Any], Any], at: Mapping[str, Any] | None = None) -> Any:
        """Call a function on each key, or on those that `at` names."""
        groups = pd.concat([key.strata[list(self.by)][:1] for key in self.keys.values()]).map(label)
        chosen = np.ones(len(groups), bool)
        for column in set(self.by) & set(at or {}):
            wanted = [label(value) for value in np.ravel((at or {})[column])]
            if absent := [value for value in wanted if value not in set(groups[column])]:
                raise unknown(f"{column} (it has no key)", absent[0], groups[column].unique())
            chosen &= groups[column].isin(wanted).to_numpy()
        if not chosen.any():
            raise DataError(f"No key has those values of {listing(self.by)}: choose others.")
        found = {}
        for name in np.array(list(self.keys))[chosen].tolist():
            with concerning(self._title(name)):
                found[name] = call(self.keys[name])
        return found

    def _stack(
        self, table: Callable[[Any], pd.DataFrame], at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        def labelled(key: Any) -> pd.DataFrame:
            own, values = table(key), tidy(key.strata)
            own = own.assign(**{name: values[name][0] for name in self.by})
            return own[list(dict.fromkeys([*self.by, *own]))]

        parts = list(self._each(labelled, at).values())
        return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)

    def to_frame(self, variance: str = "auto", level: float = 0.95) -> pd.DataFrame:
        """Return each key's proportions, over the lengths that its own aged fish span.

        Args:
            variance: how standard errors are found, as in `KeyFit.to_frame`.
            level: the level of the limits, such as 0.95 for 95%.
        """
        return self._stack(lambda key: key.to_frame(variance, level))

    def predict(
        self,
        lengths: Any = None,
        at: Mapping[str, Any] | None = None,
        variance: str = "auto",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the table of `to_frame` at any lengths.

        Args:
            lengths: the lengths to predict at. The default is the key's own classes.
            at: which keys to use, and the values of their covariates, as in `{"year": 2021}`. The
                default is every key and stratum.
            variance: how standard errors are found, as in `KeyFit.to_frame`.
            level: the level of the limits, such as 0.95 for 95%.
        """
        rest = {name: value for name, value in (at or {}).items() if name not in self.by}
        return self._stack(lambda key: key.predict(lengths, rest, variance, level), at)

    def raw(self, level: float = 0.95) -> pd.DataFrame:
        """Return each key's unsmoothed proportions.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        return self._stack(lambda key: key.raw(level))

    def summary(self) -> pd.DataFrame:
        """Return each key's summary."""
        return self._stack(lambda key: key.summary())

    def _smooth(self) -> Self:
        if not self.model._smooth:
            raise DataError("A classic key has no regressions: use AgeLengthKey for this.")
        return self

    def conditional(self, variance: str = "auto", level: float = 0.95) -> pd.DataFrame:
        """Return each smooth key's probabilities of an age, given that age or older.

        Args:
            variance: how standard errors are found, as in `KeyFit.to_frame`.
            level: the level of the limits, such as 0.95 for 95%.
        """
        return self._smooth()._stack(lambda key: key.conditional(variance, level))

    def coefficients(self, variance: str = "delta") -> pd.DataFrame:
        """Return each smooth key's coefficients.

        Args:
            variance: "delta" or "sandwich", as in `KeyFit.coefficients`.
        """
        return self._smooth()._stack(lambda key: key.coefficients(variance))

    def anova(self) -> pd.DataFrame:
        """Return each smooth key's sequential F tests."""
        return self._smooth()._stack(lambda key: key.anova())

    def compare(self, formula: str) -> pd.DataFrame:
        """Return each smooth key's tests against a nested model, as in `KeyFit.compare`.

        Args:
            formula: the other model's formula.
        """
        return self._smooth()._stack(lambda key: key.compare(formula))

    def pooling(self, *columns: str) -> pd.DataFrame:
        """Test whether one smooth key would serve several.

        Args:
            *columns: the columns to pool over. One of `by` tests the keys against each other. Any
                other is tested within each key.

        Returns:
            The table of `KeyFit.pooling`.
        """
        if not set(columns) & set(self._smooth().by):
            return self._stack(lambda key: key.pooling(*columns))
        if not isinstance(self.model.formula, str):
            raise DataError("These keys have a formula for each age: give one formula to test.")
        # Separate keys are one key in which every term differs between the groups.
        names = {name: "".join(x if x.isalnum() else "_" for x in name) for name in self.by}
        terms = [f"({self.model.formula.lstrip('~ ')})", *(f"C({x})" for x in names.values())]
        with warnings.catch_warnings():  # separation has been reported, and leaves tests sound
            warnings.simplefilter("ignore", JaxccWarning)
            joint = public_class("KeyFit")(
                dataclasses.replace(self.model, formula=" * ".join(terms), by=None),
                dataclasses.replace(self.samples, cells=self.samples.cells.rename(columns=names)),
                **self.options,
            )
        return pd.DataFrame(joint.pooling(*(names.get(name, name) for name in columns)))

    def eliminate(self, significance: float = 0.05) -> Self:
        """Simplify each smooth key by backward elimination, as `KeyFit.eliminate` does.

        Args:
            significance: a step is taken if its p-value is above this.

        Returns:
            The simpler keys. Their `eliminated` lists the steps.
        """
        keys = self._smooth()._each(lambda key: key.eliminate(significance))
        return type(self)(self.model, self.samples, keys, self.problems)

    @property
    def eliminated(self) -> pd.DataFrame | None:
        """The steps that `eliminate` took to reach these keys, if it did."""
        if any(getattr(key, "eliminated", None) is None for key in self.keys.values()):
            return None
        return self._stack(lambda key: key.eliminated)

    def bootstrap(
        self, replicates: int = 1000, *, seed: int | None = None, overdispersion: bool = True
    ) -> dict[str, Any]:
        """Return each smooth key's bootstrap, by label.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            overdispersion: give the counts the fitted dispersion. False draws plain multinomial
                samples.
        """
        options = {"seed": resolve_seed(seed), "overdispersion": overdispersion}
        return dict(self._smooth()._each(lambda key: key.bootstrap(replicates, **options)))

    def plot(self, variance: str = "auto", level: float = 0.95) -> "Figure":
        """Draw each key in a panel of its own.

        Args:
            variance: how standard errors are found, as in `KeyFit.to_frame`.
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_key

        return plot_key(self, self.to_frame(variance, level))

    def _state(self) -> dict[str, Any]:
        return {
            "model": [type(self.model).__name__, fields_of(self.model)],
            "samples": fields_of(self.samples),
            "keys": {name: [type(key).__name__, key._state()] for name, key in self.keys.items()},
            "problems": self.problems,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        kind, fields = state["model"]
        keys = {k: public_class(c)._restore(own, None) for k, (c, own) in state["keys"].items()}
        return cls(
            public_class(kind)(**fields), HaulCounts(**state["samples"]), keys, state["problems"]
        )
