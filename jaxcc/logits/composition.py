"""Length distributions and a key together: ages, numbers at age, and lengths at age."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import label
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.logits import variance as variances
from jaxcc.logits.bootstrap import percentiles
from jaxcc.logits.continuation import log_proportions
from jaxcc.logits.key import KeyFit
from jaxcc.logits.lengths import LengthFit
from jaxcc.logits.matching import check_coverage, key_cells, stratum_weights
from jaxcc.logits.ordinal import MAX_LOADINGS, OrdinalFit, Surface, long_table, tidy
from jaxcc.logits.table import Names, as_names, describe, group
from jaxcc.runtime.keys import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Estimates = dict[str, np.ndarray]


class AgeComposition(Compositions):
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

    def _with(self, **changes: Any) -> Compositions:
        other = object.__new__(Compositions)
        vars(other).update(vars(self))
        return other._with(**changes)

    def summary(self) -> pd.DataFrame:
        """Return the proportion and the number at each age, with standard errors and limits."""
        return self._at_age.copy()

    def length_at_age(self) -> pd.DataFrame:
        """Return each age's length distribution (the paper's equation 4), with its limits."""
        return self._at_length.copy()

    def plot(self) -> "Figure":
        """Draw the proportions at age with their limits."""
        from jaxcc.logits.plots import plot_composition

        return plot_composition(self)

    def plot_length_at_age(self) -> "Figure":
        """Draw each age's length distribution (the paper's figure 7)."""
        from jaxcc.logits.plots import plot_length_at_age

        return plot_length_at_age(self)


def _shares(values: np.ndarray, axis: int) -> np.ndarray:
    totals = values.sum(axis, keepdims=True)
    return np.asarray(values / np.where(totals > 0, totals, np.nan))


def _proportions(fit: OrdinalFit, surface: Surface) -> Float[np.ndarray, "cells classes"]:
    return fit._widen(np.exp(log_proportions(surface.logits(fit.estimates))), 0)


def _loadings(fit: OrdinalFit, surface: Surface, variance: str) -> tuple[np.ndarray, float | None]:
    """Return the loadings of a fit's proportions, and their degrees of freedom."""
    loadings, df = fit._loadings(surface, variance)
    relative = variances.log_loadings(surface.logits(fit.estimates), loadings)
    return _proportions(fit, surface)[..., None] * fit._widen(relative, 0, axis=1), df


def _delta(values: np.ndarray, loadings: np.ndarray, df: float | None, level: float) -> Estimates:
    """Return the shares that values make of their last axis, with limits by the delta method."""
    share, totals = _shares(values, -1), values.sum(-1)[..., None, None]
    moved = loadings - share[..., None] * loadings.sum(-2, keepdims=True)
    moved /= np.where(totals > 0, totals, np.nan)
    se, freedom = variances.spread(moved, df)
    safe = np.clip(share, 1e-300, 1)
    found = variances.limits(np.log(safe), se / safe, freedom, level)
    found["upper"] = np.minimum(found["upper"], variances.ceiling(share, moved, df, level))
    return {name: np.where(share == 0, 0, column) for name, column in found.items()}


def _warn_of_shared_keys(key: KeyFit, groups: Iterable[str]) -> None:
    """Warn of groups that share one key, since as strata they draw no warning from the reader."""
    modelled = {name for part in key.regressions for name in part.design.formula.variables}
    for name in groups:
        shared = name in key.strata and name not in modelled and key.eliminated is None
        if shared and key.strata[name].nunique() > 1:
            warn(
                f"One key served every {name}, so their age compositions differ only through their "
                f"lengths. For a key for each, add {name} to its formula: strata do not do that."
            )


