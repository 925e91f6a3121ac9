"""Turning a design and grouped samples into a problem for the optimiser, with its starts."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxcc import likelihoods
from jaxcc.catchcurve.layout import Layout
from jaxcc.catchcurve.objective import CurveObjective, Sample
from jaxcc.catchcurve.options import ANOMALY_WINDOW, CurveOptions
from jaxcc.catchcurve.samples import Grouped
from jaxcc.data.grouping import leaders
from jaxcc.data.labels import label
from jaxcc.inference.problem import Problem
from jaxcc.inference.starts import spread


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """One case of a design, ready to fit to every sample.

    A smaller case runs the program of the largest that the options allow, with the parameters it
    lacks held where they have no effect. So comparing cases compiles once.

    Attributes:
        problem: what the optimiser solves.
        objective: the problem's objective.
        active: which parameters belong to each sample's model.
        cases: each sample's case.
        anomaly_ages: each sample's anomalies, with NaN after its last.
        problems: why a sample cannot be fitted, or "".
        too_few_groups: the samples whose only fault is too few groups for this case.
    """

    problem: Problem
    objective: CurveObjective
    active: Bool[np.ndarray, "samples p"]
    cases: np.ndarray
    anomaly_ages: Float[np.ndarray, "samples anomalies"]
    problems: np.ndarray
    too_few_groups: Bool[np.ndarray, " samples"]


def build_objective(design: CurveOptions, first_age: int, plus_age: int) -> CurveObjective:
    """Return the design's likelihood over a range of ages."""
    layout = design.sized_layout(first_age, plus_age)
    ramp = max((design.full_selectivity_age or 0) - first_age, 0)
    span = design.last_age - first_age + 1
    return CurveObjective(layout.transforms, layout, float(first_age), float(ramp), float(span))


def to_slots(array: np.ndarray, layout: Layout) -> np.ndarray:
    """Pad an array over ages with zeros, to the program's size."""
    return np.pad(array, ((0, 0), (0, layout.slots - array.shape[1])))


def anomaly_ages(
    design: CurveOptions, samples: Sequence[str]
) -> Float[np.ndarray, "samples anomalies"]:
    """Lay out the anomalies that each sample has in the design's case, padded with NaN."""
    ages = np.full((len(samples), design.anomaly_count), np.nan)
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
    lower = np.tile([row.lower for row in table], (len(ages), 1))
    upper = np.tile([row.upper for row in table], (len(ages), 1))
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
    design: CurveOptions, grouped: Grouped, ages: np.ndarray, problems: np.ndarray
) -> None:
    data = grouped.data
    last = np.minimum(grouped.oldest, grouped.plus_age - 1)
    outside = (ages < grouped.first_age) | (ages > last[:, None])
    for i in np.flatnonzero(outside.any(1) & (problems == "")).tolist():
        problems[i] = (
            f"{data.place(i)}: the anomaly at age {label(ages[i][outside[i]][0])} is outside the "
            f"ages {grouped.first_age} to {label(last[i])}, from the first age to the oldest fish "
            "below the plus group. Remove it, or widen first_age and plus_age."
        )
    if isinstance(design.anomalies, Mapping) and design.case not in (1, 2):
        for i, sample in enumerate(data.samples):
            if sample not in design.anomalies and not problems[i]:
                problems[i] = (
                    f"{data.place(i)}: anomalies has no entry for it. Add one, even if empty."
                )


def set_up(design: CurveOptions, grouped: Grouped) -> Setup:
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
            f"{groups[i]}. Lower min_proportion, widen the ages, or fit a simpler case."
        )

    valid = problems == ""
    begins = to_slots(grouped.begins, layout)
    data = Sample(
        statistic=likelihood.statistic(to_slots(grouped.observed, layout), begins & valid[:, None]),
        leader=leaders(begins),
        anomaly_ages=np.nan_to_num(ages - grouped.first_age),
    )
    problem = Problem(objective, design.table(), data, lower, upper, valid)
    return Setup(problem, objective, active, cases, ages, problems, too_few)


def default_start_count(design: CurveOptions) -> int:
    """Choose how many starts a case needs. Modes multiply with its selectivity and anomalies."""
    case, layout = design.case or max(design.cases), design.layout()
    count = 16 if case in (2, 4) else 2
    if case > 2:
        count = (24 + 12 * layout.anomalies) * (2 if case == 4 else 1)
        count *= min(2 ** (layout.spreads - 1), 8) * (4 if layout.moving else 1)
    return count


def starting_points(
    layout: Layout, problem: Problem, at_age: Float[np.ndarray, "samples ages"], count: int
) -> Float[np.ndarray, "samples starts p"]:
    """Spread starts over the plausible range of each parameter, with Z near a crude estimate."""
    # The geometric estimate from the mean age, with the plus group censored. A matrix product
    # would round differently in batches of different sizes.
    lived = np.maximum((at_age * np.arange(at_age.shape[1])).sum(1), 0.01)
    crude = np.log1p(np.maximum(at_age[:, :-1].sum(1), 0.01) / lived)

    unit = layout.split(spread(count, len(problem.table)).T[:, None])
    starts = np.empty((len(at_age), count, len(problem.table)))
    start = layout.split(np.moveaxis(starts, -1, 0))

    def between(share: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.asarray(low * (high / low) ** share)

    start.Z[:] = crude[:, None] * between(unit.Z, 0.5, 2.5)
    start.selectivity[:1] = between(unit.selectivity[:1], 0.11, 1.05) - 0.1
    start.selectivity[1:] = between(
        unit.selectivity[1:], 1.5, 33
    )  # past each bound: modes lie there
    start.rho[:] = between(unit.rho, 0.1, 20)
    start.tau[:] = between(unit.tau, 0.25, 6)
    if layout.anomalies:
        # Tall, wide anomalies can stand in for mortality: a mode that needs its own starts.
        wide = np.s_[..., 5::6]
        start.Z[wide] /= 8
        start.rho[wide] = between(unit.rho[wide], 3, 25)
        start.tau[wide] = between(unit.tau[wide], 2.5, 7)
    low, high = (
        layout.split(bound.T[..., None]).anomaly_ages for bound in (problem.lower, problem.upper)
    )
    start.anomaly_ages[:] = low + unit.anomaly_ages * (high - low)
    start.dispersion[:] = 0.5 if layout.likelihood == "logistic-normal" else 60
    return starts
