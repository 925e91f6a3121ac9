"""The survival estimators as pure JAX functions of one curve, for `jit` and `vmap`.

    def mortality(counts):
        found = KERNELS["bayes"](Curve(counts), Options(prior=(1, 1)))
        return found.values["Z"], found.se["Z"], found.status

They raise nothing, and compute in the type of the counts. Return only the fields you need: the
rest, and above all the limits, are then never computed. Kernels do not check that counts are whole.

Each returns `jaxcc.Estimates` of S and Z with their limits, which are NaN where the status is
`invalid_data`. Its `nll` is NaN, and its `details` are:

    reason: a `Reason` code for invalid data.
    n: the fish that the method used.
    last: the oldest recoded age that it used.
    intercept: the log of the fitted catch at the first age.
    dispersion: what multiplies the variances if it exceeds 1, or NaN if the method has none.
    sigma: the sd of the random intercepts, or NaN.
    zero_weights: how many ages a weighted regression gave no weight.
"""

from collections.abc import Callable

from jaxcc.inference.estimates import Estimates
from jaxcc.survival import geometric, poisson, regression
from jaxcc.survival.curve import Curve, Options, Reason

__all__ = ["KERNELS", "Curve", "Estimate", "Options", "Reason"]

Estimate = Estimates

KERNELS: dict[str, Callable[..., Estimates]] = {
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
