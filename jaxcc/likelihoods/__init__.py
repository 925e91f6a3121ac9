"""Pure JAX densities, simulators and moments for compositions.

They work under `jit`, `vmap` and `grad`, in the type they are given, and check nothing.
"""

from jaxcc.errors import unknown
from jaxcc.likelihoods import dirichlet, logistic_normal, multinomial
from jaxcc.likelihoods.base import Likelihood

__all__ = ["LIKELIHOODS", "Likelihood", "by_name", "dirichlet", "logistic_normal", "multinomial"]

LIKELIHOODS: dict[str, Likelihood] = {
    "dirichlet": dirichlet,
    "logistic-normal": logistic_normal,
    "multinomial": multinomial,
}


def by_name(name: str) -> Likelihood:
    """Return the module of the likelihood with this name."""
    if name not in LIKELIHOODS:
        raise unknown("likelihood", name, LIKELIHOODS)
    return LIKELIHOODS[name]
