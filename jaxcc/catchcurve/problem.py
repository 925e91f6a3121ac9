"""Turning a design and its samples into a problem for the optimiser, on the host or the device."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc import likelihoods
from jaxcc.catchcurve.curve import CurveLayout
from jaxcc.catchcurve.objective import CurveData, CurveObjective, crude_mortality, whole_fish
from jaxcc.catchcurve.options import ANOMALY_WINDOW, CurveOptions
from jaxcc.catchcurve.samples import AgeGroups, age_range
from jaxcc.data.compositions import Compositions, leaders, sum_in_place
from jaxcc.data.labels import label
from jaxcc.errors import DataError
from jaxcc.inference.solve.optimum import as_working
from jaxcc.inference.solve.parameters import bounds_of
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Solution
from jaxcc.messages import spelled
from jaxcc.runtime.arrays import is_traced, namespace
from jaxcc.runtime.tiling import take


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CurveSetup(Setup):
    """One case of a design, ready to fit to every sample.

    A smaller case runs the program of the largest that the options allow, with the parameters it
    lacks held where they have no effect. So comparing cases compiles once.

    Attributes:
        grouped: the samples, with their groups.
        objective: the problem's objective.
        cases: each sample's case.
        anomaly_ages: each sample's anomalies, with NaN after its last.
        too_few_groups: the samples whose only fault is too few groups for this case.
    """

    grouped: AgeGroups
    objective: CurveObjective
    cases: np.ndarray
    anomaly_ages: Float[np.ndarray, "samples anomalies"]
    too_few_groups: Bool[np.ndarray, " samples"]
    # The model is so small that NUTS would spend more on its trees than on gradients.
    sampler_defaults: ClassVar[dict[str, Any]] = {
        **Setup.sampler_defaults, "sampler": "blackjax-hmc", "draws": 4000, "width": 4,
    }  # fmt: skip

    def place(self, row: int) -> str:
        return self.grouped.data.place(row)

    def constant(self) -> Float[np.ndarray, " samples"]:
        with np.errstate(invalid="ignore", divide="ignore"):  # an unusable sample has no groups
            return np.asarray(self.objective.constant(self.problem.data, self.problem.lower))

    def mismatch(self, other: "CurveSetup") -> str:
        a, b = self.grouped, other.grouped
        sized = [item.objective.layout.likelihood == "multinomial" for item in (self, other)]
        if sized[0] != sized[1]:
            return (
                "a multinomial probability cannot be ranked against a Dirichlet or logistic-normal "
                "density. Compare the multinomial fits among themselves."
            )
        if a is b or (
            (self.samples, a.first_age) == (other.samples, b.first_age)
            and np.array_equal(np.argwhere(a.begins), np.argwhere(b.begins))
            and np.allclose(a.observed[a.begins], b.observed[b.begins], rtol=1e-9, atol=0)
            and (not sized[0] or np.allclose(a.sample_size, b.sample_size, equal_nan=True))
        ):
            return ""
        return (
            "it has other samples, ages or groups, so the likelihoods cannot be compared. Fit "
            f"the same data with the same {spelled('first_age')}, {spelled('plus_age')} and "
            "grouping."
        )

    def simulator(self, values: Float[np.ndarray, "samples p"]) -> tuple[Problem, np.ndarray, Any]:
        values, problem = whole_fish(self.objective, values), self.problem
        if self.objective.layout.likelihood == "multinomial":
            lower, upper = (
                np.c_[end[:, :-1], values[:, -1]] for end in (problem.lower, problem.upper)
            )
            problem = dataclasses.replace(problem, lower=lower, upper=upper)
        return problem, values, self.objective.draw

    def chain_starts(self, chains: int, fit: Solution | None) -> tuple[np.ndarray, np.ndarray]:
        """Begin far apart, so that R-hat can show a second mode."""
        return self.problem.starts(chains), np.nan_to_num(self.problem.upper - self.problem.lower)

    @property
    def chosen_bounds(self) -> Sequence[str]:
        return ("Z", "n", "sigma")


def build_objective(design: CurveOptions, first_age: int, plus_age: int) -> CurveObjective:
    """Return the design's likelihood over a range of ages."""
    if (ages := (first_age, plus_age)) not in design._objectives:
        layout = design._sized_layout(*ages)
        ramp = max((design.full_selectivity_age or 0) - first_age, 0)
        sizes = map(float, (first_age, ramp, design.last_age - first_age + 1))
        design._objectives[ages] = CurveObjective(layout.transforms, layout, *sizes)
    return design._objectives[ages]  # type: ignore[no-any-return]


