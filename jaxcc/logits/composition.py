"""Length distributions and a key together: ages, numbers at age, and lengths at age."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc._version import __version__
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import label
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.inference.results.fit import Fit
from jaxcc.inference.results.result import Result
from jaxcc.io.contents import Plot, Titled, View
from jaxcc.logits import matching
from jaxcc.logits import variance as variances
from jaxcc.logits.key import KeyFit
from jaxcc.logits.lengths import LengthFit
from jaxcc.logits.ordinal import long_table, percentiles, tidy
from jaxcc.logits.samples import HaulCounts, read_samples
from jaxcc.logits.separate import SeparateKeys, SingleKey, concerning
from jaxcc.logits.table import Names, Source, as_names, describe, group
from jaxcc.logits.variance import Frequencies
from jaxcc.messages import spelled
from jaxcc.runtime.keys import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Estimates = dict[str, np.ndarray]


class AgeComposition(Compositions, Result):
    """Proportions at age from `age_composition`, which a catch curve takes as they are.

    `sample_size` is the multinomial sample that would be as precise. Selecting or pooling gives
    plain `Compositions`.

    Attributes:
        options: how the composition was made.
        seed: the seed of the bootstrap, if there was one.
    """

    options: dict[str, Any]
    seed: int | None
    version = __version__
    _at_age: pd.DataFrame
    _at_length: pd.DataFrame
    _made_from: tuple[Any, ...] = ()  # the key and the lengths, whose readings a report gives

    def _with(self, **changes: Any) -> Compositions:
        other = object.__new__(Compositions)
        vars(other).update(vars(self))
        return other._with(**changes)

    def _view(self, table: str = "ages") -> View:
        limits = f"with {self.options['level'] * 100:g}% limits"
        plots = [
            Plot(f"The proportions at age, {limits}.", self.plot),
            Plot("The length distribution of each age.", self.plot_length_at_age),
        ]
        if table == "ages":
            rows, title, method = self.to_long(), "Proportions and numbers at age", "to_long"
        else:
            rows, title, method = self.length_at_age(), "Lengths at each age", "length_at_age"
            plots.reverse()
        shown = Titled(f"{title}, {limits}", rows, announced=False)
        return View(rows, lambda: [shown], plots, method=method)

    def summary(self) -> pd.DataFrame:
        """Return the proportion and the number at each age, with standard errors and limits.

        `age` is a number, so if `plus_group` is true the last one means that age and older.
        To save the composition, use `to_long`, which marks that.
        """
        return self._at_age.copy()

    def to_long(self) -> pd.DataFrame:
        """Return `summary` in the form to save, which `jaxcc.read` and the commands can read.

        It adds `sample` and the effective `sample_size`, and writes a plus group as in "8+".
        """
        count = len(self.bins)
        frame = self._at_age.drop(columns="sample", errors="ignore").assign(
            age=self.bin_labels * len(self), sample_size=self.sample_size.repeat(count)
        )
        frame.insert(0, "sample", [name for name in self.samples for _ in range(count)])
        return frame

    def length_at_age(self) -> pd.DataFrame:
        """Return each age's length distribution, with its limits."""
        return self._at_length.copy()

    def plot(self) -> "Figure":
        """Draw the proportions at age with their limits.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_composition

        return plot_composition(self)

    def plot_length_at_age(self) -> "Figure":
        """Draw each age's length distribution.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_length_at_age

        return plot_length_at_age(self)


def _shares(values: np.ndarray, axis: int) -> np.ndarray:
    totals = values.sum(axis, keepdims=True)
    return np.asarray(values / np.where(totals > 0, totals, np.nan))


