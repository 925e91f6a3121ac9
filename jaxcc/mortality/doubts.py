"""What a fit expects by class and year class, and what should make a user doubt its Z."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.errors import normal_quantile
from jaxcc.inference.latent.laplace import Member, in_one_lane
from jaxcc.inference.latent.states import normal_of, with_errors
from jaxcc.inference.solve.solution import Solution
from jaxcc.messages import spelled, worded
from jaxcc.mortality.curve import MortalityObjective
from jaxcc.mortality.problem import MortalitySetup
from jaxcc.runtime.tiling import map_rows

FLAT = "The curve is flat or rising, so it gives no Z: sample older fish, or pool samples."
_FEW = (
    "Fewer than three classes are nearly fully selected, so Z rests on the shape assumed for "
    "selectivity."
)
_CUT_YOUNG = (
    "Catches fall from the first class, yet the fit takes it as only partly selected, which "
    "raises Z. If you know that it is fully selected, give {first}."
)
_RISING = (
    "Catches rise after the first class. Unless strong year classes explain that, Z is too low: "
    "raise {first}, or leave it out."
)
_LATE_PEAK = (
    "Catches keep rising well past the length that the fit takes as fully selected. Unless "
    "strong year classes explain that, Z is too low: give a {first_length} at the peak."
)
_HEAPED = (
    "The last class holds far more fish than those before it. If it is a plus group, Z is too "
    "low: give {plus_group=True} or {plus_age}."
)
_STOPS = (
    "The curve stops while fish are still common, so it was taken to end there. That is right if "
    "older fish were left out. If the last class holds them, Z is too low: give "
    "{plus_group=True}. If the counts were raised from a smaller sample, give {sample_size}."
)
_UNEVEN = (
    "Some years stop at a younger age than others while fish are still common, and their older "
    "ages count as having none. Give a {plus_age} or {last_age} that suits every year."
)
_STRAY = (
    "The oldest fish is far older than the rest, and lowers Z. If it is an error, correct it or "
    "give it in {missing_codes}; if not, set {last} to see how much it matters."
)
_RAISED = (
    "The counts look raised from a smaller sample, since they share a factor, or some classes "
    "are empty and none is small. That biases Z: give the number of fish behind them as "
    "{sample_size}."
)


def _strengths(objective: MortalityObjective, row: tuple[Solution, Member]) -> Any:
    def logs(values: Any, states: Any) -> Any:
        return objective.log_strengths(*in_one_lane((values, states, row[1].data)))[:, 0]

    return with_errors(logs, normal_of(objective, *row), by_step=True)


def _expected(objective: MortalityObjective, row: tuple[Any, ...]) -> Any:
    values, states, data = in_one_lane(row)
    means, rest = objective.expected(values, states, data)
    return means[..., 0], rest[..., 0], objective.log_strengths(values, states, data)[:, 0]


def curves(setup: MortalitySetup, solution: Solution) -> Any:
    """Return each member's fitted curve, the mean of its rest, and its log strengths."""
    rows = (solution.values, solution.states, setup.problem.data.data)
    return map_rows(
        _expected, setup.problem.objective, rows, width=1 if setup.rows.ndim > 1 else 64
    )


def _cohorts(setup: MortalitySetup) -> np.ndarray:
    """Return the year in which each cohort of a joint fit was aged 0."""
    assert setup.found.years is not None
    first = setup.found.years[setup.rows[0, 0]] - setup.found.axis.middles[-1]
    return np.asarray(int(first) + np.arange(setup.problem.data.states.shape[1]))


def strengths(setup: MortalitySetup, solution: Solution, level: float) -> pd.DataFrame:
    """Return each year class's strength as a multiple of the median, with limits."""
    found, problem, used = setup.found, setup.problem, setup.problem.data.data.used
    rows = (dataclasses.replace(solution, names=()), problem.data)
    logs, se = map_rows(_strengths, problem.objective, rows, width=1)
    member, step = np.nonzero((used.any(2) if used.ndim > 2 else used) & solution.ok[:, None])
    table: dict[str, Any] = {"sample": np.array(setup.samples, object)[member]}
    if used.ndim > 2:
        table["year_class"] = _cohorts(setup)[step]
    else:
        table[found.data.kind] = found.axis.middles[step]
        if found.axis.even and found.years is not None and (found.years >= 1800).all():
            table["year_class"] = found.years[member] - table["age"].astype(int)
    logs, reach = logs[member, step], normal_quantile(level) * se[member, step]
    limits = {"strength_lower": np.exp(logs - reach), "strength_upper": np.exp(logs + reach)}
    return pd.DataFrame(table | {"strength": np.exp(logs)} | limits)


def _plus_groups(
    setup: MortalitySetup, solution: Solution, means: Float[np.ndarray, "members *years"]
) -> dict[str, np.ndarray]:
    """Return the rows of `fitted_table` for the samples that have a plus group."""
    rest = setup.problem.data.data.rest
    at = np.nonzero(rest.used & rest.plus & solution.ok.reshape(-1, *[1] * (means.ndim - 1)))
    sigma = solution.values[at[0], solution.names.index("sigma")]
    return {
        "row": setup.rows[at],
        "slot": np.full(len(sigma), setup.found.axis.grid.plus.argmax()),
        "observed": rest.count[at],
        "curve": means[at] * np.exp(-(sigma**2) / 2),  # as if each year class were the median one
        "expected": means[at],
    }


