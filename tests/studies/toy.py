"""A small study with known answers. Run as a module, it is a process to interrupt."""

import sys
import time

import jax
import jax.numpy as jnp

import jaxcc


def simulate(key, scenario):
    return scenario["mu"] + jax.random.normal(key, (9,))


def mean(x):
    return jaxcc.Estimate(x.mean(), se=x.std(ddof=1) / 3, selected=x.mean() > 0)


def positive(x):
    """Fails whenever the first value is negative."""
    return jnp.sqrt(x[0])


def slow_median(x, scenario):
    time.sleep(0.03)
    return jnp.median(x, axis=1)


def study(**changes):
    options = {"scenarios": {"mu": [0.0, 2.0]}, "simulate": simulate, "estimators": {"mean": mean}}
    return jaxcc.Study(**{**options, "parameter": "mu", **changes})


def slow_study():
    return study(estimators={"mean": mean, "median": jaxcc.Batched(slow_median)})


if __name__ == "__main__":
    jaxcc.enable_cache()
    slow_study().run(5000, seed=1, out=sys.argv[1], chunk_size=50)
