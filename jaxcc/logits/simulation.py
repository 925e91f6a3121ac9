"""Simulating ordered counts as conditional binomials.

NumPy draws ordered counts: its binomial sampler needs no compilation, and is quicker on a CPU.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32
from scipy import special

from jaxcc.logits.continuation import conditional_binomials, log_proportions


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
