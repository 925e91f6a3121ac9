"""A study of your own: what does ageing error do to three estimators of Z?"""

import jax
import jax.numpy as jnp

import jaxcc


def simulate(key, scenario):
    """Age 300 fish, each with an error whose sd is a share of its age."""
    first, second = jax.random.split(key)
    age = jnp.floor(jax.random.exponential(first, (300,)) / scenario["Z"])
    read = jnp.round(age * (1 + scenario["error"] * jax.random.normal(second, (300,))))
    return jnp.bincount(jnp.clip(read, 0, 79).astype(int), length=80)


def mean_age(counts):
    """Any JAX function can be an estimator."""
    return jnp.log1p(counts.sum() / (counts @ jnp.arange(80)))


estimators = {"ours": "chapman-robson", "regression": "regression", "mine": mean_age}
study = jaxcc.Study({"Z": [0.2, 0.5], "error": [0.0, 0.2]}, simulate, estimators)
print(study.run(2000, seed=1))