def fitted_table(setup: MortalitySetup, solution: Solution) -> pd.DataFrame:
    """Return the fish in each class fitted, beside the curve with and without year classes."""
    found, data = setup.found, setup.problem.data.data
    curve, rest, logs = curves(setup, solution)
    if data.used.ndim > 2:
        year, step = np.nonzero(data.used[0].T & solution.ok[0])
        at, row, slot = (
            (0, step, year),
            setup.rows[0, year],
            setup.design.shared[1].slot[step, year],
        )
    else:
        at = row, slot = np.nonzero(data.used & solution.ok[:, None])  # type: ignore[assignment]
    single = {
        "row": row, "slot": slot, "observed": data.counts[at], "curve": curve[at],
        "expected": curve[at] * np.exp(logs[at[:2]]),
    }  # fmt: skip
    pooled = _plus_groups(setup, solution, rest)
    table = pd.DataFrame({name: np.r_[single[name], pooled[name]] for name in single})
    table = table.sort_values(["row", "slot"], ignore_index=True)
    row, slot = table.pop("row").to_numpy(), table.pop("slot").to_numpy()
    table.insert(0, "sample", np.array(found.labels, object)[row])
    table.insert(1, found.data.kind, found.axis.middles[slot])
    return table.assign(plus_group=found.axis.grid.plus[slot])


def _last(caught: Bool[np.ndarray, "*samples classes"]) -> np.ndarray:
    return np.asarray(caught.shape[-1] - 1 - caught[..., ::-1].argmax(-1))


def _raising(counts: Float[np.ndarray, "members classes"]) -> Float[np.ndarray, " members"]:
    """Return the count that one sampled fish seems to have been raised to, or else 1."""
    caught = counts > 0
    filled, least = caught.sum(1), np.where(caught, counts, np.inf).min(1)
    gaps = (filled <= _last(caught) - caught.argmax(1)) & (least >= 20) & (filled > 0)
    factor = np.gcd.reduce(counts.astype(np.int64), axis=1).clip(1)
    # Counts of single fish share a factor by a chance of about factor^-filled.
    shared = (counts % 1 == 0).all(1) & (filled * np.log10(factor) > 4)
    return np.where(shared, factor, np.where(gaps, least, 1))


def doubts(setup: MortalitySetup, solution: Solution) -> dict[str, Bool[np.ndarray, " members"]]:
    """Return each doubt, with the members that it concerns."""
    data, grid, count = setup.problem.data.data, setup.found.axis.grid, len(solution)
    values = dict(zip(solution.names, solution.values.T, strict=True))
    years = setup.counts.reshape(count, -1, len(grid.age)) * grid.inside
    counts, each, age = years.sum(1), np.arange(count), grid.age
    caught, closed = counts > 0, (data.rest.used & ~data.rest.plus).reshape(count, -1)[:, 0]
    first, last, own_last = caught.argmax(1), _last(caught), _last(years > 0)

    final = np.take_along_axis(years, (own_last[..., None] - np.arange(4)).clip(0), 2)
    raising = _raising(counts)
    raised, common = raising > 1, final[..., 0] >= 10 * raising[:, None]
    heaped = closed & (common & (final[..., 0] > 3 * final[..., 1:].mean(2))).any(1)
    before = _last(caught & (np.arange(len(age)) < last[:, None]))
    reach = age[before] - counts @ age / np.maximum(counts.sum(1), 1e-300)
    stray = (age[last] - age[before] > 1.2 * reach) & (last - before > 4)
    missing = curves(setup, solution)[1].reshape(count, -1).mean(1)
    peak = (counts / grid.span).argmax(1)
    cut_young = (peak == first) & (age[first] < values["age50"])
    selected = caught & (age >= (values["age50"] + values["rise"] / 2)[:, None])
    start, kind = grid.inside.argmax(), setup.data.kind
    climb = (selected & (np.arange(len(age)) < peak[:, None])).sum(1)
    found = {
        _FEW: selected.sum(1) < 3,
        _CUT_YOUNG: cut_young,
        _RISING: ~grid.selective & (peak > start + 1) & (3 * counts[:, start] < counts[each, peak]),
        # At ages, one strong year class would often make such a peak.
        _LATE_PEAK: grid.selective & (kind == "length") & (climb >= 3),
        _HEAPED: heaped,
        _STOPS: closed & ~heaped & ~raised & (missing > 15),
        _UNEVEN: (common & (own_last < last[:, None])).any(1),
        _STRAY: stray & (counts[each, last] <= 2),
        _RAISED: raised,
    }
    ends = {end: spelled(f"{end}_{kind}") for end in ("first", "last")}
    return {worded(text, **ends): rows & solution.ok for text, rows in found.items()}
