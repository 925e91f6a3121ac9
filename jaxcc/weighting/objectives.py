"""The likelihoods of whole data sets, in the form the engine runs.

An objective holds a stack of data sets, and a member names one of them: so many searches can share
a set without copying it. With no stack, each member carries its own set.
A logistic-normal's sigma is profiled out (A13).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcc.inference.solve.objective import Derivatives, LaneByLane, Objective
from jaxcc.likelihoods import correlated_normal, correlations, dirichlet
from jaxcc.likelihoods.autoregressive import Filter
from jaxcc.likelihoods.base import Sums
from jaxcc.likelihoods.correlations import Process
from jaxcc.weighting.layouts import Cells, CellsStack, Dense, SeriesStack
from jaxcc.weighting.options import FORMS


class SetMember(NamedTuple):
    """One search's data set, and whether its second parameter is psi (1) or phi2 (0)."""

    index: Any
    moving: Any
    own: Any = None


class Terms(NamedTuple):
    """A logistic-normal's parameters, other than sigma. Those it lacks have no effect."""

    process: Process
    sigma_slope: Any = 0.0
    process_share: Any = 0.0
    sex_correlation: Any = 0.0

    @classmethod
    def unpack(cls, values: Any, moving: Any, extras: tuple[str, ...]) -> "Terms":
        """Read the optimiser's values: the two coefficients of the process, then the extras."""
        process = Process(values[0], values[1] * (1 - moving), values[1] * moving)
        return cls(process, **{name: values[2 + i] for i, name in enumerate(extras)})

    @classmethod
    def from_paper(cls, given: Mapping[str, Any]) -> "Terms":
        """Read the paper's parameters, by name."""
        first = given.get("phi", given.get("phi1", 0.0) / (1 - given.get("phi2", 0.0)))
        second, psi, *rest = (given.get(name, 0.0) for name in ("phi2", "psi", *cls._fields[1:]))
        return cls(Process(first, second, psi), *rest)

    def year_variance(self, squared_weights: Array) -> Array:
        """Return each year's variance over sigma**2: observation error, then process error."""
        return jnp.asarray((1 - self.process_share) * squared_weights + self.process_share)


Totals = tuple[Array, Array, Array]


def _totals(sums: Sums, freedom: Array, terms: Terms, squared_weights: Array) -> Totals:
    """Sum w'V^-1 w, log |V| and the degrees of freedom over years, which are the first axis."""
    variance = terms.year_variance(jnp.where(freedom > 0, squared_weights, 1))
    distance, log_determinant = (jnp.where(freedom > 0, part, 0) for part in sums.reduced())
    logs = log_determinant + freedom * jnp.log(variance)
    return (distance / variance).sum(0), logs.sum(0), freedom.sum(0)


def _profile(distance: Array, log_determinant: Array, freedom: Array) -> tuple[Array, Array]:
    """Return A12 at the best sigma, without its constants, and log sigma."""
    log_sigma = 0.5 * jnp.log(distance / freedom)
    return freedom * log_sigma + 0.5 * log_determinant, log_sigma