def age_composition(
    lengths: LengthFit,
    key: KeyFit,
    *,
    by: Names | None = None,
    weights: Any = "mean",
    at: Mapping[str, Any] | None = None,
    variance: str = "delta",
    bootstrap: int | None = None,
    overdispersion: bool = True,
    seed: int | None = None,
    level: float = 0.95,
) -> AgeComposition:
    """Apply a key to length distributions, and add up the strata.

    The limits hold the uncertainty of both fits, taken as independent. Weights are taken as known.

    Args:
        lengths: fitted length distributions. Their strata must include the key's covariates.
        key: a fitted key.
        by: the covariates that get a composition each. The others are summed over.
        weights: each stratum's number of fish. "mean" is its mean count per haul, as in the paper,
            and "total" its total count. Otherwise give a dictionary by stratum, or a DataFrame
            with the strata's columns and `weight`.
        at: values for covariates that only the key has, as in {"laboratory": "A"}.
        variance: "delta" or "sandwich", as in the fits' `to_frame`.
        bootstrap: take the limits from this many refits of both models instead.
        overdispersion: whether the bootstrap simulates the fitted dispersions.
        seed: the bootstrap's seed. The default is drawn, and kept in the result.
        level: the level of the intervals.
    """
    if not (isinstance(lengths, LengthFit) and isinstance(key, KeyFit)):
        raise DataError("Give a fitted LengthModel, then a fitted AgeLengthKey.")
    confidence_level(level)
    if variance not in ("delta", "sandwich"):
        raise unknown("variance", variance, ("delta", "sandwich"))
    if bootstrap is not None and variance != "delta":
        raise DataError("Choose either a bootstrap or variance='sandwich'.")
    for fit in (lengths, key):
        if not fit.ok:
            raise DataError(f"The {fit.kind} model did not converge. {fit.message}")
    strata = lengths.cells()
    for name in as_names(by):
        if name not in strata:
            raise unknown("covariate of the length model", name, strata.columns)
    _warn_of_shared_keys(key, (name for name in as_names(by) if name not in (at or {})))
    owner, groups = group(strata[list(as_names(by))])
    fish, notes = stratum_weights(lengths, weights)
    raising = (owner == np.arange(len(groups))[:, None]) * fish
    if not raising.any(1).all():
        raise DataError("Every stratum of one composition has a weight of zero: give one fish.")

    by_length = lengths._surface(strata)
    p_length = _proportions(lengths, by_length)
    cells = key_cells(lengths, key, at or {}, fish @ p_length / fish.sum(), notes)
    by_age = key._surface(cells)
    shape = (*p_length.shape, len(cells) // p_length.size)
    known = key._known(by_age).reshape(*p_length.shape, -1).all(-1) & lengths._known(by_length)
    check_coverage(fish[:, None] * p_length, known)

    def per_class(values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Average the key over the points that stand for each length class."""
        split = values.reshape(*values.shape[:axis], *shape, *values.shape[axis + 1 :])
        return np.asarray(split.mean(axis + 2))

    p_age = per_class(_proportions(key, by_age))
    numbers = np.einsum("gs,sl,sla->gal", raising, p_length, p_age)
    if bootstrap is None:
        d_length, length_df = _loadings(lengths, by_length, variance)
        d_age, age_df = _loadings(key, by_age, variance)
        if numbers.size * (d_length.shape[-1] + d_age.shape[-1]) > MAX_LOADINGS:
            raise DataError("These compositions need too much memory: make fewer at a time.")
        loadings = np.concatenate([
            np.einsum("gs,sle,sla->gale", raising, d_length, p_age, optimize=True),
            np.einsum("gs,sl,slae->gale", raising, p_length, per_class(d_age), optimize=True),
        ], axis=-1)  # fmt: skip
        df = None if length_df is None or age_df is None else min(length_df, age_df)
        at_age = _delta(numbers.sum(2), loadings.sum(2), df, level)
        at_length = _delta(numbers, loadings, df, level)
    else:
        seed = resolve_seed(seed)
        one, two = (
            fit.bootstrap(bootstrap, seed=seed, overdispersion=overdispersion)
            for fit in (lengths, key)
        )
        ok = one.ok & two.ok
        joint = one.proportions(by_length)[ok, ..., None] * per_class(
            two.proportions(by_age)[ok], 1
        )
        draws = np.einsum("gs,rsla->rgal", raising, joint, optimize=True)
        at_age = percentiles(_shares(draws.sum(3), -1), level)
        at_length = percentiles(_shares(draws, -1), level)
        notes.append(f"Limits are from {ok.sum():,} of {len(ok):,} replicates, seed {seed}.")

    at_age = {"proportion": _shares(numbers.sum(2), -1)} | at_age
    at_length = {"proportion": _shares(numbers, -1)} | at_length
    p, ages = at_age["proportion"], key.samples.classes
    size = (p * (1 - p)).sum(1) / np.maximum((at_age["se"] ** 2).sum(1), 1e-300)
    result = AgeComposition(
        p, ages, describe(groups), plus_group=key.samples.plus_group,
        sample_size=np.maximum(size, 1), covariates=tidy(groups),
    )  # fmt: skip
    if variance != "sandwich" and (schooled := lengths._schooled_strata()):
        warn(
            f"Hauls differ by more than one dispersion describes in {listing(schooled, 6)}, so "
            "these limits are too narrow and the sample sizes too large. Use variance='sandwich'."
        )
    if len(absent := ages[~key.modelled]):
        notes.append(f"No fish is aged {listing(map(label, absent))}, so its lengths are missing.")
    result.notes = (*notes, "The sample sizes are effective ones, from the variances.")
    result.seed = None if bootstrap is None else seed
    result.options = {
        "by": as_names(by), "weights": weights, "at": at, "variance": variance,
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
        lengths.samples.classes,
        {name: values.reshape(p.size, -1) for name, values in at_length.items()},
    )
    return result
