"""The compositional catch curve of Schnute and Haigh (2007)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcc.catchcurve import problem
from jaxcc.catchcurve.fit import CatchCurveFit, component_table
from jaxcc.catchcurve.objective import CurveData, CurveObjective, simulate_one
from jaxcc.catchcurve.options import CurveOptions
from jaxcc.catchcurve.samples import AgeGroups, group_samples
from jaxcc.catchcurve.uncertainty import Corrected, correct_on_device, rising_limbs
from jaxcc.data.compositions import Compositions, by_cuts, leaders
from jaxcc.errors import DataError, listing, unknown, whole_number
from jaxcc.inference.model import Model
from jaxcc.inference.results.assumptions import warn_of_contradictions
from jaxcc.inference.results.comparison import Comparison, compare
from jaxcc.inference.results.model_fit import warn_of_failures
from jaxcc.inference.solve.optimum import Task, as_working, find_optimum
from jaxcc.inference.solve.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.solve.solution import Estimates
from jaxcc.messages import spelled
from jaxcc.runtime.arrays import refuse_traced
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.tiling import take

if TYPE_CHECKING:
    import optax
    from matplotlib.figure import Figure

Counts = Float[ArrayLike, " ages"]


class CatchCurve(CurveOptions, Model):
    """A catch curve for proportions at age: survival, times selectivity, times recruitment.

    It estimates total mortality Z from each sample of ages. It assumes one Z for all ages and
    years, no trend in recruitment, and selectivity that stays at 1 once it gets there. Where
    recruitment varies from year to year its limits are too narrow, so use `Mortality`.

    Case 1 has survival alone, case 2 adds selectivity, case 3 adds recruitment anomalies (strong
    year classes), and case 4 has both. These are the parameters, with their default bounds:

    - `Z` (0 to 5) is total mortality, per year.
    - `beta_k` (0 to 1) is selectivity at the first age, and `alpha` (2 to 25) how fast it rises.
    - `rho1`, `rho2` and so on (0 to 20) are the anomalies' heights.
    - `tau` (0 to 5) is their spread in years, from ageing error. It is at least 0.1 if an anomaly
      may lie between whole ages.
    - `n` (10 to 1000) is the Dirichlet's effective sample size.
    - `sigma` (1e-6 to 3) is the logistic-normal's standard deviation.

    The likelihood often has several modes, so `fit` searches from 2 starts in case 1, 16 in case 2,
    and 36 or more with anomalies.

    Args:
        first_age: the youngest age used. The default is the table's youngest.
        plus_age: fish of this age and older are pooled. The default is the table's oldest.
        min_proportion: ages are pooled upwards until each group holds this share of its sample, and
            what remains joins the last group. A fit needs more groups than parameters, and a finite
            AICc needs three more.
        full_selectivity_age: the age of full selection. Giving it turns selectivity on.
        anomalies: the ages of strong year classes, or a dictionary of them by sample label.
        likelihood: "dirichlet", "logistic-normal" or "multinomial". The multinomial has no
            dispersion, so its limits are too narrow for most real samples. It takes the number of
            fish from the data's `sample_size`, or from the total of whole counts.
        case: 1, 2, 3 or 4. The default is the largest that the other options allow.
        last_age: the oldest age in the model, up to which the last group reaches. Any older fish
            are left out.
        cuts: the last age in each group, to use in place of `min_proportion`.
        spread_per_anomaly: estimate `tau1`, `tau2` and so on, not one `tau`.
        estimate_anomaly_ages: estimate `anomaly_age1` and so on, by default within three years of
            the ages given and no further than halfway to the next anomaly.
        fixed: values at which to hold parameters, as in {"tau": 1.0}.
        bounds: bounds to use in place of the defaults, as in {"n": (10, 5000)}.

    References:
        Schnute, J. T. and Haigh, R. (2007). Compositional analysis of catch curve data, with an
        application to *Sebastes maliger*. ICES Journal of Marine Science 64, 218-233.

    Examples:
        >>> ages = jaxcc.example_data().select(2024)
        >>> model = jaxcc.CatchCurve(first_age=4, full_selectivity_age=12, anomalies=(11, 19))
        >>> model.fit(ages).to_frame()[["sample", "Z", "Z_lower", "Z_upper"]].round(2)
          sample     Z  Z_lower  Z_upper
        0   2024  0.13     0.11     0.16
    """

    _fit_type = CatchCurveFit

    def _grouped(self, data: Any) -> AgeGroups:
        grouped = group_samples(
            self, data if isinstance(data, Compositions) else Compositions(data)
        )
        if self.first_age is None and not self.selective:
            rising = rising_limbs(grouped, self.likelihood)
            warn_of_contradictions(grouped.data.samples, rising)
        return grouped

    def set_up(self, data: Any, samples: Sequence[Any] | None = None) -> problem.CurveSetup:
        if samples is not None:
            raise DataError("Compositions have their own labels: choose among them with select.")
        return problem.set_up(self, self._grouped(data))

    def bind(self, data: Counts, ages: Sequence[Any] | None = None) -> Problem:
        return problem.bind(self, data, ages)

    def _default_starts(self) -> int:
        """Modes multiply with a case's selectivity and anomalies."""
        case, layout = self.case or max(self.cases), self.layout()
        if case < 3:
            return 16 if case == 2 else 2
        count = (24 + 12 * layout.anomalies) * (2 if case == 4 else 1)
        return int(count * min(2 ** (layout.spreads - 1), 8) * (4 if layout.moving else 1))

    def nll(self, p: Mapping[str, Any], data: Counts) -> Array:
        """Return the full negative log-likelihood of counts at age, grouped as in `estimate`.

        Args:
            p: the parameters' values, by name.
            data: the fish at each age from `first_age` to `plus_age`, the last with all older fish.
        """
        return self.bind(data).nll(p)

    def draw(self, key: PRNGKeyArray, p: Mapping[str, Any], data: Counts) -> Float[Array, " ages"]:
        """Return new counts at each age, with the same total.

        Args:
            key: a JAX random key.
            p: the parameters' values, by name.
            data: the fish at each age from `first_age` to `plus_age`, the last with all older fish.
        """
        bound = self.bind(data)
        objective, member, values = as_working((bound.objective, bound.data, bound.vector(p)))
        leader = jnp.minimum(jnp.arange(len(member.leader)), np.shape(data)[0] - 1)
        drawn = objective.draw_proportions(key, values, member._replace(leader=leader))
        return jnp.asarray(drawn[: np.shape(data)[0]] * jnp.sum(jnp.asarray(data)))

    def estimate(
        self,
        data: Counts,
        *,
        ages: Sequence[Any] | None = None,
        starts: int | None = None,
        start: Mapping[str, Any] | None = None,
        max_iterations: int = MAX_ITERATIONS,
        level: float = 0.95,
    ) -> Estimates:
        """Fit one sample as a pure function, which works under `jit`, `vmap`, `scan` and `grad`.

        It groups the ages on the device by the rule of `fit`, and gives the same answers. A
        derivative holds the groups still. For float64, turn on JAX's `jax_enable_x64`.

        For many samples at once, use `jax.vmap(model.estimate)(counts)`.

        Args:
            data: the fish at each age from `first_age` to `plus_age`, the last with all older fish.
                The Dirichlet and logistic-normal also take proportions.
            ages: the ages of the counts, if they are others, as in `range(1, 41)`.
            starts: how many starts to search from. The default grows with the case.
            start: values by name for the first start, such as an earlier fit's `values`.
            max_iterations: the most steps from each start.
            level: the level of the limits of Z.

        Returns:
            The `values` and `se` by name, the `nll` and the `status`. `Z_lower` and `Z_upper` are
            NaN where `Z_se` is.
        """
        bound = self.bind(data, ages)
        task = bound.task(self._start_count(starts, start), start)
        found = find_optimum(bound.objective, task, bound.valid, max_iterations)
        return correct_on_device(bound.objective, task, found, level).named(bound.reported)

    def estimate_cases(
        self,
        data: Counts,
        cases: Sequence[int] | None = None,
        *,
        ages: Sequence[Any] | None = None,
        level: float = 0.95,
    ) -> dict[int, Estimates]:
        """Return `estimate` for each case, from one queue of searches, which compiles only once.

        Args:
            data: as in `estimate`.
            cases: the cases to fit. The default is all that the options allow.
            ages: as in `estimate`.
            level: as in `estimate`.

        Returns:
            A dictionary of `Estimates`, by the case's number.
        """
        models = [dataclasses.replace(self, case=case) for case in cases or self.cases]
        bound, most = [m.bind(data, ages) for m in models], max(m._default_starts() for m in models)
        tasks = []
        for model, one in zip(models, bound, strict=True):
            task = one.task(model._default_starts(), None)
            idle = ((0, most - len(task.starts)), (0, 0))
            starts = jnp.pad(task.starts, idle, constant_values=jnp.nan)
            tasks.append((task._replace(starts=starts), one.valid))

        def fit(task: Task, valid: Array) -> Corrected:
            found = find_optimum(bound[0].objective, task, valid, MAX_ITERATIONS)
            return correct_on_device(bound[0].objective, task, found, level)

        found = jax.vmap(fit)(*jax.tree.map(lambda *leaves: jnp.stack(leaves), *tasks))
        return {
            int(model.case or 0): take(found, j).named(one.reported)
            for j, (model, one) in enumerate(zip(models, bound, strict=True))
        }

    def compare(
        self,
        data: Compositions | pd.DataFrame,
        *,
        criterion: str = "aicc",
        starts: int | None = None,
        max_iterations: int = MAX_ITERATIONS,
        optimizer: "optax.GradientTransformation | None" = None,
    ) -> Comparison:
        """Fit each case that the options allow, and rank the cases within each sample.

        A case with too many parameters for a sample's groups gets the status `invalid_data`.

        Args:
            data: the samples of ages, as `Compositions` or a table that makes them.
            criterion: "aicc" or "aic".
            starts: how many starts to search from. The default grows with the case.
            max_iterations: the most steps from each start.
            optimizer: an optax optimiser to use in place of the damped Newton step.

        Returns:
            The ranking, with Akaike weights. Its `best()` is the winning fit.
        """
        refuse_traced(data, "compare", "model.estimate_cases")
        grouped = self._grouped(data)
        search = {"max_iterations": max_iterations, "optimizer": optimizer}
        selective = self.full_selectivity_age != grouped.first_age
        cases = (case for case in self.cases if selective or case in (1, 3))
        models = (dataclasses.replace(self, case=case) for case in cases)
        fits = [m._fit(problem.set_up(m, grouped), starts, None, **search) for m in models]
        if len(grouped.data) == 1:
            for fit in fits:
                if fit.setup.problems[0] and (fit is fits[0] or not fit.setup.too_few_groups[0]):
                    raise DataError(fit.setup.problems[0])
        warn_of_failures(fits)
        return compare(fits, criterion)

    def _at(
        self, parameters: Mapping[str, float], dispersion: bool
    ) -> tuple[CurveObjective, np.ndarray, np.ndarray]:
        """Check a user's values. Returns the objective, their vector, and the anomalies."""
        if self.first_age is None or self.plus_age is None or isinstance(self.anomalies, Mapping):
            raise DataError(
                f"Without data, the model needs {spelled('first_age')}, {spelled('plus_age')} and "
                "one set of anomalies."
            )
        ages = problem.fixed_anomalies(self, self.first_age, self.plus_age)
        table = self.table()
        values, _, active = (
            item[0] for item in problem.member_bounds(self, ages, self.first_age, self.plus_age)
        )
        names = [
            row.name
            for row, on in zip(table, active, strict=True)
            if on and row.name != "sample_size"
        ]
        for name in parameters:
            if name not in names:
                raise unknown("parameter", name, names)
        centres = zip(
            (row.name for row in self.layout().split(table).anomaly_ages), ages[0], strict=False
        )
        given = {**{k: v for k, v in centres if k in names}, **(self.fixed or {}), **parameters}
        if lacking := [n for n in names if n not in given and (dispersion or n != table[-1].name)]:
            raise DataError(f"The parameters lack {listing(lacking)}: give a value for each.")
        # Fixing the values checks them, and sizes the arrays for a spread beyond the usual bound.
        design = dataclasses.replace(self, fixed=given)
        values = np.where(
            [row.name in names and row.fixed for row in design.table()],
            [row.lower for row in design.table()],
            values,
        )
        return problem.build_objective(design, self.first_age, self.plus_age), values, ages[0]

    def components(self, parameters: Mapping[str, float]) -> pd.DataFrame:
        """Return the parts of the curve at chosen parameter values, with a row for each `age`.

        `survival`, `selectivity` and `recruitment` multiply to give the expected `proportion`.
        `survival_only` is the proportion that the same Z would give by itself.

        Args:
            parameters: values by name, as in `{"Z": 0.2}`. The model needs `first_age` and
                `plus_age`, since there are no data to take them from.
        """
        objective, values, ages = self._at(parameters, dispersion=False)
        assert self.plus_age is not None
        return component_table(
            objective, values, np.nan_to_num(ages - objective.first_age), self.plus_age
        )

    def plot_components(self, parameters: Mapping[str, float]) -> "Figure":
        """Draw survival, selectivity and recruitment by age, and the proportions that they give.

        Args:
            parameters: values by name, as in `{"Z": 0.2}`. The model needs `first_age` and
                `plus_age`, since there are no data to take them from.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.catchcurve.fit import plot_components

        objective, values, ages = self._at(parameters, dispersion=False)
        if objective.layout.moving and not np.isnan(ages).all():
            ages = objective.layout.split(values).anomaly_ages
        full = self.full_selectivity_age if self.selective and self.case not in (1, 3) else None
        return plot_components(self.components(parameters), full, ages)

    def simulate(
        self,
        parameters: Mapping[str, float],
        replicates: int = 1,
        *,
        seed: int | None = None,
        sample_size: int | None = None,
    ) -> Compositions:
        """Simulate samples at each age from `first_age` to `plus_age`, or in the groups of `cuts`.

        Args:
            parameters: the true values, as in {"Z": 0.2, "n": 100}. They may be outside the bounds.
            replicates: how many samples to draw. They are labelled by index, from 0.
            seed: the random seed. A replicate depends only on it and its index.
            sample_size: the number of fish, for the multinomial, which gives counts. The other
                likelihoods give proportions.

        Returns:
            `Compositions`, with a sample for each replicate.
        """
        objective, values, ages = self._at(parameters, dispersion=True)
        assert self.first_age is not None
        assert self.plus_age is not None
        if self.likelihood == "multinomial":
            values[-1] = whole_number(
                f"The multinomial's {spelled('sample_size')}", sample_size, 1, 10**12
            )
        elif sample_size is not None:
            raise DataError(
                f"{spelled('sample_size')} is for the multinomial: here n or sigma sets the "
                "scatter."
            )
        ends = np.arange(self.first_age, self.plus_age + 1)
        begins = np.ones(len(ends), bool) if self.cuts is None else by_cuts(ends, self.cuts)
        leader = leaders(problem.to_slots(begins[None], objective.layout))
        sample = CurveData(None, leader, np.nan_to_num(ages - self.first_age)[None])
        return simulate_one(objective, values[None], sample, "", replicates, resolve_seed(seed))
