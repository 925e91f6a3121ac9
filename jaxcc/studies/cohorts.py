"""Simulating the catch curves of Griffith et al.'s two studies."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.runtime.programs import stored

FISH, AGES = 100, 50


def shifted(survival: Array, effect: Array) -> Array:
    """Move a survival rate on the logit scale."""
    return survival / (survival + (1 - survival) * jnp.exp(-effect))


def follow_cohort(key: PRNGKeyArray, alive: Float[Array, " ages"]) -> Float[Array, " ages"]:
    """Count a cohort's survivors at each age, given the chance of living to it.

    Each fish draws its lifetime once, which is the same as thinning by a binomial at every age and
    far quicker on a CPU.
    """
    # Splitting keeps both words of each hash, where `bits` would fold them into one.
    luck = jax.random.key_data(jax.random.split(key, FISH // 2)).ravel()
    # Whole vectors of ages need no remainder loop.
    needed = jnp.pad((alive * 2.0**32).astype(jnp.uint32), (0, -len(alive) % 16))
    luck, needed = stored((luck, needed))
    lives = [(luck[i] < needed).astype(jnp.int32) for i in range(FISH)]
    counts = stored(sum(lives[1:], lives[0]))
    return jnp.asarray(counts[: len(alive)], alive.dtype)


def count_independently(key: PRNGKeyArray, alive: Float[Array, " ages"]) -> Float[Array, " ages"]:
    """Draw each age's count from a cohort of its own."""
    return jax.random.binomial(key, FISH, alive, dtype=alive.dtype)


DESIGNS = {"cohort": follow_cohort, "independent": count_independently}
