"""Many binomial regressions that share a design: their likelihood, dispersion and Newton's method.

The likelihood is concave and has no bounds, and its Hessian is one matrix product. So a Cholesky
step with a line search takes the place of the engine's general optimiser.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.solve.newton import default_tolerance
from jaxcc.runtime.arrays import namespace, special_functions
from jaxcc.runtime.settings import current
from jaxcc.runtime.sizes import bucket
from jaxcc.runtime.tiling import map_rows, take
from jaxcc.status import Status

Observations = Float[Any, " observations"]
SPARSE = 0.05  # below this binomial variance, one fish adds about 20 or more to Pearson's statistic
_SHORTEST_STEP = 1e-12
_RUNNING = -1


class Dispersions(NamedTuple):
    """Pearson's estimate and Fletcher's, from all the observations and from the ample ones.

    `strayed` tells whether fish where next to none were expected have raised Pearson's by half.
    """

    pearson: Float[Any, ""]
    fletcher: Float[Any, ""]
    ample_pearson: Float[Any, ""]
    ample_fletcher: Float[Any, ""]
    strayed: Bool[Any, ""]


def residuals(
    y: Observations, n: Observations, eta: Observations
) -> tuple[Observations, Observations]:
    """Return each observation's Pearson residual and binomial standard deviation."""
    xp, expit = namespace(eta), special_functions(eta).expit
    far = 300 if eta.dtype == np.float64 else 30
    p, q = expit(xp.clip(eta, -far, far)), expit(xp.clip(-eta, -far, far))
    sd = xp.sqrt(xp.where(n > 0, n, 1) * p * q)
    return (y * q - (n - y) * p) / sd, sd


def dispersions(y: Observations, n: Observations, eta: Observations, df: Any) -> Dispersions:
    """Return the estimates. The first two are NaN if no degrees of freedom remain."""
    xp, (residual, sd) = namespace(eta), residuals(y, n, eta)

    def both(used: Bool[Any, " observations"]) -> tuple[Any, Any, Any]:
        own = xp.where(used, residual, 0)
        total = (own**2).sum()
        pearson = total / xp.maximum(df - ((n > 0) & ~used).sum(), 1)
        # One improbable fish adds as much to this skew as to Pearson's statistic, and so cancels.
        skew = (-xp.tanh(eta / 2) * own / sd).sum() / xp.maximum(used.sum(), 1)
        return total, pearson, pearson / xp.maximum(1 + skew, 0.1)

    total, pearson, fletcher = both(n > 0)
    # These are chosen by what was expected, not by what was seen, so the choice adds no bias.
    ample_total, ample_pearson, ample_fletcher = both((n > 0) & (sd**2 >= SPARSE))
    return Dispersions(
        xp.where(df > 0, pearson, np.nan),
        xp.where(df > 0, fletcher, np.nan),
        ample_pearson,
        ample_fletcher,
        (df > 0) & (total > 1.5 * xp.maximum(ample_total, df)),
    )


class Refits(NamedTuple):
    """Where each regression of a batch ended. `codes` are values of `Status`."""

    coefficients: Float[np.ndarray, "batch p"]
    deviance: Float[np.ndarray, " batch"]
    codes: Int[np.ndarray, " batch"]
    iterations: Int[np.ndarray, " batch"]


