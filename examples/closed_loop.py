"""A harvest rule driven by catch curves: 1,000 replicates of 30 years as one compiled program.

Each year the stock is sampled, Z is estimated from the sample, and the rule moves next year's
effort towards the target. The rule knows M, but not the true F.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc

M, TARGET, FIRST_F, RECRUITMENT_SD, FISH = 0.2, 0.2, 0.5, 0.3, 400
AGES, YEARS, REPLICATES = 15, 30, 1000
model = jaxcc.CatchCurve(first_age=1, plus_age=AGES)


def one_year(state, key):
    """Sample, estimate, advise, and let the fish die and age."""
    numbers, F = state
    sampling, spawning = jax.random.split(key)
    found = model.estimate(jax.random.multinomial(sampling, FISH, numbers / numbers.sum()))
    excess = jnp.where(found.ok, found.values["Z"] - M - TARGET, 0)  # no estimate, no change
    alive = numbers * jnp.exp(-M - F)
    recruits = jnp.exp(RECRUITMENT_SD * jax.random.normal(spawning, (1,)))
    numbers = jnp.concatenate([recruits, alive[:-2], alive[-2:].sum(keepdims=True)])
    return (numbers, F * jnp.clip(1 - excess, 0.85, 1.15)), (F, found.values["Z"] - M, found.ok)


def one_replicate(key):
    """Start from an overfished stock."""
    numbers = jnp.exp(-(M + FIRST_F) * jnp.arange(AGES))
    return jax.lax.scan(one_year, (numbers, FIRST_F), jax.random.split(key, YEARS))[1]


closed_loop = jax.jit(jax.vmap(one_replicate))

if __name__ == "__main__":
    with jax.enable_x64(True):
        F, estimated, ok = map(
            np.asarray, closed_loop(jax.random.split(jax.random.key(1), REPLICATES))
        )
    print("year  true F (5%, median, 95%)  estimated F (median)")
    for year in (0, 4, 9, 19, 29):
        low, middle, high = np.quantile(F[:, year], [0.05, 0.5, 0.95])
        seen = np.median(estimated[:, year])
        print(f"{year + 1:4}  {low:8.3f} {middle:7.3f} {high:7.3f}  {seen:10.3f}")
    print(f"{(~ok).sum()} of {ok.size:,} fits failed")