def to_slots(array: Any, layout: CurveLayout) -> Any:
    """Pad an array over ages with zeros, to the program's size."""
    xp = namespace(array)
    return xp.concatenate(
        [array, xp.zeros((len(array), layout.slots - array.shape[1]), array.dtype)], 1
    )


def anomaly_ages(
    design: CurveOptions, samples: Sequence[str]
) -> Float[np.ndarray, "samples anomalies"]:
    """Lay out the anomalies that each sample has in the design's case, padded with NaN."""
    ages = np.full((len(samples), design._anomaly_count), np.nan)
    if (design.case or max(design.cases)) < 3:
        return ages
    if isinstance(design.anomalies, Mapping):
        for i, sample in enumerate(samples):
            own = design.anomalies.get(sample, ())
            ages[i, : len(own)] = own
    else:
        ages[:] = design.anomalies
    return ages


def member_bounds(
    design: CurveOptions,
    ages: Float[np.ndarray, "samples anomalies"],
    first_age: int,
    plus_age: int,
) -> tuple[
    Float[np.ndarray, "samples p"], Float[np.ndarray, "samples p"], Bool[np.ndarray, "samples p"]
]:
    """Return each sample's lower and upper bounds, and which parameters its model has."""
    table, layout = design.table(), design.layout()
    lower, upper = bounds_of(table, len(ages))
    active, idle = np.ones(lower.shape, bool), np.ones(len(table))
    low, high, on = (layout.split(array.T) for array in (lower, upper, active))
    present = ~np.isnan(ages.T)

    selective = (design.case or max(design.cases)) in (2, 4)
    on.selectivity[:] = selective and design.full_selectivity_age != first_age
    on.rho[:], layout.split(idle).rho[:] = present, 0
    on.tau[:] = present[: layout.spreads]
    if layout.moving:
        on.anomaly_ages[:] = present
        # Windows stop halfway to the next anomaly, which keeps the anomalies in order.
        halfway = (ages.T[1:] + ages.T[:-1]) / 2
        floor = np.fmax(ages.T - ANOMALY_WINDOW, np.insert(halfway, 0, first_age, axis=0))
        ceiling = np.fmin(ages.T + ANOMALY_WINDOW, np.insert(halfway, len(halfway), np.nan, axis=0))
        default = np.isinf(low.anomaly_ages)
        low.anomaly_ages[default] = np.maximum(floor, first_age)[default]
        high.anomaly_ages[default] = np.minimum(ceiling, plus_age)[default]
    return np.where(active, lower, idle), np.where(active, upper, idle), active


def _check_anomalies(
    design: CurveOptions, grouped: AgeGroups, ages: np.ndarray, problems: np.ndarray
) -> None:
    data = grouped.data
    last = np.minimum(grouped.oldest, grouped.plus_age - 1)
    outside = (ages < grouped.first_age) | (ages > last[:, None])
    for i in np.flatnonzero(outside.any(1) & (problems == "")).tolist():
        problems[i] = (
            f"{data.place(i)}: the anomaly at age {label(ages[i][outside[i]][0])} is outside the "
            f"ages {grouped.first_age} to {label(last[i])}, from the first age to the oldest fish "
            f"below the plus group. Remove it, or widen {spelled('first_age')} and "
            f"{spelled('plus_age')}."
        )
    if isinstance(design.anomalies, Mapping) and design.case not in (1, 2):
        for i, sample in enumerate(data.samples):
            if sample not in design.anomalies and not problems[i]:
                problems[i] = (
                    f"{data.place(i)}: anomalies has no entry for it. Add one, even if empty."
                )


def set_up(design: CurveOptions, grouped: AgeGroups) -> CurveSetup:
    """Build the problem for the design's case."""
    likelihood = likelihoods.by_name(design.likelihood)
    objective = build_objective(design, grouped.first_age, grouped.plus_age)
    layout = objective.layout
    ages = anomaly_ages(design, grouped.data.samples)
    lower, upper, active = member_bounds(design, ages, grouped.first_age, grouped.plus_age)
    if not likelihood.CONTINUOUS:
        lower[:, -1] = upper[:, -1] = grouped.sample_size
        active[:, -1] = False
    on = layout.split(active.T)
    cases = 1 + on.selectivity.any(0) + 2 * on.rho.any(0)

    problems = grouped.problems.copy()
    _check_anomalies(design, grouped, ages, problems)
    groups, free = grouped.begins.sum(1), (lower < upper).sum(1)
    too_few = (groups <= np.maximum(free, 1)) & (problems == "")
    for i in np.flatnonzero(too_few).tolist():
        problems[i] = (
            f"{grouped.data.place(i)}: too few groups. Case {cases[i]} has {free[i]} parameters "
            f"to estimate and needs at least {max(free[i], 1) + 1} groups, but the fish fall in "
            f"{groups[i]}. Lower {spelled('min_proportion')}, widen the ages, or fit a simpler "
            "case."
        )

    valid = problems == ""
    data = _members(
        layout, grouped.at_age, grouped.observed, grouped.begins, ages - grouped.first_age, valid
    )
    return CurveSetup(
        problem=Problem(objective, design.table(), data, lower, upper, valid),
        data=grouped.data,
        samples=grouped.data.samples,
        problems=problems,
        active=active,
        observations=np.where(grouped.at_age.any(1), groups, 0) - 1,
        notes=grouped.notes,
        grouped=grouped,
        objective=objective,
        cases=cases,
        anomaly_ages=ages,
        too_few_groups=too_few,
    )