class _Applied(NamedTuple):
    """One key, read at the length classes of the strata that it serves.

    Strata that differ in nothing that the key uses are of one kind, and share its rows.
    """

    key: Any
    strata: Int[np.ndarray, " served"]
    kind: Int[np.ndarray, " served"]
    cells: pd.DataFrame
    found: variances.LogitSlopes
    shape: tuple[int, int, int]  # kinds, length classes, and the points that stand for each

    def per_class(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Average the key over the points that stand for each length class."""
        split = values.reshape(*values.shape[:axis], *self.shape, *values.shape[axis + 1 :])
        return np.asarray(split.mean(axis + 2))


def _apply(
    key: Any,
    strata: pd.DataFrame,
    rows: Int[np.ndarray, " served"],
    measured: HaulCounts,
    numbers: Float[np.ndarray, "strata lengths"],
    known: Bool[np.ndarray, "strata lengths"],
    variance: str | None,
    notes: list[str],
) -> _Applied:
    if not key.ok:
        raise DataError(f"The age model did not converge. {key.message}")
    points, where = matching.key_points(measured, key, notes)
    fish = numbers[rows].sum(0).repeat(points.shape[1])
    key._check_lengths(points.ravel(), fish, measured.length_unit, notes)
    kind, kinds = group(strata.iloc[rows][key.covariates])
    cells = kinds.merge(pd.DataFrame({"length": where.ravel()}), how="cross")
    found = key._linearise(cells, variance)
    decided = found.known.reshape(len(kinds), len(points), -1).all(-1)
    matching.check_coverage(numbers[rows], decided[kind] & known[rows])
    if len(absent := key.samples.classes[key.samples.counts.sum(0) == 0]):
        notes.append(f"No fish is aged {listing(map(label, absent))}, so its lengths are missing.")
    return _Applied(key, rows, kind, cells, found, (len(kinds), len(points), points.shape[1]))


def _with_keys(
    served: list[tuple[str, Any, np.ndarray]],
    raising: Float[np.ndarray, "groups strata"],
    notes: list[str],
) -> Bool[np.ndarray, " groups"]:
    """Tell which compositions can be made. One that has a key for only some fish is refused."""
    lacking = {name: rows for name, key, rows in served if key is None and raising[:, rows].any()}
    if not lacking:
        return np.ones(len(raising), bool)
    keyless = np.isin(np.arange(raising.shape[1]), np.concatenate(list(lacking.values())))
    kept = np.asarray(~raising[:, keyless].any(1))
    cause = f"There are lengths but no key for {listing(lacking, 8)}"
    remedy = "Add aged fish, leave out those lengths, or use one key for all."
    if not kept.any() or raising[~kept][:, ~keyless].any():
        raise DataError(f"{cause}. {remedy}")
    notes.append(f"{cause}, which therefore has no age composition. {remedy}")
    warn(notes[-1])
    return kept


def _delta(
    raising: Float[np.ndarray, " strata"],
    numbers: Float[np.ndarray, "ages lengths"],
    lengths: variances.LogitSlopes,
    p_age: Float[np.ndarray, "strata lengths ages"],
    keys: list[_Applied],
    level: float,
) -> tuple[Estimates, Estimates]:
    """Return one composition's proportions at age and lengths at age, with their limits.

    Returns:
        The Matplotlib figure.
    """
    own = np.flatnonzero(raising)
    variances.check_size(numbers.size, lengths.slopes.shape[-1])
    slopes = (raising[own, None, None] * p_age[own]).transpose(1, 2, 0)
    slopes = slopes @ lengths.slopes[own].transpose(1, 0, 2)
    parts, runs = [lengths.loadings(slopes)], lengths.runs
    for key in (key for key in keys if raising[key.strata].any()):
        fish = np.zeros(key.shape[:2])
        np.add.at(fish, key.kind, raising[key.strata, None] * lengths.values[key.strata])
        slopes = key.found.slopes.reshape(*key.shape, *key.found.slopes.shape[1:])
        used = fish.any(1)
        slopes = np.einsum("kl,klpae->lae", fish[used] / key.shape[2], slopes[used])
        parts.append(key.found.loadings(slopes))
        runs += key.found.runs
    loadings = np.concatenate(parts, axis=-1).swapaxes(0, 1)
    return (
        variances.from_totals(numbers.sum(1), loadings.sum(1), runs, level),
        variances.from_totals(numbers, loadings, runs, level),
    )


def _bootstrap(
    raising: Float[np.ndarray, "groups strata"],
    lengths: LengthFit,
    keys: list[_Applied],
    **options: Any,
) -> Float[np.ndarray, "converged groups ages lengths"]:
    """Return the numbers at age and length from refits of every model."""
    refits = lengths.bootstrap(**options)
    p_length, ok, draws = refits.proportions(), refits.ok, np.zeros(())
    for key in keys:
        refits = key.key.bootstrap(**options)
        p_age = key.per_class(refits.proportions(key.key._surface(key.cells)), 1)[:, key.kind]
        joint, ok = p_length[:, key.strata, :, None] * p_age, ok & refits.ok
        draws = draws + np.einsum("gs,rsla->rgal", raising[:, key.strata], joint, optimize=True)
    return draws[ok]


def _check_choices(lengths: Any, keys: list[Any], variance: str, bootstrap: int | None) -> None:
    if variance not in ("auto", "delta", "sandwich"):
        raise unknown("variance", variance, ("auto", "delta", "sandwich"))
    if not lengths.ok:
        raise DataError(f"The length model did not converge. {lengths.message}")
    if bootstrap is None:
        return
    if variance == "sandwich":
        raise DataError(f"Choose either a bootstrap or {spelled('variance', 'sandwich')}.")
    if not (isinstance(lengths, LengthFit) and all(isinstance(key, KeyFit) for key in keys)):
        raise DataError(
            "The bootstrap refits a length model and a smooth key. Leave it out for unsmoothed "
            "lengths or a classic key."
        )


def _variance_note(lengths: Any, key: SingleKey | SeparateKeys, variance: str) -> str:
    def source(fit: Any) -> str:
        hauls = 0 if fit.samples.haul is None else fit.samples.haul.max() + 1
        one = next(iter(fit.keys.values())) if isinstance(fit, SeparateKeys) else fit
        used = one._variance(variance) if isinstance(one, LengthFit | KeyFit) else variance
        return (
            f"how {hauls:,} hauls differ" if hauls > 1 and used != "delta" else "the delta method"
        )

    return (
        f"The variance of the lengths is from {source(lengths)}, and that of the key from "
        f"{source(key)}."
    )


def age_composition(
    lengths: LengthFit | Source,
    key: SingleKey | SeparateKeys,
    *,
    by: Names | None = None,
    weights: Any = "mean",
    at: Mapping[str, Any] | None = None,
    variance: str = "auto",
    bootstrap: int | None = None,
    overdispersion: bool = True,
    seed: int | None = None,
    level: float = 0.95,
    strata: Names | None = None,
    **reading: Any,
) -> AgeComposition:
    """Apply a key to length distributions, and add up the strata.

    The limits hold the uncertainty of both, taken as independent. Weights are taken as known.

    Args:
        lengths: fitted length distributions, whose strata must include the key's covariates. A
            table or file of lengths is used as it was measured, with no smoothing.
        key: a fitted `AgeLengthKey` or `ClassicKey`.
        by: the covariates that get a composition each. The others are summed over. The default is
            the key's own `by`, and () sums over that too.
        weights: each stratum's number of fish. "mean" is its mean count per haul, as in the paper,
            and "total" its total count. Otherwise give a dictionary by stratum, or a DataFrame
            with the strata's columns and `weight`.
        at: values for covariates that only the key has, as in {"laboratory": "A"}.
        variance: "auto", "delta" or "sandwich", as in the fits' `to_frame`.
        bootstrap: take the limits from this many refits of both models instead.
        overdispersion: whether the bootstrap simulates the fitted dispersions.
        seed: the bootstrap's seed. The default is drawn, and kept in the result.
        level: the level of the intervals.
        strata: for a table of lengths, further columns to weight by.
        **reading: for a table of lengths, the keywords of `LengthModel.fit`.

    Returns:
        The proportions at age, which a catch curve takes as they are. `summary()` has their limits
        and the numbers at age, and `length_at_age()` each age's lengths.

    Examples:
        >>> survey = jaxcc.example_hauls()
        >>> key = jaxcc.ClassicKey(plus_age=6, by="area").fit(survey.ages)
        >>> ages = jaxcc.age_composition(survey.lengths, key, by="area")
        >>> ages.samples
        ('north', 'south')
    """
    fitted: Any = key
    if not isinstance(key, SingleKey | SeparateKeys) or (
        isinstance(lengths, Fit) and not isinstance(lengths, LengthFit)
    ):
        raise DataError(
            "Give a fitted LengthModel or a table of lengths, then a fitted AgeLengthKey or "
            "ClassicKey."
        )
    confidence_level(level)
    notes: list[str] = []
    at, model = at or {}, key.model
    by = tuple(n for n in as_names(model.by) if n not in at) if by is None else as_names(by)
    if not isinstance(lengths, LengthFit):
        names = [n for n in (*fitted.covariates, *by, *as_names(strata)) if n not in at]
        lengths = Frequencies(
            read_samples(
                lengths, "length", names, width=model.width, classes=model.classes,
                smoothed=False, **reading,
            )
        )  # fmt: skip
        notes += lengths.samples.notes
    elif reading or strata:
        name = next(iter(reading), "strata")
        raise DataError(f"{name} is not an option for lengths that are fitted: leave it out.")
    cells, measured = lengths.cells(), lengths.samples
    for name in by:
        if name not in cells:
            raise unknown("covariate of the length model", name, cells.columns)
    covariates = matching.with_covariates(cells, key, at)
    served = key._serving(covariates)
    _check_choices(lengths, [own for _, own, _ in served if own], variance, bootstrap)
    matching.warn_of_shared_key(key, (name for name in by if name not in at))
    owner, groups = group(cells[list(by)])
    fish, weighting = matching.stratum_weights(measured, weights)
    notes += weighting
    raising = (owner == np.arange(len(groups))[:, None]) * fish
    if not raising.any(1).all():
        raise DataError("Every stratum of one composition has a weight of zero: give one fish.")
    kept = _with_keys(served, raising, notes)
    raising, groups = raising[kept], groups[kept].reset_index(drop=True)

    method = variance if bootstrap is None else None
    by_length, keys = lengths._linearise(cells, method), []
    caught, ages = fish[:, None] * by_length.values, key.samples.classes
    p_age = np.zeros((*caught.shape, len(ages)))
    for name, own, rows in served:
        if raising[:, rows].any():
            said: list[str] = []
            with concerning(name):
                one = _apply(own, covariates, rows, measured, caught, by_length.known, method, said)
            keys.append(one)
            p_age[rows] = one.per_class(one.found.values)[one.kind]
            notes += [f"{name}: {text}" if name else text for text in said]
    numbers = np.einsum("gs,sla->gal", raising, by_length.values[..., None] * p_age)
    if bootstrap is None:
        each = [
            _delta(weight, own, by_length, p_age, keys, level)
            for weight, own in zip(raising, numbers, strict=True)
        ]
        at_age, at_length = (
            {name: np.stack([one[name] for one in side]) for name in side[0]}
            for side in zip(*each, strict=True)
        )
        notes.append(_variance_note(lengths, key, variance))
    else:
        assert isinstance(lengths, LengthFit)
        seed = resolve_seed(seed)
        draws = _bootstrap(
            raising, lengths, keys, replicates=bootstrap, seed=seed, overdispersion=overdispersion
        )
        at_age = percentiles(_shares(draws.sum(3), -1), level)
        at_length = percentiles(_shares(draws, -1), level)
        notes.append(f"Limits are from {len(draws):,} of {bootstrap:,} replicates, seed {seed}.")

    at_age = {"proportion": _shares(numbers.sum(2), -1)} | at_age
    at_length = {"proportion": _shares(numbers, -1)} | at_length
    p = at_age["proportion"]
    size = (p * (1 - p)).sum(1) / np.maximum((at_age["se"] ** 2).sum(1), 1e-300)
    result = AgeComposition(
        p, ages, describe(groups), plus_group=key.samples.plus_group,
        sample_size=np.maximum(size, 1), covariates=tidy(groups),
    )  # fmt: skip
    if (
        isinstance(lengths, LengthFit)
        and lengths._variance(method or "delta") == "delta"
        and (schooled := lengths._schooled_strata())
    ):
        warn(
            f"Hauls differ by more than one dispersion describes in {listing(schooled, 6)}, so "
            "these limits are too narrow and the sample sizes too large. Use "
            f"{spelled('variance', 'sandwich')}."
        )
    result.notes = (*notes, "The sample sizes are effective ones, from the variances.")
    result._made_from = key, lengths if isinstance(lengths, LengthFit) else measured
    result.seed = None if bootstrap is None else seed
    result.options = {
        "by": by, "weights": weights, "at": at or None, "variance": variance,
        "bootstrap": bootstrap, "overdispersion": overdispersion, "level": level,
    }  # fmt: skip
    totals = raising.sum(1, keepdims=True)
    raised = {
        "number" if name == "proportion" else f"number_{name}": values * totals
        for name, values in at_age.items()
    }
    result._at_age = long_table(groups, "age", ages, at_age | raised)
    result._at_length = long_table(
        long_table(groups, "age", ages, {}),
        "length",
        measured.classes,
        {name: values.reshape(p.size, -1) for name, values in at_length.items()},
    )
    return result
