"""A user's model with random effects, independent or in a chain, and its fit."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from jaxcc.errors import normal_quantile
from jaxcc.inference.calls import inherited
from jaxcc.inference.model import Model
from jaxcc.inference.results.bootstrap import Bootstrap, check_replicates
from jaxcc.inference.results.model_fit import ModelFit
from jaxcc.inference.solve.optimum import as_estimates
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Estimates
from jaxcc.inference.units import bind, set_up, unit_estimates
from jaxcc.runtime.keys import replicate_ids, replicate_key, resolve_seed
from jaxcc.runtime.lapack import guarded
from jaxcc.runtime.programs import program
from jaxcc.runtime.tiling import map_rows, take

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def _draw_columns(draw: Any, row: tuple[Any, ...]) -> Any:
    return draw(replicate_key(row[2]), *row[:2]).data.columns


class LatentFit(ModelFit):
    """The fits of a `LatentModel`. Its `nll` has the states integrated out."""

    @functools.cached_property
    def _by_unit(self) -> pd.DataFrame:
        setup: Any = self._with_model()
        problem, rows = (
            setup.problem,
            (dataclasses.replace(self.solution, names=()), setup.problem.data),
        )
        found = map_rows(unit_estimates, problem.objective, rows, width=1, large=True)
        counts = np.array([*map(len, setup.units)])
        real = np.arange(problem.data.states.shape[1]) < counts[:, None]
        mixed = len({item.dtype.kind in "iuf" for item in setup.units}) > 1
        units = [item.astype(str) if mixed else item for item in setup.units]
        table = {
            "sample": np.repeat(setup.samples, counts),
            self.model.by or "unit": np.concatenate(units),
        }
        for name in problem.objective.functions.reported:
            for index in np.ndindex(found[0][name].shape[2:]):
                label = f"{name}[{','.join(map(str, index))}]" if index else name
                table[label], table[f"{label}_se"] = (x[name][real][:, *index] for x in found)
        return pd.DataFrame(table)

    def states(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each sample and unit, with its states and what is derived from them.

        Each has a standard error (`_se`) that allows for the parameters' own, and normal limits
        (`_lower` and `_upper`). The limits are symmetric, so for a positive quantity transform the
        state's limits instead.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        table, z = self._by_unit, normal_quantile(level)
        columns = dict(table.iloc[:, :2].items())
        for name in table.columns[2::2]:
            value, se = table[name], table[f"{name}_se"]
            columns |= {name: value, f"{name}_se": se}
            columns |= {f"{name}_lower": value - z * se, f"{name}_upper": value + z * se}
        status = dict(zip(self.setup.samples, self.solution.status, strict=True))
        return pd.DataFrame(columns).assign(status=table["sample"].map(status))

    def _drawing(self, process: bool) -> ModelFit:
        setup = dataclasses.replace(
            self._with_model(), process=process, fitted=self.solution.states
        )  # type: ignore[call-arg]
        return ModelFit(self.model, self.options, self.solution, setup)

    def simulate(
        self,
        replicates: int = 1,
        *,
        seed: int | None = None,
        sample: object | None = None,
        process: bool = True,
    ) -> Any:
        """Return a list of data sets drawn from one sample's fit: those that `bootstrap` refits.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            sample: the sample's label, which is needed only if there are several.
            process: draw new states too. False keeps the fitted ones, which vary less than true
                ones do.
        """
        row, setup = self._fitted_row(sample), self._drawing(process).setup
        index = np.arange(check_replicates(replicates))
        ids = replicate_ids(resolve_seed(seed), setup.samples[row], index)
        problem, values, draw = setup.simulator(np.nan_to_num(self.solution.values))
        inputs = take((values, problem.data), np.full(len(ids), row))
        drawn = map_rows(_draw_columns, draw, (*inputs, ids), width=16)
        count = setup.observations[row]
        return [jax.tree.map(lambda x, i=i: x[i, :count], drawn) for i in index]

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int | None = None,
        starts: int = 1,
        process: bool = True,
    ) -> Bootstrap:
        """Run a parametric bootstrap: simulate each sample from its fit, and refit.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            starts: each refit begins at the estimate. More starts also look for other modes.
            process: draw new states too. False keeps the fitted ones, which vary less than true
                ones do.

        Returns:
            The refits. Their `summary()` has each parameter's bias, sd and percentile interval.
        """
        return self._drawing(process).bootstrap(replicates, seed=seed, starts=starts)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"units": self._by_unit}

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        fit = super()._restore(state, model)
        vars(fit)["_by_unit"] = state["units"]
        return fit


def _unit_estimates(*inputs: Any) -> Any:
    return guarded(unit_estimates, *inputs)


class LatentModel(Model):
    """A `Model` with random effects or latent states, which Laplace's approximation integrates out.

    Each unit has its own states. A unit is one value of the column named by `by`, such as a lake or
    a year, or else one row. Write `prior` for independent units, or `transition` for a chain.

    `nll` and `draw` see one row at a time, with its unit's states in `p` beside the parameters. The
    other methods see their unit's first row, so centre any covariate beforehand. The fit's
    `states()` and `estimate` give the states, with standard errors.

    The approximation is exact for a linear model with normal errors. It is poor where a unit has
    very little information, such as one yes-or-no observation.

    Attributes:
        by: the column that says which unit a row belongs to. A chain follows its order, so there it
            must hold numbers with no gaps.

    Examples:
        >>> import numpyro.distributions as dist
        >>> class Lakes(jaxcc.LatentModel):
        ...     by = "lake"
        ...
        ...     def table(self):
        ...         return [jaxcc.Parameter(name, 0.1, 100) for name in ("mean", "between")]
        ...
        ...     def prior(self, p, data):
        ...         return {"effect": dist.Normal(0, p["between"])}
        ...
        ...     def nll(self, p, data):
        ...         return -dist.Normal(p["mean"] + p["effect"], 2).log_prob(data["length"])
        >>> fit = Lakes().fit({"lake": [1, 1, 2, 2, 3, 3], "length": [33, 35, 40, 42, 44, 46]})
        >>> fit.states()[["lake", "effect"]].round(1)
           lake  effect
        0     1    -5.4
        1     2     0.9
        2     3     4.5
    """

    by: str | None = None
    _fit_type = LatentFit
    _by_row = True

    def prior(self, p: Mapping[str, Any], data: Any) -> Mapping[str, "Distribution"]:
        """Return the NumPyro distribution of each of a unit's states, by name.

        In a chain this is for the first unit alone, and a state that it leaves out has a flat
        prior. A state may be a vector. It must be unbounded, so model the logarithm of a positive
        quantity.

        Args:
            p: the parameters' values, by name.
            data: the unit's first row, by column.
        """
        return {}

    @inherited
    def transition(
        self, p: Mapping[str, Any], before: Mapping[str, Any], data: Any
    ) -> Mapping[str, "Distribution"]:
        """Return the distribution of each of a unit's states in a chain, by name.

        For a random walk, that is `{"x": dist.Normal(before["x"], p["sd"])}`. `start` must name any
        state that `prior` does not, with a rough value or one for each row.

        Args:
            p: the parameters' values, by name.
            before: the states of the unit before, by name.
            data: the unit's first row, by column.
        """
        return {}

    def derived(self, p: Mapping[str, Any], data: Any) -> Mapping[str, Any]:
        """Return other quantities to report for each unit, as in `{"N": jnp.exp(p["x"])}`.

        Args:
            p: the parameters and the unit's states, by name.
            data: the unit's first row, by column.
        """
        return {}

    def set_up(self, data: Any, samples: Sequence[Any] | None = None) -> Setup:
        return set_up(self, data, samples)

    def bind(self, data: Any) -> Problem:
        return bind(self, data)

    def _default_starts(self) -> int:
        return 4

    def _estimate(self, bound: Problem, starts: int | None, start: Any, limit: Any) -> Estimates:
        found = bound.optimum(self._start_count(starts, start), start, limit)
        values, se = program(_unit_estimates, pure=True)(bound.objective, (found, bound.data))
        result = as_estimates(found, bound.reported)
        order = (*bound.objective.functions.reported, *result.details)  # type: ignore[attr-defined]
        return Estimates(
            result.values | values, result.se | se, result.nll, result.status,
            details=result.details, names=(*result.values, *order),
        )  # fmt: skip
