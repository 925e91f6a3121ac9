"""The fit of a user's model with random effects or latent states."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxcc.errors import normal_quantile
from jaxcc.inference.bootstrap import Bootstrap
from jaxcc.inference.latent.rows import unit_estimates
from jaxcc.inference.model_fit import ModelFit
from jaxcc.inference.replicates import check_replicates
from jaxcc.runtime.keys import replicate_ids, replicate_key, resolve_seed
from jaxcc.runtime.tiling import map_rows, take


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