def _members(
    layout: CurveLayout, at_age: Any, observed: Any, begins: Any, anomalies: np.ndarray, valid: Any
) -> CurveData:
    """Lay out grouped samples as the objective reads them."""
    begins = to_slots(begins, layout)
    statistic = likelihoods.by_name(layout.likelihood).statistic
    return CurveData(
        statistic=statistic(to_slots(observed, layout), begins & valid[:, None]),
        leader=leaders(begins),
        anomaly_ages=np.nan_to_num(anomalies),
        crude=crude_mortality(at_age),
    )


def fixed_anomalies(
    design: CurveOptions, first_age: int, plus_age: int
) -> Float[np.ndarray, "1 anomalies"]:
    """Return the anomalies of a curve that has no sample's label, having checked their ages."""
    if isinstance(design.anomalies, Mapping):
        raise DataError("Without labelled samples, the model needs one set of anomalies.")
    ages = anomaly_ages(design, [""])
    if ((ages < first_age) | (ages >= plus_age)).any():
        raise DataError(
            f"An anomaly is outside the ages {first_age} to {plus_age - 1}. Remove it, or widen "
            f"{spelled('first_age')} and {spelled('plus_age')}."
        )
    return ages


def bind(design: CurveOptions, counts: Any, ages: Sequence[Any] | None) -> Problem:
    """Group one sample's counts, which may be traced. What `set_up` refuses is marked invalid."""
    counts = (
        as_working(jnp.asarray(counts) * 1.0) if is_traced(counts) else np.asarray(counts, float)
    )
    if counts.ndim != 1:
        raise DataError(
            f"estimate takes one vector of counts at age, not an array of shape {counts.shape}. "
            "For a batch, use jax.vmap of it."
        )
    if ages is None:
        if design.first_age is None:
            raise DataError(
                f"Counts alone do not say their ages: give the model a {spelled('first_age')}."
            )
        last = design.first_age + len(counts) - 1 if design.plus_age is None else design.plus_age
        ages = [*range(design.first_age, last), f"{last}+"]
    if len(counts) != len(ages):
        raise DataError(
            f"There are {len(counts)} counts for the {len(ages)} ages from {ages[0]} to "
            f"{ages[-1]}: give one for each, or name their ages as ages."
        )
    span = age_range(design, Compositions(np.ones(len(ages)), ages).with_whole_bins(), [])
    anomalies = fixed_anomalies(design, span.first, span.plus)
    objective = build_objective(design, span.first, span.plus)
    lower, upper, active = take(member_bounds(design, anomalies, span.first, span.plus), 0)
    free = max((lower < upper).sum(), 1)

    xp = namespace(counts)
    sound = (xp.isfinite(counts) & (counts >= 0)).all()
    values = xp.where(sound, counts, 0)[None]
    pooled = span.pool(values)
    total, begins = pooled.sum(), span.begins(design, pooled)
    at_age = pooled / xp.where(total > 0, total, 1)
    observed = sum_in_place(at_age, begins)
    valid = (total > 0) & (begins.sum() > free) & ~(anomalies[0] > span.oldest(values)).any()
    if likelihoods.by_name(design.likelihood).CONTINUOUS:
        valid &= ~(begins & (observed == 0)).any()
    else:
        valid &= total > 1.5  # proportions do not say how many fish there were
        lower, upper = (xp.append(end[:-1], total) for end in (lower, upper))
        active[-1] = False
    member = _members(
        objective.layout, at_age, observed, begins, anomalies - span.first, valid[None]
    )
    hidden = tuple(row.name for row, on in zip(design.table(), active, strict=True) if not on)
    return Problem(objective, design.table(), take(member, 0), lower, upper, valid, hidden)
