"""A fit's tables by class and by year class."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.errors import normal_quantile
from jaxcc.inference.latent.objective import Member, in_one_lane
from jaxcc.inference.latent.states import normal_of, with_errors
from jaxcc.inference.solution import Solution
from jaxcc.mortality.curve import CurveObjective
from jaxcc.mortality.problem import MortalitySetup
from jaxcc.runtime.tiling import map_rows


def _strengths(objective: CurveObjective, row: tuple[Solution, Member]) -> Any:
    def logs(values: Any, states: Any) -> Any:
        return objective.log_strengths(*in_one_lane((values, states, row[1].data)))[:, 0]

    return with_errors(logs, normal_of(objective, *row), by_step=True)


def _expected(objective: CurveObjective, row: tuple[Any, ...]) -> Any:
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
    """Return the rows of `fitted` for the samples that have a plus group."""
    rest = setup.problem.data.data.rest
    at = np.nonzero(rest.used & rest.plus & solution.ok.reshape(-1, *[1] * (means.ndim - 1)))
    sigma = solution.values[at[0], solution.names.index("sigma")]
    return {
        "row": setup.rows[at],
        "slot": np.full(len(sigma), setup.found.axis.ruler.plus.argmax()),
        "observed": rest.count[at],
        "curve": means[at] * np.exp(-(sigma**2) / 2),  # as if each year class were the median one
        "expected": means[at],
    }


def fitted(setup: MortalitySetup, solution: Solution) -> pd.DataFrame:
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
    return table.assign(plus_group=found.axis.ruler.plus[slot])
