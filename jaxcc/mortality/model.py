"""Total mortality from a catch curve whose year classes vary."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcc.errors import DataError
from jaxcc.inference.model import Model
from jaxcc.inference.solve.optimum import as_estimates, as_working
from jaxcc.inference.solve.parameters import Parameter
from jaxcc.inference.solve.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.solve.solution import Estimates
from jaxcc.mortality import limits, problem
from jaxcc.mortality.fit import MortalityFit
from jaxcc.mortality.options import MortalityOptions
from jaxcc.mortality.samples import prepare
from jaxcc.mortality.single import draw_counts
from jaxcc.runtime.settings import full_products

Counts = Float[ArrayLike, "*years ages"]


class Mortality(MortalityOptions, Model):
    """Total mortality Z from ages or lengths, with limits that allow for varying recruitment.

    The catch at each age is survival, times a logistic selectivity, times a lognormal year-class
    strength. No option is needed. `fit` takes `Compositions`, or a table in any layout, and returns
    a `MortalityFit`. A trend in recruitment looks exactly like mortality, and no option mends it.

    Args:
        first_age: leave out younger fish, and take the rest as fully selected. The default uses
            every age, and estimates selectivity. Give it if your table is already cut to the fully
            selected ages, since estimating selectivity then costs precision and can raise Z.
        last_age: leave out older fish.
        plus_age: pool this age and older. The default is the table's own plus group, if any.
        autocorrelated: let strong and weak year classes come in runs. Use it also where ages are
            often misread. It is the default for lengths, where neighbouring classes share a year
            class.
        M: natural mortality per year, which gives F and F/Z. Their limits take it as known.
        level: the level of the limits.
        unit: the column of hauls, or of other clusters in which fish were caught. It is "sample" if
            every sample is a haul. The limits then widen by the variance between hauls, of which
            each sample needs at least two.
        joint: fit the samples together as years, in which each cohort keeps its strength. The years
            share one selectivity, and may have gaps between them.
        periods: the years in which a new Z begins, in a joint fit. Each cohort dies at the rate of
            the years that it lives through.
        settled: take each period's fish to have lived at its Z all their lives. That suits periods
            that lie a lifespan apart.
        growth: von Bertalanffy's Linf and K, for a table of lengths. Both are taken as known, and
            an error in K passes straight to Z.
        first_length: a length in the first class to use, as `first_age` is for ages.
        last_length: a length in the last class to use. The default stops at 95% of Linf.
        width: pool lengths into classes this wide. The default pools only very fine ones.
        midpoints: whether lengths are the classes' midpoints, or else their lower limits. The
            default takes such labels as 10.5 and 11.5, or a header with "mid", for midpoints.

    Examples:
        >>> fit = jaxcc.Mortality(M=0.1).fit(jaxcc.example_data())
        >>> fit.to_frame()[["sample", "Z", "Z_lower", "Z_upper", "F"]].tail(2).round(2)
          sample     Z  Z_lower  Z_upper     F
        4   2023  0.17     0.14      0.2  0.07
        5   2024  0.17     0.14      0.2  0.07
    """

    _fit_type = MortalityFit

    def table(self) -> Sequence[Parameter]:
        """Return the parameters. A joint fit has an intercept for each year."""
        return self._table()

    def set_up(self, data: Any, samples: Sequence[Any] | None = None) -> problem.MortalitySetup:
        if samples is not None:
            raise DataError("Compositions have their own labels: choose among them with select.")
        return problem.set_up(self, prepare(self, data))

    def bind(self, data: Counts) -> Problem:
        return problem.bind(self, data, None, None)[0]

    def _default_starts(self) -> int:
        return 1

    def nll(self, p: Mapping[str, Any], data: Counts) -> Array:
        """Return what a fit minimises, for counts from age 1: the likelihood with its priors.

        Args:
            p: the parameters' values, by name.
            data: the fish at each age, from age 1.
        """
        return self.bind(data).nll(p)

    def draw(self, key: PRNGKeyArray, p: Mapping[str, Any], data: Counts) -> Float[Array, " ages"]:
        """Return new counts at each age, with new year classes. A joint model has no simulator.

        Args:
            key: a JAX random key.
            p: the parameters' values, by name.
            data: the fish at each age, from age 1.
        """
        if self.joint:
            raise DataError("A joint model cannot be simulated.")
        bound, axis = problem.bind(self, data, None, None)
        objective, grid, values = as_working((bound.objective, axis.grid, bound.vector(p)))
        grid = grid._replace(inside=grid.inside & (jnp.arange(len(grid.age)) < len(axis.slots)))
        return draw_counts(objective, grid, key, values, bound.data)[axis.slots]

    def estimate(
        self,
        data: Counts,
        *,
        ages: Sequence[Any] | None = None,
        years: Sequence[int] | None = None,
        starts: int | None = None,
        start: Mapping[str, Any] | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Estimates:
        """Fit one data set as a pure function, which works under `jit`, `vmap`, `scan` and `grad`.

        For float64, turn on JAX's `jax_enable_x64`.

        Args:
            data: the fish at each age. A joint model takes a row of them for each year.
            ages: their ages or lengths, as in `range(3, 31)` or `[1, 2, "3+"]`. The default counts
                from 1.
            years: a joint model's years. The default is consecutive ones.
            starts: how many starts to search from.
            start: values by name for the first start, such as an earlier fit's `values`.
            max_iterations: the most steps from each start.

        Returns:
            The `values` and `se` by name, the `nll` and the `status`, with the `lower` and `upper`
            limits of Z. The limits and the standard error of Z have no derivative.
        """
        bound = problem.bind(self, data, ages, years)[0]
        found = bound.optimum(self._start_count(starts, start), start, max_iterations)
        with full_products():
            summary = limits.summarise(None, (limits.mixture_of(bound, found), self.level))
        se, lower, upper = (dict(zip(self._rates, x, strict=False)) for x in summary)
        result = as_estimates(found, bound.reported)
        return Estimates(
            result.values, result.se | se, result.nll, result.status, lower, upper, result.details
        )
