"""Ordered counts as conditional binomials: there, back, and simulated.

Each function takes NumPy or JAX arrays, with the classes on the last axis, and returns the same.

NumPy draws ordered counts: its binomial sampler needs no compilation, and is quicker on a CPU.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32
from scipy import special

from jaxcc.runtime.arrays import namespace

Classes = Float[ArrayLike, "*batch classes"]
Steps = Float[ArrayLike, "*batch classes-1"]


def _library(values: Any) -> tuple[Any, Any]:
    xp = namespace(values)
    return xp, xp.asarray(values)


def _edge(xp: ModuleType, values: Any, before: int, fill: float) -> Any:
    """Add one class, at the start if `before` is 1 and at the end if it is 0."""
    widths = [(0, 0)] * (values.ndim - 1) + [(before, 1 - before)]
    return xp.pad(values, widths, constant_values=fill)


def conditional_binomials(counts: Classes) -> tuple[Any, Any]:
    """Turn counts in ordered classes into the successes and trials of continuation ratios.

    The last class is left out, since all the fish that reach it are in it.

    Args:
        counts: the fish in each class, with the classes on the last axis.

    Returns:
        Two arrays, of the fish in each class and of those in it or above.
    """
    xp, n = _library(counts)
    return n[..., :-1], xp.cumsum(n[..., ::-1], axis=-1)[..., :0:-1]


def unconditional_proportions(conditional: Steps) -> Any:
    """Turn the probabilities of a class, given that class or above, into proportions.

    Args:
        conditional: those probabilities for every class but the last, on the last axis.

    Returns:
        The proportion in every class, including the last.
    """
    xp, pi = _library(conditional)
    return _edge(xp, pi, 0, 1) * _edge(xp, xp.cumprod(1 - pi, axis=-1), 1, 1)


def log_proportions(logits: Steps) -> Any:
    """Turn continuation-ratio logits into log proportions, which keep their digits in the tails."""
    xp, eta = _library(logits)
    reached = -xp.cumsum(xp.logaddexp(0, eta), axis=-1)
    return _edge(xp, -xp.logaddexp(0, -eta), 0, 0) + _edge(xp, reached, 1, 0)


def generator(identity: UInt32[np.ndarray, " 3"]) -> np.random.Generator:
    """Turn one row of `replicate_ids` into a generator that no other replicate shares."""
    high, low, index = identity.tolist()
    return np.random.Generator(np.random.Philox(key=high << 96 | low << 64 | index))


def _round(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """Round up or down at random, so that the mean is kept."""
    return np.floor(values + rng.random(values.shape)).astype(np.int64)


def simulate(
    identities: UInt32[np.ndarray, "replicates 3"],
    fish: Float[np.ndarray, " cells"],
    logits: Float[np.ndarray, "cells steps"],
    dispersion: Float[np.ndarray, " steps"],
) -> tuple[Float[np.ndarray, "replicates cells steps"], ...]:
    """Draw each cell's successes and trials.

    Under a dispersion d, the fish come in clusters of d that share a class. That multiplies the
    score's variance by exactly d, even in a cell of fewer than d fish, where no mixture of
    multinomials could.
    """
    if np.ptp(dispersion) == 0:
        p = np.exp(log_proportions(logits))
        p /= p.sum(1, keepdims=True)
        clusters = fish / dispersion[0]
        drawn = [rng.multinomial(_round(rng, clusters), p) for rng in map(generator, identities)]
        return tuple(dispersion[0] * part for part in conditional_binomials(np.array(drawn)))
    successes, trials = np.empty((2, len(identities), *logits.shape))
    conditional = special.expit(logits)
    for i, rng in enumerate(map(generator, identities)):
        left = fish
        for j, size in enumerate(dispersion):
            at_risk = _round(rng, left / size)
            stopped = rng.binomial(at_risk, conditional[:, j])
            successes[i, :, j], trials[i, :, j] = size * stopped, size * at_risk
            left = size * (at_risk - stopped)
    return successes, trials


def draw_successes(
    key: PRNGKeyArray, trials: Float[Any, " rows"], logits: Float[Any, " rows"], dispersion: Any
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Draw one response's successes and trials on the device, in clusters as `simulate` does."""
    rounding, counting = jax.random.split(key)
    clusters = jnp.floor(
        trials / dispersion + jax.random.uniform(rounding, logits.shape, logits.dtype)
    )
    drawn = jax.random.binomial(counting, clusters, jax.nn.sigmoid(logits), dtype=logits.dtype)
    return dispersion * drawn, dispersion * clusters
