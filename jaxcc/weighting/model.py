"""`Weighting`: which likelihood fits an assessment's compositions, and with what weight."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxcc.data.sets import CompositionSet, CompositionSets
from jaxcc.data.zeros import Treated, Zeros, split_sexes
from jaxcc.errors import DataError, listing, whole_number
from jaxcc.inference.model import Model
from jaxcc.inference.solve.optimum import as_estimates
from jaxcc.inference.solve.parameters import Parameter, bounds_of
from jaxcc.inference.solve.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.runtime.arrays import refuse_traced
from jaxcc.runtime.settings import current
from jaxcc.weighting import layouts, one_set, profiled
from jaxcc.weighting.error_model import ErrorModel
from jaxcc.weighting.fit import WeightingFit, warn_of_constants
from jaxcc.weighting.inputs import Data, as_sets
from jaxcc.weighting.likelihood_fit import set_up
from jaxcc.weighting.options import DENSITIES, FORMS, WeightingOptions, resolve
from jaxcc.weighting.search import Search

CONSTANTS = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3)


class Weighting(WeightingOptions, Model):
    """Find which likelihood fits an assessment's compositions, and what weight they deserve.

    Only the weighting parameters are estimated, and years are taken as independent. The expected
    proportions stay as the assessment left them. These are the likelihoods, with their parameters:

    - "dirichlet" has the concentration `alpha0`, in a year of average sample size.
    - "LN1" is the logistic-normal with independent errors, whose sd on the log scale is `sigma`.
    - "LN2" adds AR(1) correlation between bins (`phi`), "LN3" AR(2) (`phi1` and `phi2`), and "LN3m"
      ARMA(1, 1) (`phi` and `psi`).
    - "multinomial" is a sample of n fish, and has no parameter.
    - "DM-linear" and "DM-saturating" are Dirichlet-multinomials, whose concentration is `theta`
      times n, or `beta`.
    - "LN-multinomial" is a sample of n fish from LN1 (`sigma`).
    - "robust-normal" is Fournier's, with n capped at 1000. It has no parameter, and no AIC.
    - "lognormal" has independent errors (`sigma`), and no AIC.

    Args:
        likelihoods: one name, several, or "all". The default is "dirichlet", "LN1", "LN2", "LN3"
            and "LN3m".
        zeros: a `Zeros`, or its method. The default compresses each year's empty tails, and raises
            other zeros to half the smallest observed proportion.
        sexes: how a logistic-normal correlates two sexes. "independent" has no correlation between
            them. "bin-order" puts one sex after the other. "lag-plus-one" gives any two bins the
            correlation at their age difference plus one. "separable" multiplies that at their age
            difference by an estimated `sex_correlation`. "split" makes two data sets, of the sexes
            summed and of the sex ratio.
        weight_years: make a year's variance proportional to the mean sample size over its own.
            False gives every year the same variance.
        sigma_by_bin: multiply a logistic-normal's sigma by 1 + `sigma_slope` times x, where x goes
            from -0.5 in the first bin to 0.5 in the last.
        process_error: give a logistic-normal a `process_share` of its variance that ignores the
            sample size.
        covariance: a matrix over the bins, or one for each data set by name. It adds the likelihood
            "LN-user", which estimates a multiple `sigma**2` of it.

    References:
        Francis, R. I. C. C. (2014). Fisheries Research 151, 70-84.

    Examples:
        >>> data = jaxcc.example_composition_sets().select("fleet trawl")
        >>> fit = jaxcc.Weighting(["LN1", "LN2"]).fit(data)
        >>> fit.to_frame()[["likelihood", "sigma", "phi", "rank"]].round(2)
          likelihood  sigma   phi  rank
        0        LN1   0.47   NaN     2
        1        LN2   0.64  0.81     1
    """

    def data_sets(self, data: Data) -> CompositionSets:
        """Return the data sets that are fitted, with the sexes split if that was chosen.

        Args:
            data: a file, a long DataFrame, or one or more `CompositionSet`s.
        """
        sets = as_sets(data)
        if self.sexes != "split":
            return sets
        parts = [part for item in sets for part in split_sexes(self.zeros.restore(item))]
        return CompositionSets(parts, sets.notes, sets.reading)

    def _only(self, likelihood: str | None) -> str:
        names = (
            self.likelihoods
            if likelihood is None
            else resolve(likelihood, self.covariance is not None)[:1]
        )
        if len(names) > 1 and names[1:] != ("LN-user",):
            raise DataError(
                f"This takes one likelihood, and the model has {listing(names)}. Make one such as "
                f"Weighting({names[1]!r})."
            )
        return names[0]

    def table(self) -> tuple[Parameter, ...]:
        """Return the parameters of a model that has one likelihood."""
        return one_set.paper_table(self, self._only(None), None)

    def bind(self, data: Any) -> Problem:
        name = self._only(None)
        item, valid = one_set.from_arrays(self, name, data)
        route, table = profiled.route(self, name, item), one_set.paper_table(self, name, item)
        member = (
            layouts.for_route(route)[0](self, name, item),
            (0.0, 0.0) if route in FORMS else profiled.constants(item),
        )
        objective = one_set.paper_objective(self, name, route, table)
        (lower,), (upper,) = bounds_of(table, 1)
        return Problem(objective, table, member, lower, upper, valid)

    def nll(self, p: Mapping[str, Any], data: Any) -> Array:
        """Return the full negative log-likelihood, for a model that has one likelihood.

        Args:
            p: the parameters' values, by name.
            data: a dictionary of arrays, as in `estimate`.
        """
        return self.bind(data).nll(p)

    def draw(self, key: PRNGKeyArray, p: Mapping[str, Any], data: Any) -> dict[str, Any]:
        """Return the data with new observed proportions, for a model that has one likelihood.

        Args:
            key: a JAX random key.
            p: the parameters' values, by name.
            data: a dictionary of arrays, as in `estimate`.
        """
        name = self._only(None)
        given: Any = (
            data if isinstance(data, Mapping) else {k: getattr(data, k) for k in one_set.ARRAYS}
        )
        # What was observed before does not matter, and may have zeros.
        shape = jnp.shape(given.get("observed", given["expected"]))
        exact = {**given, "observed": jnp.broadcast_to(given["expected"], shape)}
        item, values = one_set.from_arrays(self, name, exact)[0], self.bind(exact).vector(p)
        return {**given, "observed": one_set.simulator(self, name, item, values)(key)}

    def estimate(  # type: ignore[override]
        self,
        data: Any,
        likelihood: str | None = None,
        *,
        starts: int | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Estimates:
        """Fit one set as a pure function, which works under `jit`, `vmap`, `scan` and `grad`.

        It treats no zeros. Where the likelihood cannot take them, mask or fill them first, or the
        status is `invalid_data`.

        For many sets at once, put the call inside a function of the observed values, and give that
        to `jax.vmap`.

        Args:
            data: a dictionary of `observed` and `expected`, as years by bins, and each year's `n`.
                It may have a `mask` of the bins to use, and `bins` and `sexes` that are not traced.
                A `CompositionSet` will also do.
            likelihood: which to fit, if the model has several.
            starts: as in `fit`.
            max_iterations: the most steps from each start.

        Returns:
            The `values` and `se` by name, the `nll` and the `status`.
        """
        name = self._only(likelihood)
        starts = None if starts is None else whole_number("starts", starts, 1, 1000)
        found = one_set.estimate(
            self, name, *one_set.from_arrays(self, name, data), starts, max_iterations
        )
        return as_estimates(found, found.names)

    def set_up(self, data: Data, samples: Sequence[Any] | None = None) -> Setup:
        if samples is not None:
            raise DataError("Data sets have their own names: choose among them with select.")
        name = self._only(None)
        sets = [self._prepare(item, FORMS[name].takes_zeros).data for item in self.data_sets(data)]
        problems = [self._problems({name: len(self.parameters(name, x))}, x)[0] for x in sets]
        return set_up(self, name, sets, np.array(problems, object))

    def _near_mode(self, data: Data) -> Solution:
        return self.fit(data).of(self._only(None)).solution

    def fit(  # type: ignore[override]
        self, data: Data, *, starts: int | None = None, max_iterations: int = MAX_ITERATIONS
    ) -> WeightingFit:
        """Fit every likelihood to every data set in one batch, and rank them within each set.

        A set that cannot be fitted gets the status `invalid_data`, or raises if it is alone.

        Args:
            data: a file, a long DataFrame, or one or more `CompositionSet`s.
            starts: how many starts to search from. The default is 1, but LN3m starts from each mode
                that a survey finds, or else from 9 points. Any number given adds to a survey.
            max_iterations: the most steps from each start.

        Returns:
            The fits. Their `to_frame()` is the ranking, and `residuals()`, `sample_sizes()` and
            `plot()` go on from it.
        """
        refuse_traced(data, "fit", "model.estimate")
        starts = None if starts is None else whole_number("starts", starts, 1, 1000)
        fit = self._fit_sets(
            self.data_sets(data), starts, whole_number("max_iterations", max_iterations, 1, 10**8)
        )
        if len(fit.data) == 1 and all(problems[0] for problems in fit.problems.values()):
            raise DataError(f"{fit.data[0].name}: {fit.problems[self.likelihoods[0]][0]}")
        warn_of_constants(fit)
        return fit

    def _fit_sets(
        self, sets: CompositionSets, starts: int | None, max_iterations: int
    ) -> WeightingFit:
        prepared: dict[bool, Sequence[Treated]] = {}
        problems: dict[str, np.ndarray] = {}
        solutions = {}
        for takes_zeros in sorted({FORMS[name].takes_zeros for name in self.likelihoods}):
            prepared[takes_zeros] = [self._prepare(item, takes_zeros) for item in sets]
            ready = [treated.data for treated in prepared[takes_zeros]]
            names = [name for name in self.likelihoods if FORMS[name].takes_zeros == takes_zeros]
            counts = {  # of parameters, which depend on a set only through its having sexes
                sexed: {name: len(self.parameters(name, item)) for name in names}
                for sexed, item in {item.sexed: item for item in ready}.items()
            }
            found = np.array([self._problems(counts[item.sexed], item) for item in ready], object)
            problems.update(zip(names, found.T, strict=True))
            search = Search(self, ready, starts, max_iterations)
            solutions.update(search.run({name: problems[name] == "" for name in names}))
        options = {
            "starts": starts,
            "max_iterations": max_iterations,
            "precision": current().precision,
        }
        return WeightingFit(self, sets, prepared, solutions, problems, options)

    def _problems(self, counts: dict[str, int], data: CompositionSet) -> list[str]:
        """Say why each likelihood's parameters cannot be estimated from a set, or give ""."""
        if data.problem:
            return [data.problem] * len(counts)
        bins, found = data.mask.sum(1), []
        widest, freedom = int(bins.max()), int(bins.sum()) - len(bins)
        exact = np.abs(data.observed - data.expected).max() < 1e-12
        for name, count in counts.items():
            problem = self._obstacle(name, data)
            needed = len(FORMS[name].correlation or ()) + 2
            if not problem and exact and count:
                problem = (
                    "Observed equals expected, so there is no error to fit: check the columns."
                )
            elif not problem and (widest < needed or freedom <= count):
                problem = (
                    f"{name} needs a year with {needed} bins, and more than {count} free "
                    "proportions in all: pool less, or use a simpler likelihood."
                )
            found.append(problem)
        return found

    def at(self, data: Data, likelihood: str, **parameters: float) -> ErrorModel:
        """Return a likelihood of one data set at chosen values, without fitting it.

        Args:
            data: one `CompositionSet`, or a file or table that holds only one.
            likelihood: its name, such as "LN2".
            **parameters: a value for each of its parameters, as in `sigma=0.8, phi=0.4`.
        """
        sets, (name, *others) = (
            self.data_sets(data),
            resolve(likelihood, self.covariance is not None),
        )
        if set(others) - {"LN-user"}:
            raise DataError(f"Name one likelihood, not {likelihood!r}.")
        treated = self._prepare(sets[sets.row(None)], FORMS[name].takes_zeros)
        if problem := self._obstacle(name, treated.data):
            raise DataError(f"{treated.data.name}: {problem}")
        return ErrorModel(self, name, treated, parameters)._checked()

    def sensitivity(self, data: Data, constants: Iterable[float] = CONSTANTS) -> pd.DataFrame:
        """Refit the Dirichlet and logistic-normals with several constants in place of zeros.

        A constant that Stock Synthesis added is taken out, and each is added in its place.

        Args:
            data: a file, a long DataFrame, or one or more `CompositionSet`s.
            constants: the proportions to try.

        Returns:
            The table of `WeightingFit.to_frame` for each `constant`. AICs compare within one
            constant only. `best` names the likelihood that ranks first, and `reverses` marks the
            data sets in which that changes.
        """
        sets, frames = as_sets(data), []
        names = [name for name in self.likelihoods if FORMS[name].scale == DENSITIES]
        values = list(dict.fromkeys(constants if isinstance(constants, Iterable) else [constants]))
        if not names or not 0 < len(values) <= 100:
            raise DataError(
                "A sensitivity table needs a Dirichlet or logistic-normal, and 1 to 100 constants."
            )
        for constant in values:
            groups: dict[Zeros, list[CompositionSet]] = {}
            for item in sets:
                groups.setdefault(self.zeros.with_constant(constant, item), []).append(item)
            for zeros, group in groups.items():
                model = dataclasses.replace(self, likelihoods=tuple(names), zeros=zeros)
                frame = model._fit_sets(model.data_sets(group), None, MAX_ITERATIONS).to_frame()
                best = frame[frame["rank"] == 1].set_index("dataset")["likelihood"]
                frames.append(frame.assign(constant=constant, best=frame["dataset"].map(best)))
        table = pd.concat(frames, ignore_index=True)
        table["reverses"] = table.groupby("dataset")["best"].transform("nunique") > 1
        first = ["dataset", "constant", "likelihood"]
        table = table.iloc[np.argsort(pd.factorize(table["dataset"])[0], stable=True)]
        return table[[*first, *table.columns.drop([*first, "message"]), "message"]].reset_index(
            drop=True
        )
