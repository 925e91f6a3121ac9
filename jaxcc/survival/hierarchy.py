"""The random-effects model in NumPyro, with the yearly rates sampled and not integrated out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.inference.sampling.run import sample
from jaxcc.runtime.settings import using


def random_effects_model(data: dict[str, Float[Array, "..."]]) -> None:
    """Griffith et al.'s hierarchy, for `N` and `T` by year, `mean_prior` and `tau_prior`."""
    mean = numpyro.sample("S_star", dist.Beta(*data["mean_prior"]))
    tau = numpyro.sample("tau", dist.Gamma(*data["tau_prior"]))
    with numpyro.plate("year", len(data["N"])):
        S = numpyro.sample("S", dist.Beta(tau * mean, tau * (1 - mean)))
        # The negative binomial's kernel, which also takes fractional effective sizes.
        numpyro.factor("ages", data["T"] * jnp.log(S) + data["N"] * jnp.log1p(-S))
    numpyro.deterministic("Z", -jnp.log(S))
    numpyro.deterministic("Z_star", -jnp.log(mean))
    numpyro.deterministic("process_sd", jnp.sqrt(mean * (1 - mean) / (tau + 1)))


def sample_years(
    N: Float[np.ndarray, " years"],
    T: Float[np.ndarray, " years"],
    years: tuple[str, ...],
    priors: dict[str, Any],
    **options: Any,
) -> Posterior:
    """Run NUTS from the separate years' estimates, so that it owes nothing to the quadrature."""
    data = {"N": N, "T": T, **{name: np.array(pair) for name, pair in priors.items()}}
    rates = (T + 0.5) / (N + T + 1)
    with using(precision="float64"):
        return sample(
            random_effects_model,
            data,
            init={"S": rates, "S_star": rates.mean(), "tau": 30.0},
            dims={"S": ["year"], "Z": ["year"]},
            coords={"year": years},
            **{"target_accept": 0.9, **options},
        )