def regress(shared: tuple[Array, Any], member: tuple[Array, ...], firth: bool) -> Any:
    """Fit one member. The design's columns are orthonormal, and only the `free` ones are used."""
    design, max_iterations = shared
    y, n, start, free = member
    eps, tolerance = float(jnp.finfo(y.dtype).eps), default_tolerance(y.dtype)
    double = y.dtype == jnp.float64
    both, identity = free[:, None] & free[None], jnp.eye(len(free), dtype=y.dtype)
    # Just enough to factorise a Hessian that separation has flattened, since more slows the steps.
    damping = ((64 if double else 1) if firth else 1 / 64) * eps * n.max()
    leeway = 1e3 if double else 10
    share = y / jnp.where(n > 0, n, 1)
    log_yes, log_no = (jnp.log(jnp.where(part > 0, part, 1)) for part in (share, 1 - share))

    def factor(weights: Array, ridge: Any) -> Array:
        matrix = jnp.matmul(design.T * weights[None], design, precision="highest")
        matrix = jnp.where(both, matrix + ridge * identity, identity)
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    def predict(beta: Array) -> tuple[Array, Array, Array]:
        """Return both probabilities, each to full precision, and half the deviance."""
        eta = jnp.matmul(design, beta, precision="highest")
        small = jnp.exp(-jnp.abs(eta))
        p, q = (jnp.where(side, 1, small) / (1 + small) for side in (eta > 0, eta <= 0))
        excess = y * (log_yes + jnp.maximum(-eta, 0)) + (n - y) * (log_no + jnp.maximum(eta, 0))
        return p, q, (excess + n * jnp.log1p(small)).sum()

    def objective(beta: Array) -> Array:
        p, q, value = predict(beta)
        return value - jnp.log(jnp.diag(factor(n * p * q, damping))).sum() if firth else value

    def iterate(state: Any) -> Any:
        beta, value, ridge, count, _ = state
        p, q, _ = predict(beta)
        residual, weights = y * q - (n - y) * p, n * p * q
        lower = factor(weights, ridge)
        if firth:
            leverage = weights * (solve_triangular(lower, design.T, lower=True) ** 2).sum(0)
            residual += leverage * (0.5 - p)
            lower = factor(weights + leverage * p * q, ridge)
        score = jnp.where(free, jnp.matmul(residual, design, precision="highest"), 0)
        step = cho_solve((lower, True), score)
        gain = (score * step).sum()

        def accepted(size: Array, trial: Array) -> Array:
            return trial <= value - 1e-4 * size * gain + 4 * eps * (n.sum() + jnp.abs(value))

        size, trial = lax.while_loop(
            lambda tried: ~accepted(*tried) & (tried[0] > _SHORTEST_STEP) & jnp.isfinite(gain),
            lambda tried: (tried[0] / 2, objective(beta + tried[0] / 2 * step)),
            (jnp.full_like(value, 2), jnp.full_like(value, jnp.inf)),
        )
        moved = accepted(size, trial)
        # Where rounding hides any further gain, a small one is as good as none.
        enough = tolerance * jnp.where(trial < value, jnp.clip(value, 1, leeway), leeway)
        code = jnp.where(count + 1 < max_iterations, _RUNNING, Status.MAX_ITERATIONS.value)
        code = jnp.where(moved | (ridge < 1e6 * damping), code, Status.STALLED.value)
        code = jnp.where(gain < enough, Status.CONVERGED.value, code)
        code = jnp.where(jnp.isfinite(value), code, Status.NON_FINITE.value)
        beta = jnp.where(moved, beta + size * step, beta)
        value, ridge = jnp.where(moved, trial, value), jnp.where(moved, ridge, 16 * ridge)
        return beta, value, ridge, count + 1, code.astype(jnp.int32)

    first = jnp.where(free, start, 0)
    beta, _, _, count, code = lax.while_loop(
        lambda state: state[-1] == _RUNNING,
        iterate,
        (first, objective(first), damping, jnp.int32(0), jnp.int32(_RUNNING)),
    )
    # The maximum is flat if the rows that are not fitted as certain leave a direction open.
    p, q, value = predict(beta)
    certain = ((y == 0) | (y == n)) & (n * jnp.minimum(p, q) < 1e-3)
    pivots = jnp.diag(factor(((n > 0) & ~certain).astype(y.dtype), eps**0.8))
    flat = (code == Status.CONVERGED.value) & ~(pivots.min() ** 2 > eps**0.6)
    return beta, 2 * value, jnp.where(flat, Status.SINGULAR.value, code), count


def _refit(shared: tuple[Array, Any], member: tuple[Array, ...], firth: bool) -> Any:
    """Call `regress`, on a CPU as a batch of one, which XLA runs about a fifth faster."""
    one = functools.partial(regress, shared, firth=firth)
    return take(jax.vmap(one)(take(member, None)), 0) if current().on_cpu else one(member)


_KERNELS = {firth: functools.partial(_refit, firth=firth) for firth in (False, True)}


def empirical_start(design: Any, y: Any, n: Any, free: Any) -> Float[Any, " p"]:
    """Regress the empirical logits on the `free` columns, by weighted least squares."""
    xp, weights = namespace(y), n * (y + 0.5) * (n - y + 0.5) / (n + 1) ** 2
    used = design * free[None]
    weighted = used.T * weights[None]
    matrix = weighted @ used + 1e-9 * (1 + weights.max()) * xp.eye(len(free))
    return xp.linalg.solve(matrix, weighted @ xp.log((y + 0.5) / (n - y + 0.5)))


def fit_batch(
    design: Float[np.ndarray, "rows p"],
    successes: Float[np.ndarray, "#batch rows"],
    trials: Float[np.ndarray, "#batch rows"],
    *,
    start: Float[np.ndarray, " p"] | None = None,
    free: Bool[np.ndarray, "#batch p"] | None = None,
    firth: bool = False,
    max_iterations: int = 200,
) -> Refits:
    """Fit a batch of responses, or of subsets of the columns, on an orthonormal design.

    A member with impossible counts gets the status `invalid_data`, and changes no other.
    """
    rows, p = design.shape
    free = np.ones((1, p), bool) if free is None else free
    batch = max(len(successes), len(trials), len(free))
    y, n = (np.broadcast_to(part, (batch, rows)) for part in (successes, trials))
    free = np.broadcast_to(free, (batch, p))
    valid = (np.isfinite(n) & (y >= 0) & (y <= n)).all(1) & (n > 0).any(1)
    y, n = np.where(valid[:, None], y, 1.0), np.where(valid[:, None], n, 2.0)
    if start is None:
        starts = np.array([empirical_start(design, *one) for one in zip(y, n, free, strict=True)])
    else:
        starts = np.broadcast_to(start, (batch, p))

    # Few sizes, so that the models of one analysis share a program.
    height = max(128, 1 << (rows - 1).bit_length()) if rows <= 1024 else bucket(rows)
    width = 16 if p <= 16 else max(40, bucket(p))

    def widen(part: np.ndarray, size: int) -> np.ndarray:
        return np.pad(part, ((0, 0), (0, size - part.shape[1])))

    # A CPU gains nothing from fitting members at once, where each waits for the slowest.
    beta, deviance, codes, iterations = map_rows(
        _KERNELS[firth],
        (np.pad(design, ((0, height - rows), (0, width - p))), max_iterations),
        (widen(y, height), widen(n, height), widen(starts, width), widen(free, width)),
        width=1,
        tiles=int(np.clip(2**17 // height, 1, 128)),
    )
    return Refits(
        np.where(valid[:, None], beta[:, :p], np.nan),
        np.where(valid, deviance, np.nan),
        np.where(valid, codes, Status.INVALID_DATA.value),
        iterations,
    )
