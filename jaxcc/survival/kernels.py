"""The survival estimators as pure JAX functions of one curve, for `jit` and `vmap`.

    def mortality(counts):
        found = KERNELS["bayes"](Curve(counts), Options(prior=(1, 1)))
        return found.Z, found.Z_se, found.status

They raise nothing, and compute in the type of the counts. Return only the fields you need: the
rest, and above all the limits, are then never computed. Kernels do not check that counts are whole.
"""

from collections.abc import Callable

from jaxcc.survival import geometric, poisson, regression
from jaxcc.survival.curve import Curve, Estimate, Options, Reason

__all__ = ["KERNELS", "Curve", "Estimate", "Options", "Reason"]

KERNELS: dict[str, Callable[..., Estimate]] = {
    "mle": geometric.mle,
    "chapman-robson": geometric.chapman_robson,
    "chapman-robson-corrected": geometric.chapman_robson_corrected,
    "regression": regression.regression,
    "weighted-regression": regression.weighted_regression,
    "heincke": geometric.heincke,
    "poisson": poisson.poisson,
    "poisson-random-intercept": poisson.poisson_random_intercept,
    "bayes": geometric.bayes,
}
