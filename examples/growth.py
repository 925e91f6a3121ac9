"""A model of your own: von Bertalanffy growth, fitted to simulated fish from two lakes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcc


class Growth(jaxcc.Model):
    """Normal lengths about a von Bertalanffy curve."""

    def table(self):
        return [
            jaxcc.Parameter("Linf", 1, 500),
            jaxcc.Parameter("K", 0.01, 3),
            jaxcc.Parameter("t0", -5, 2),
            jaxcc.Parameter("sd", 0.01, 50, transform=jaxcc.Log()),
        ]

    def mean(self, p, data):
        return p["Linf"] * (1 - jnp.exp(-p["K"] * (data["age"] - p["t0"])))

    def nll(self, p, data):
        return -jax.scipy.stats.norm.logpdf(data["length"], self.mean(p, data), p["sd"])

    def draw(self, key, p, data):
        return {"length": self.mean(p, data) + p["sd"] * jax.random.normal(key, data["age"].shape)}


def simulated_fish(count, Linf, seed):
    """Make up some aged fish."""
    rng = np.random.default_rng(seed)
    age = rng.integers(1, 13, count)
    return pd.DataFrame({"age": age, "length": rng.normal(Linf * -np.expm1(-0.3 * (age + 0.5)), 3)})


if __name__ == "__main__":
    lakes = [simulated_fish(111, Linf=60, seed=1), simulated_fish(240, Linf=75, seed=2)]
    fit = Growth().fit(lakes, samples=["north", "south"])
    print(fit)
    print(fit.profile_interval("K"))
    print(fit.bootstrap(1000, seed=1).summary())
