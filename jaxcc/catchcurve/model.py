"""The compositional catch curve of Schnute and Haigh (2007)."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.catchcurve.comparison import Comparison, compare
from jaxcc.catchcurve.components import component_table
from jaxcc.catchcurve.fit import CatchCurveFit, fit_grouped, warn_of_failures
from jaxcc.catchcurve.objective import CurveObjective, Sample
from jaxcc.catchcurve.options import CurveOptions
from jaxcc.catchcurve.posterior import sample_curve
from jaxcc.catchcurve.problem import anomaly_ages, build_objective, member_bounds, to_slots
from jaxcc.catchcurve.replicates import simulate_one
from jaxcc.catchcurve.samples import Grouped, group_samples
from jaxcc.data import grouping
from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError, listing, unknown, warn, whole_number
from jaxcc.inference.problem import MAX_ITERATIONS
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.runtime.keys import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CatchCurve(CurveOptions):
    """A catch curve for proportions at age: survival, times selectivity, times recruitment.

    Case 1 has survival alone, case 2 adds selectivity, case 3 adds recruitment anomalies, and
    case 4 has both. Fits reproduce Tables 8 and 9 of Schnute and Haigh (2007).

    Args:
        first_age: the youngest age used. The default is the table's youngest.
        plus_age: fish of this age and older are pooled. The default is the table's oldest.
        min_proportion: ages are pooled upwards until each group holds this share of its sample.
        full_selectivity_age: the age of full selection. Giving it turns selectivity on.
        anomalies: the ages of strong year classes, or a dictionary of them by sample label.
        likelihood: "dirichlet", "logistic-normal" or "multinomial".
        case: fit this case, not the largest that the options allow.
        last_age: the oldest age in the model. Any older fish are left out.
        cuts: the last age in each group, to use in place of `min_proportion`.
        spread_per_anomaly: estimate `tau1`, `tau2` and so on, not one `tau`.
        estimate_anomaly_ages: estimate `anomaly_age1` and so on, by default within three years of
            the ages given and no further than halfway to the next anomaly.
        fixed: values at which to hold parameters, as in {"tau": 1.0}.
        bounds: bounds to use in place of the defaults, as in {"n": (10, 5000)}.
    """

    def _grouped(self, data: Any) -> Grouped:
        grouped = group_samples(
            self, data if isinstance(data, Compositions) else Compositions(data)
        )
        if self.first_age is None and not self.selective:
            usable = grouped.at_age[grouped.problems == "", :-1]
            peaks = usable.argmax(1) if usable.size else [0]
            if (peak := int(np.median(peaks))) > 0:
                warn(
                    f"The fit starts at age {grouped.first_age}, but catches peak at about age "
                    f"{grouped.first_age + peak}. Young fish that are not fully selected bias Z "
                    "low: set first_age or full_selectivity_age."
                )
        return grouped

    def fit(
        self,
        data: Compositions | pd.DataFrame,
        *,
        starts: int | None = None,
        max_iterations: int = MAX_ITERATIONS,
        optimizer: Any = None,
    ) -> CatchCurveFit:
        """Fit every sample by maximum likelihood, in one batch.

        A lone sample that cannot be fitted raises `DataError`. Among several it gets the status
        `invalid_data` and a message, and the others are not affected.

        Args:
            data: the age compositions.
            starts: how many deterministic starts to search from. The default grows with the case.
            max_iterations: the most steps from each start.
            optimizer: an optax optimiser to use in place of the damped Newton step.
        """
        grouped = self._grouped(data)
        fit = fit_grouped(self, grouped, starts, max_iterations=max_iterations, optimizer=optimizer)
        if len(fit) == 1 and fit.setup.problems[0]:
            raise DataError(fit.setup.problems[0])
        warn_of_failures([fit])
        return fit

    def compare(
        self,
        data: Compositions | pd.DataFrame,
        *,
        criterion: str = "aicc",
        starts: int | None = None,
        max_iterations: int = MAX_ITERATIONS,
        optimizer: Any = None,
    ) -> Comparison:
        """Fit each case that the options allow, and rank them by "aicc" or "aic".

        A case with too many parameters for a sample's groups gets the status `invalid_data`.
        Other arguments and errors are as in `fit`.
        """
        grouped = self._grouped(data)
        search = {"max_iterations": max_iterations, "optimizer": optimizer}
        selective = self.full_selectivity_age != grouped.first_age
        fits = [
            fit_grouped(dataclasses.replace(self, case=case), grouped, starts, **search)
            for case in self.cases
            if selective or case in (1, 3)
        ]
        if len(grouped.data) == 1:
            for fit in fits:
                if fit.setup.problems[0] and (fit is fits[0] or not fit.setup.too_few_groups[0]):
                    raise DataError(fit.setup.problems[0])
        warn_of_failures(fits)
        return compare(fits, criterion)

    def sample(
        self,
        data: Compositions | pd.DataFrame,
        *,
        priors: Mapping[str, Any] | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> Posterior:
        """Sample every sample's posterior by MCMC. Bad samples are treated as in `fit`.

        Args:
            data: the age compositions.
            priors: NumPyro distributions by parameter name, which are truncated to the bounds.
                The other parameters are uniform within their bounds, as in the paper.
            seed: the random seed. A chain depends only on it, its index and its sample's label.
            **options: `chains`, `draws`, `warmup`, `sampler` and the rest of `SamplerOptions`.
        """
        return sample_curve(self, self._grouped(data), priors, seed=seed, **options)

    def _at(
        self, parameters: Mapping[str, float], dispersion: bool
    ) -> tuple[CurveObjective, np.ndarray, np.ndarray]:
        """Check a user's values. Returns the objective, their vector, and the anomalies."""
        if self.first_age is None or self.plus_age is None or isinstance(self.anomalies, Mapping):
            raise DataError(
                "Without data, the model needs first_age, plus_age and one set of anomalies."
            )
        ages = anomaly_ages(self, [""])
        if ((ages < self.first_age) | (ages >= self.plus_age)).any():
            raise DataError(
                f"An anomaly is outside the ages {self.first_age} to {self.plus_age - 1}. Remove "
                "it, or widen first_age and plus_age."
            )
        table = self.table()
        values, _, active = (
            item[0] for item in member_bounds(self, ages, self.first_age, self.plus_age)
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
        return build_objective(design, self.first_age, self.plus_age), values, ages[0]

    def components(self, parameters: Mapping[str, float]) -> pd.DataFrame:
        """Return survival, selectivity, recruitment and the proportion at each age (Table 2)."""
        objective, values, ages = self._at(parameters, dispersion=False)
        assert self.plus_age is not None
        return component_table(
            objective, values, np.nan_to_num(ages - objective.first_age), self.plus_age
        )

    def plot_components(self, parameters: Mapping[str, float]) -> "Figure":
        """Draw `components`, as in the paper's figure 1."""
        from jaxcc.catchcurve.plots import plot_components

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
        """
        objective, values, ages = self._at(parameters, dispersion=True)
        assert self.first_age is not None
        assert self.plus_age is not None
        if self.likelihood == "multinomial":
            values[-1] = whole_number("The multinomial's sample_size", sample_size, 1, 10**12)
        elif sample_size is not None:
            raise DataError("sample_size is for the multinomial: here n or sigma sets the scatter.")
        ends = np.arange(self.first_age, self.plus_age + 1)
        begins = (
            np.ones(len(ends), bool) if self.cuts is None else grouping.by_cuts(ends, self.cuts)
        )
        leader = grouping.leaders(to_slots(begins[None], objective.layout))
        sample = Sample(None, leader, np.nan_to_num(ages - self.first_age)[None])
        return simulate_one(objective, values[None], sample, "", replicates, resolve_seed(seed))
