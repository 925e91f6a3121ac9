"""Estimates of a binomial regression's dispersion, for NumPy's arrays or JAX's."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.runtime.arrays import namespace, special_functions

Observations = Float[Any, " observations"]
SPARSE = 0.05  # below this binomial variance, one fish adds about 20 or more to Pearson's statistic


class Dispersions(NamedTuple):
    """Pearson's estimate and Fletcher's, from all the observations and from the ample ones.

    `strayed` tells whether fish where next to none were expected have raised Pearson's by half.
    """

    pearson: Float[Any, ""]
    fletcher: Float[Any, ""]
    ample_pearson: Float[Any, ""]
    ample_fletcher: Float[Any, ""]
    strayed: Bool[Any, ""]


def residuals(
    y: Observations, n: Observations, eta: Observations
) -> tuple[Observations, Observations]:
    """Return each observation's Pearson residual and binomial standard deviation."""
    xp, expit = namespace(eta), special_functions(eta).expit
    far = 300 if eta.dtype == np.float64 else 30
    p, q = expit(xp.clip(eta, -far, far)), expit(xp.clip(-eta, -far, far))
    sd = xp.sqrt(xp.where(n > 0, n, 1) * p * q)
    return (y * q - (n - y) * p) / sd, sd


def dispersions(y: Observations, n: Observations, eta: Observations, df: Any) -> Dispersions:
    """Return the estimates. The first two are NaN if no degrees of freedom remain."""
    xp, (residual, sd) = namespace(eta), residuals(y, n, eta)

    def both(used: Bool[Any, " observations"]) -> tuple[Any, Any, Any]:
        own = xp.where(used, residual, 0)
        total = (own**2).sum()
        pearson = total / xp.maximum(df - ((n > 0) & ~used).sum(), 1)
        # One improbable fish adds as much to this skew as to Pearson's statistic, and so cancels.
        skew = (-xp.tanh(eta / 2) * own / sd).sum() / xp.maximum(used.sum(), 1)
        return total, pearson, pearson / xp.maximum(1 + skew, 0.1)

    total, pearson, fletcher = both(n > 0)
    # These are chosen by what was expected, not by what was seen, so the choice adds no bias.
    ample_total, ample_pearson, ample_fletcher = both((n > 0) & (sd**2 >= SPARSE))
    return Dispersions(
        xp.where(df > 0, pearson, np.nan),
        xp.where(df > 0, fletcher, np.nan),
        ample_pearson,
        ample_fletcher,
        (df > 0) & (total > 1.5 * xp.maximum(ample_total, df)),
    )
