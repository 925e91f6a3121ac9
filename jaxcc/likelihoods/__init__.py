"""Pure JAX densities, simulators and moments for compositions.

They work under `jit`, `vmap` and `grad`, in the type they are given, and check nothing. Each
kernel's `PROPER` is "yes" if its integral does not depend on its parameters, "partly" if it depends
on the sample size alone, or "no".
"""

from jaxcc.errors import unknown
from jaxcc.likelihoods import (
    autoregressive,
    correlated_normal,
    correlations,
    dirichlet,
    dirichlet_multinomial,
    logistic_normal,
    logistic_normal_multinomial,
    lognormal,
    multinomial,
    robust_normal,
)
from jaxcc.likelihoods.base import Likelihood

__all__ = [
    "LIKELIHOODS",
    "Likelihood",
    "autoregressive",
    "by_name",
    "correlated_normal",
    "correlations",
    "dirichlet",
    "dirichlet_multinomial",
    "logistic_normal",
    "logistic_normal_multinomial",
    "lognormal",
    "multinomial",
    "robust_normal",
]

LIKELIHOODS: dict[str, Likelihood] = {
    "dirichlet": dirichlet,
    "logistic-normal": logistic_normal,
    "multinomial": multinomial,
}


def by_name(name: str) -> Likelihood:
    """Return the module of one of the catch curve's likelihoods.

    Args:
        name: "dirichlet", "logistic-normal" or "multinomial".
    """
    if name not in LIKELIHOODS:
        raise unknown("likelihood", name, LIKELIHOODS)
    return LIKELIHOODS[name]