def _forward_twice(function: Callable[[Array], Array], x: Array) -> Derivatives:
    """Differentiate a function of each lane's x in forward mode, which suits any loop."""

    def value(shift: Array) -> tuple[Array, Array]:
        found = function(x + shift[:, None])
        return found, found

    def slope(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, found = jax.jacfwd(value, has_aux=True)(shift)
        return gradient, (found, gradient)

    hessian, (found, gradient) = jax.jacfwd(slope, has_aux=True)(jnp.zeros_like(x[:, 0]))
    return found, gradient.T, hessian.T


class SeriesObjective(Objective):
    """LN1 to LN3m where each sex is a series, at a cost linear in years and bins."""

    extras: tuple[str, ...] = eqx.field(static=True)
    sets: SeriesStack | None

    def _block(
        self, terms: Terms, weights: Array, bins: Any, steps: Any, cell: Callable[[Array], Any]
    ) -> Totals:
        """Sum over some years, given `cell(i)`: the ratio, use and place of the i-th bin."""
        sloped = "sigma_slope" in self.extras

        def step(i: Array, carry: tuple[Filter, Array, Array]) -> tuple[Filter, Array, Array]:
            state, count, logs = carry
            (ratio, kept, place), one = cell(i), jnp.ones_like(weights[:1])
            if sloped:
                one = 1 / (1 + terms.sigma_slope * place)
                ratio, logs = ratio * one, logs - 2 * jnp.log(one)
            return state.add(terms.process, i % bins, ratio, one, kept), count + kept, logs

        zero = jnp.zeros_like(weights)
        start = Filter.start(weights, weights if sloped else weights[:1], weights[:1])
        state, count, logs = lax.fori_loop(np.int32(0), steps, step, (start, zero, zero))
        sums = state.sums._replace(log_determinant=state.sums.log_determinant + logs)
        return _totals(sums, jnp.maximum(count - 1, 0), terms, weights)

    def _lanes(self, values: Float[Array, "p lanes"], members: SetMember) -> tuple[Array, Array]:
        sets, terms = self.sets, Terms.unpack(values[:, None], members.moving[None], self.extras)
        sloped = "sigma_slope" in self.extras
        if sets is None:
            own = members.own
            bins, sexes = own.ratios.shape[:2]

            def own_cell(i: Array) -> tuple[Any, ...]:
                at = (i % bins, i // bins)
                return own.ratios[at], at[0] < own.lengths[at[1]], own.place[at] if sloped else 0

            return _profile(
                *self._block(terms, own.variance, bins, np.int32(bins * sexes), own_cell)
            )

        def block(number: Array, totals: Totals) -> Totals:
            top = (members.index * sets.blocks + number) * (1 + sets.sexes * sets.bins)

            def row(field: Array, i: Any) -> Array:
                return jnp.asarray(field).at[top + i].get(mode="promise_in_bounds").T

            def cell(i: Array) -> tuple[Any, ...]:
                place = row(sets.place, i + 1) if sloped else 0
                return row(sets.rows, i + 1), row(sets.kept, i + 1), place

            found = self._block(terms, row(sets.rows, 0), sets.bins, sets.sexes * sets.bins, cell)
            return jax.tree.map(jnp.add, totals, found)  # type: ignore[no-any-return]

        return _profile(
            *lax.fori_loop(jnp.int32(0), sets.blocks, block, (jnp.zeros_like(values[0]),) * 3)
        )

    def profile(self, values: Float[Array, " p"], member: SetMember) -> tuple[Array, Array]:
        """Return `nll` and log sigma."""
        nll, log_sigma = self._lanes(*jax.tree.map(lambda part: part[..., None], (values, member)))
        return nll[0], log_sigma[0]

    def nll(self, values: Float[Array, " p"], member: SetMember) -> Float[Array, ""]:
        return self.profile(values, member)[0]

    def derivatives(self, x: Float[Array, "p lanes"], members: SetMember) -> Derivatives:
        return _forward_twice(lambda x: self._lanes(x, members)[0], x)  # its transforms are all 1


class _ForwardLanes(LaneByLane):
    """Its loops have lengths that are data, so it can be differentiated only forwards."""

    def lane(self, x: Float[Array, " p"], member: SetMember) -> tuple[Array, ...]:
        found = _forward_twice(lambda x: self.working_nll(x[:, 0], member)[None], x[:, None])
        return tuple(part[..., 0] for part in found)


def bin_covariance(terms: Terms, data: Dense, structure: str) -> Float[Array, "#years bins bins"]:
    """Return the covariance between bins for sigma = 1, in a year of the mean sample size."""
    if structure == "user":
        matrix = jnp.asarray(data.matrix)[None]
    else:
        between = terms.sex_correlation if structure in ("separable", "independent") else 1.0
        matrix = correlations.sexed_correlation_matrix(
            terms.process, data.position, data.sex, between, int(structure == "lag-plus-one")
        )
    scale = 1 + terms.sigma_slope * data.place
    return matrix * jnp.outer(scale, scale)[None]


class DenseObjective(_ForwardLanes):
    """A logistic-normal that needs its full covariance matrix."""

    extras: tuple[str, ...] = eqx.field(static=True)
    structure: str = eqx.field(static=True)
    sets: Dense | None

    def profile(self, values: Float[Array, " p"], member: SetMember) -> tuple[Array, Array]:
        """Return `nll` and log sigma. Both are NaN where the matrix is not positive definite."""
        data = member.own
        if self.sets is not None:
            data = Dense(*(jnp.asarray(field)[member.index] for field in self.sets))
        terms = Terms.unpack(values, member.moving, self.extras)
        sums = correlated_normal.ratio_sums(
            data.ratios, bin_covariance(terms, data, self.structure), data.mask
        )
        freedom = jnp.where(data.variance > 0, data.mask.sum(1, dtype=values.dtype) - 1, 0)
        return _profile(*_totals(sums, freedom, terms, data.variance))

    def nll(self, values: Float[Array, " p"], member: SetMember) -> Float[Array, ""]:
        return self.profile(values, member)[0]


def evaluate(objective: Objective, row: tuple[Array, SetMember]) -> Float[Array, ""]:
    """Return the objective of one set, where there is nothing to estimate."""
    return objective.nll(*row)


def sigma_and_slope(objective: Any, row: tuple[Array, SetMember]) -> tuple[Array, ...]:
    """Return `nll` and log sigma at a fit's estimates, and the gradient of log sigma."""

    def log_sigma(values: Array) -> tuple[Array, tuple[Array, Array]]:
        found = objective.profile(values, row[1])
        return found[1], found

    slope, found = jax.jacfwd(log_sigma, has_aux=True)(row[0])
    return *found, slope


def filled(data: Cells) -> Cells:
    """Give the years that are padding one harmless bin, so that kernels stay finite."""
    used, first = data.n > 0, jnp.arange(data.mask.shape[1])[None] == 0
    by_bin = (jnp.where(used[:, None], field, first) for field in data[:3])
    return Cells(*by_bin, *(jnp.where(used, field, 1) for field in data[3:]))


def cells_nll(value: Array, data: Cells, name: str) -> Float[Array, ""]:
    """Return the full negative log-likelihood of a form that has no correlations."""
    form, full = FORMS[name], filled(data)
    dispersion = form.dispersion(value, full.n, full.relative)
    logs = form.kernel.log_density(
        full.observed, full.expected, dispersion, full.mask, **form.arguments(full.n)
    )
    return -jnp.where(data.n > 0, logs, 0).sum()


class CellsObjective(_ForwardLanes):
    """A likelihood with one parameter and no correlations."""

    name: str = eqx.field(static=True)
    sets: CellsStack | None

    def _over_blocks(self, function: Callable[[Cells], Any], member: SetMember, zero: Any) -> Any:
        if (sets := self.sets) is None:
            return function(member.own)

        def add(number: Array, total: Any) -> Any:
            row = member.index * sets.blocks + number
            found = function(Cells(*(jnp.asarray(field)[row] for field in sets.cells)))
            return jax.tree.map(jnp.add, total, found)

        return lax.fori_loop(jnp.int32(0), sets.blocks, add, zero)

    def nll(self, values: Float[Array, " p"], member: SetMember) -> Float[Array, ""]:
        zero = jnp.zeros_like(values[0])
        return jnp.asarray(
            self._over_blocks(lambda data: cells_nll(values[0], data, self.name), member, zero)
        )

    def lane(self, x: Float[Array, " p"], member: SetMember) -> tuple[Array, ...]:
        if self.name != "dirichlet":
            return super().lane(x, member)

        def block(data: Cells) -> tuple[Array, ...]:  # the kernel's own derivatives are far quicker
            full = filled(data)
            logs = jnp.log(jnp.where(full.mask, full.observed, 1)).T
            found = dirichlet.curvature(
                logs, full.expected.T, jnp.exp(x) * full.relative, full.mask.T
            )
            parts = (found.value + logs.sum(0), found.dispersion_slope, found.dispersion_curvature)
            return tuple(jnp.where(data.n > 0, part, 0).sum() for part in parts)

        value, slope, curvature = self._over_blocks(block, member, (jnp.zeros_like(x[0]),) * 3)
        return value, slope[None], curvature[None, None]
