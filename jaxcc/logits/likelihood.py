"""The binomial likelihood in the engine's form, and the pure fit of one regression."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcc.inference.solve.objective import LaneByLane
from jaxcc.inference.solve.optimum import Task, as_working, find_optimum
from jaxcc.inference.solve.parameters import Linear
from jaxcc.inference.solve.searches import Ends, Searches
from jaxcc.inference.solve.solution import Solution
from jaxcc.logits.newton import dispersions, empirical_start, regress
from jaxcc.logits.regression import RegressionOptions, log_ways
from jaxcc.runtime.settings import current, full_products
from jaxcc.status import Status

Counts = tuple[Any, Any]  # successes and trials


class LogitObjective(LaneByLane):
    """Independent regressions, each with a design and a dispersion. A member has their counts."""

    firth: bool = eqx.field(static=True)
    designs: tuple[Any, ...]
    scales: tuple[Any, ...]

    def nll(self, values: Float[Array, " p"], member: Sequence[Counts]) -> Float[Array, ""]:
        total, first = jnp.zeros((), values.dtype), 0
        for design, scale, (y, n) in zip(self.designs, self.scales, member, strict=True):
            eta, first = design @ values[first : first + design.shape[1]], first + design.shape[1]
            own = (y * jax.nn.softplus(-eta) + (n - y) * jax.nn.softplus(eta)).sum()
            if self.firth:
                weights = n * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)
                own -= jnp.log(
                    jnp.diag(jnp.linalg.cholesky(design.T * weights[None] @ design))
                ).sum()
            total += own / scale
        return total


class _Concave(LogitObjective):
    """One regression on an orthonormal design, solved by `regress`."""

    def search(
        self, searches: Searches, count: Int[Array, ""], max_iterations: Int[Array, ""], lanes: int
    ) -> Ends:
        def one(search: Searches) -> Ends:
            never = jnp.zeros(search.start.shape, bool)
            member = (*search.member[0], search.start, ~never)
            beta, _, code, steps = regress((self.designs[0], max_iterations), member, self.firth)
            blank = jnp.zeros((len(beta),) * 2, beta.dtype)  # `fit_counts` has its own covariance
            return Ends(beta, self.nll(beta, search.member), blank, steps, code, *(never,) * 3)

        # A CPU gains nothing from fitting members at once, where each waits for the slowest.
        return lax.map(one, searches, batch_size=None if current().on_cpu else lanes)  # type: ignore[no-any-return]


def fit_counts(
    design: Float[Any, "rows p"],
    to_columns: Float[Any, "p p"],
    counts: Counts,
    options: RegressionOptions,
    start: Float[Any, " p"] | None = None,
) -> tuple[Solution, Float[Array, ""]]:
    """Fit one response on an orthonormal design, as a pure function.

    Returns the solution in the columns' own coefficients, and the dispersion that it uses.
    """
    design, to_columns, (y, n) = as_working((design, to_columns, tuple(c * 1.0 for c in counts)))
    valid = (jnp.isfinite(n) & (y >= 0) & (y <= n)).all() & (n > 0).any()
    valid &= jnp.isfinite(to_columns).all()
    y, n, size = jnp.where(valid, y, 1), jnp.where(valid, n, 2), design.shape[1]
    free, endless = jnp.ones(size, bool), jnp.full(size, jnp.inf, y.dtype)
    objective = _Concave((Linear(),) * size, options.penalty == "firth", (design,), (1.0,))
    with full_products():
        first = empirical_start(design, y, n, free) if start is None else start
        task = Task(((y, n),), -endless, endless, first[None])
        found = find_optimum(objective, task, valid, options.max_iterations)
        beta = jnp.where(jnp.isfinite(found.values), found.values, 0)
        eta = design @ beta
        df = (n > 0).sum() - size
        scale = options.scale(dispersions(y, n, eta, df), df)
        weights = n * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)
        # Under separation the information is singular but for rounding, which this outweighs.
        ridge = 8 * jnp.finfo(y.dtype).eps * weights.max() * jnp.eye(size, dtype=y.dtype)
        covariance = to_columns @ jnp.linalg.solve(
            design.T * weights[None] @ design + ridge, to_columns.T
        )
        loose = jnp.diag(covariance) > 1e3 * (to_columns**2).sum(1)
        values = to_columns @ beta
    flat = loose & (found.codes == int(Status.SINGULAR))
    known, fitted = found.ok & ~flat, jnp.isfinite(found.nll)
    plain = dataclasses.replace(objective, firth=False).nll(beta, ((y, n),))
    return dataclasses.replace(
        found,
        values=jnp.where(fitted, values, jnp.nan),
        covariance=jnp.where(known[:, None] & known[None], scale * covariance, jnp.nan),
        nll=jnp.where(fitted, plain - log_ways(y, n), jnp.nan),
        undetermined=flat,
    ), scale
