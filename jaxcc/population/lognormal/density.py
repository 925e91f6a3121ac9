"""The lognormal model's joint density, and its Hessian in the states, written out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcc.inference.latent.banded import Band, States, hessian_band, merged
from jaxcc.inference.latent.laplace import Lanes, LatentObjective
from jaxcc.population.lognormal.errors import LOG_2PI, ByAge, ErrorCurvature, Errors
from jaxcc.population.lognormal.structure import Structure
from jaxcc.population.lognormal.trajectory import (
    Biology,
    Trajectory,
    Values,
    log_recruits,
    lookup,
    pick,
    series_pools,
    step_precision,
    survivor_pool,
)
from jaxcc.runtime.programs import stored

# The sd of the prior on first numbers that nothing else determines, about the age before's.
UNSEEN_SD = 2.0


def _normal(errors: Array, sd: Array) -> Array:
    return (errors / sd) ** 2 / 2 + jnp.log(sd) + LOG_2PI / 2


def _by_state(structure: Structure, x: Array, axis: int) -> Array:
    """Sum over the ages that share each F."""
    like = (*x.shape[:axis], len(structure.step_sd), *x.shape[axis + 1 :])
    spread = jax.linear_transpose(
        lambda y: pick(y, structure.groups, axis), jax.ShapeDtypeStruct(like, x.dtype)
    )
    return spread(x)[0]  # type: ignore[no-any-return]


class LognormalDensity(LatentObjective):
    """Its data are logarithms with NaN for none: `by_age`, and `biomass` if there is any."""

    structure: Structure = eqx.field(static=True)
    biology: Biology

    def by_year(self, states: States) -> Float[Array, "years k lanes"]:
        """Give each year its row, where a step of the chain holds several."""
        return states.reshape(-1, self.structure.size, states.shape[-1])[: len(self.biology.M)]

    def by_step(self, x: Float[Array, "years *rest"]) -> Float[Array, "steps ..."]:
        """Invert `by_year`, with zeros for the years that fill the last step."""
        reach = self.structure.reach
        x = jnp.concatenate([x, jnp.zeros((-len(x) % reach, *x.shape[1:]), x.dtype)])
        return x.reshape(len(x) // reach, -1, *x.shape[2:])

    def stock(self, states: States) -> Trajectory:
        """Return the stock that has these states."""
        return Trajectory(self.structure, self.biology, self.by_year(states))

    def observed(self, values: Values, stock: Trajectory, data: Any) -> tuple[Errors, Array, Array]:
        """Return the errors of the data at age, and two derivatives of their means in log F."""
        series = self.structure.by_age
        logs, slope, bend = stock.logs_at_age()
        seen = ~jnp.isnan(data["by_age"])
        q = stored(jnp.log(lookup(values, [item.catchability for item in series], 1)))
        errors = Errors(
            logs,
            jnp.where(seen, data["by_age"], 0) - q[None],
            seen.astype(logs.dtype),
            lookup(values, [item.sd for item in series], 1),
            series_pools(self.structure),
            lookup(values, [item.correlation for item in series], 0),
            self.structure.span,
        )
        return errors, slope, bend

    def biomass_errors(self, values: Values, stock: Trajectory, data: Any) -> tuple[Array, Array]:
        """Return the errors of the indices of biomass, with 0 for none, and their sds."""
        errors = data["biomass"] - stock.expected(values)["biomass"]
        sd = lookup(values, [series.sd[0] for series in self.structure.biomass], 1)
        return jnp.where(jnp.isnan(data["biomass"]), 0, errors), sd[None]

    def recruit_errors(self, values: Values, stock: Trajectory) -> Float[Array, "years-1 lanes"]:
        """Return the log recruits less their medians, after the first year."""
        if not self.structure.curve:
            return jnp.diff(stock.log_N[:, 0], axis=0)
        spawned = np.maximum(np.arange(1, len(stock.F)) - self.structure.delay, 0).tolist()
        return stock.log_N[1:, 0] - log_recruits(self.structure, values, pick(stock.ssb, spawned))

    def _survived(self, values: Values, stock: Trajectory) -> Errors:
        """Take next year's numbers as a measure of each age's survivors."""
        years, ages, _ = stock.log_N.shape
        later = jnp.pad(stock.log_N[1:, 1:], ((0, 1), (0, 1), (0, 0)))
        seen = np.pad(np.ones((years - 1, ages - 1), later.dtype), (0, 1))[:, None, :, None]
        sd = lookup(values, [(*self.structure.process_sd[1:], -1)], 1)
        logs = (stock.log_N - stock.Z)[:, None]
        return Errors(logs, later[:, None], jnp.asarray(seen), sd, survivor_pool(self.structure))

    @property
    def _has_others(self) -> bool:
        return bool(self.structure.curve or self.structure.biomass or self.structure.unseen)

    def _others(self, values: Values, stock: Trajectory, data: Any) -> Lanes:
        """Return the terms whose Hessian is not written out: few models have them."""
        structure, total = self.structure, jnp.zeros_like(values[0])
        if structure.curve:
            sd = values[None, structure.process_sd[0]]
            total += _normal(self.recruit_errors(values, stock), sd).sum(0)
        if structure.biomass:
            terms = _normal(*self.biomass_errors(values, stock, data))
            total += jnp.where(jnp.isnan(data["biomass"]), 0, terms).sum((0, 1))
        for age in structure.unseen:
            total += _normal(stock.log_N[0, age] - stock.log_N[0, age - 1], jnp.asarray(UNSEEN_SD))
        return total

    def joint(self, values: Values, states: States, data: Any) -> Lanes:
        structure, stock = self.structure, self.stock(states)
        total = self.observed(values, stock, data)[0].nll() + self._survived(values, stock).nll()
        precision, log_determinant = step_precision(structure, values)
        steps = stored(jnp.diff(stock.walk, axis=0))
        squares = (steps[:, :, None] * steps[:, None]).sum(0)
        total += (squares * precision).sum((0, 1)) / 2
        total += len(steps) * (log_determinant + len(precision) * LOG_2PI) / 2
        if not structure.curve:
            sd = values[None, structure.process_sd[0]]
            total += _normal(self.recruit_errors(values, stock), sd).sum(0)
        filler = states.reshape(-1, states.shape[-1])[len(stock.F) * structure.size :]
        total += (filler * filler + LOG_2PI).sum(0) / 2
        return total + self._others(values, stock, data) if self._has_others else total

    def _vector(self, by_N: ByAge, by_F: ByAge) -> Float[Array, "years k lanes"]:
        return stored(jnp.concatenate([by_N, _by_state(self.structure, by_F, 1)], 1))  # type: ignore[no-any-return]

    def _own_blocks(self, parts: list[ErrorCurvature], arrivals: ByAge) -> Array:
        """Assemble each year's block. `arrivals` is each age's precision, given last year."""
        structure = self.structure
        NN, NF, FF = (a + b for a, b in zip(*(part.alone for part in parts), strict=True))
        diagonal, mixed = self._vector(NN + arrivals, FF), self._vector(NF, 0 * NF)
        own_F = _own_F(structure)[None, ..., None]
        blocks = (
            jnp.where(np.eye(structure.size, dtype=bool)[None, ..., None], diagonal[:, None], 0)
            + jnp.where(own_F, mixed[:, :, None], 0)
            + jnp.where(own_F.swapaxes(1, 2), mixed[:, None], 0)
        )
        for pair in (pool for part in parts for pool in part.pools):
            g, h = (self._vector(*vector) for vector in pair)
            blocks += g[:, :, None] * h[:, None] + h[:, :, None] * g[:, None]
        if pairs := parts[0].pairs:
            rows: list[Any] = [0.0] * 4
            for by, vectors in stored(pairs).items():
                below = np.eye(structure.ages, k=-by, dtype=bool)[None, ..., None]
                rows = [
                    a + jnp.where(below, b[:, :, None], 0)
                    for a, b in zip(rows, vectors, strict=True)
                ]
            NN, NF, FN, FF = rows
            NF = stored(_by_state(structure, NF + FN.swapaxes(1, 2), 2))
            FF = stored(_by_state(structure, _by_state(structure, FF + FF.swapaxes(1, 2), 2), 1))
            table = ((NN + NN.swapaxes(1, 2), NF), (NF.swapaxes(1, 2), FF))
            blocks += jnp.concatenate([jnp.concatenate(row, 2) for row in table], 1)
        return blocks

    def band(self, values: Values, states: States, data: Any) -> Band:
        structure, stock = self.structure, self.stock(states)
        years, ages, size = len(stock.F), structure.ages, structure.size
        errors, *derivatives = self.observed(values, stock, data)
        survived, by_F = self._survived(values, stock), -stock.F[:, None]
        parts = [errors.curvature(*derivatives), survived.curvature(by_F, by_F)]

        weight = (survived.seen * survived.scale**2)[:, 0]
        own = self._own_blocks(parts, jnp.pad(weight[:-1, :-1], ((1, 0), (1, 0), (0, 0))))
        # Each age's survivors are measured by one of next year's numbers.
        by_N = survived.pools.spread(weight[:, None])[:, 0] * survived.shares[:, 0]
        into = np.minimum(np.arange(ages) + 1, ages - 1)
        ageing = np.zeros((size, size), bool)
        ageing[np.arange(ages), into] = True
        by_N, by_F = stored((jnp.pad(by_N, ((0, 0), (0, size - ages), (0, 0))), by_N * stock.F))
        link = jnp.where(ageing[None, ..., None], -by_N[:, :, None], 0)
        single = jnp.pad(by_F[:, :-2], ((0, 0), (1, size - ages + 1), (0, 0)))
        feeds = np.roll(_own_F(structure).T, 1, 1)[None, ..., None]
        link += jnp.where(feeds, stored(single)[:, None], 0)
        oldest = self._vector(0 * by_F, by_F * (into == ages - 1)[None, :, None])
        link += jnp.where((np.arange(size) == ages - 1)[None, None, :, None], oldest[:, :, None], 0)

        # The random walks are the same in every year.
        walks = jnp.pad(step_precision(structure, values)[0], ((ages, 0), (ages, 0), (0, 0)))
        if not structure.curve:
            walks = walks.at[0, 0].set(values[structure.process_sd[0]] ** -2)
        walks, onward = stored(walks)[None], (np.arange(years) < years - 1).astype(own.dtype)
        own += (onward + onward[::-1])[:, None, None, None] * walks
        band = merged(Band(own, link - onward[:, None, None, None] * walks), structure.reach)
        if not self._has_others:
            return band
        others = hessian_band(
            lambda x: self._others(values, self.stock(x), data),
            states,
            linked=bool(structure.curve),
        )
        return Band(*(a if b is None else a + b for a, b in zip(band, others, strict=True)))  # type: ignore[arg-type, operator]


def _own_F(structure: Structure) -> np.ndarray:
    """Mark, among a year's states, each age's numbers against its F."""
    marks = np.zeros((structure.size,) * 2, bool)
    for age, group in enumerate(structure.groups):
        marks[age, structure.ages + group] |= group >= 0
    return marks
