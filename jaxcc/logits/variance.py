"""Carrying the uncertainty of logits to proportions.

Uncertainty is held as loadings: an estimate's response to each of several independent errors of
unit variance. Sums and ratios then keep every covariance, and no covariance matrix is formed.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcc.errors import confidence_level
from jaxcc.logits.continuation import log_proportions

VARIANCES = ("delta", "sandwich", "independent")


def multiplier(level: float, df: float | np.ndarray) -> np.ndarray:
    """Return the standard errors that a two-sided interval reaches."""
    return np.asarray(special.stdtrit(np.minimum(df, 1e12), (1 + confidence_level(level)) / 2))


def log_loadings(
    logits: Float[np.ndarray, "cells steps"], loadings: Float[np.ndarray, "cells steps errors"]
) -> Float[np.ndarray, "cells steps+1 errors"]:
    """Turn the loadings of logits into those of the log proportions, by the delta method."""
    result = np.zeros((len(logits), logits.shape[1] + 1, loadings.shape[2]))
    result[:, :-1] = special.expit(-logits)[..., None] * loadings
    result[:, 1:] -= np.cumsum(special.expit(logits)[..., None] * loadings, axis=1)
    return result


def independent_log_variance(
    logits: Float[np.ndarray, "cells steps"], variances: Float[np.ndarray, "cells steps"]
) -> Float[np.ndarray, "cells steps+1"]:
    """Return the paper's equation 1 over the squared proportion. It ignores covariances."""
    own = special.expit(-logits) ** 2 * variances
    earlier = np.cumsum(special.expit(logits) ** 2 * variances, axis=1)
    return np.pad(own, ((0, 0), (0, 1))) + np.pad(earlier, ((0, 0), (1, 0)))


def spread(
    loadings: Float[np.ndarray, "*shape errors"], df: float | None
) -> tuple[Float[np.ndarray, "*shape"], np.ndarray]:
    """Return standard errors and their degrees of freedom.

    With no `df` the errors are hauls, and Satterthwaite's rule counts those that matter.
    """
    squares = loadings**2
    variance = squares.sum(-1)
    if df is not None:
        return np.sqrt(variance), np.asarray(df)
    shares = squares / np.where(variance > 0, variance, 1)[..., None]
    # Observed fourth powers would count a third of the hauls; this counts two thirds, less one.
    return np.sqrt(variance), np.maximum(2 / np.maximum((shares**2).sum(-1), 1e-12) - 1, 1)


def limits(
    log_p: Float[np.ndarray, "*shape"],
    log_se: Float[np.ndarray, "*shape"],
    df: float | np.ndarray,
    level: float,
) -> dict[str, np.ndarray]:
    """Return proportions, standard errors, and limits that are symmetric on the logit scale."""
    rest = np.maximum(-np.expm1(log_p), 1e-200)
    centre, reach = log_p - np.log(rest), multiplier(level, df) * log_se / rest
    return {
        "proportion": np.exp(log_p),
        "se": np.exp(log_p) * log_se,
        "lower": special.expit(centre - reach),
        "upper": special.expit(centre + reach),
    }


def ceiling(
    shares: Float[np.ndarray, "*shape classes"],
    loadings: Float[np.ndarray, "*shape classes errors"],
    df: float | None,
    level: float,
) -> Float[np.ndarray, "*shape classes"]:
    """Return the least upper limit of any tail of the distribution that holds each class.

    A class with next to no fish has an upper limit near 1 on the logit scale, even where the
    whole tail around it is known to be small.
    """
    caps = []
    for order in (slice(None), slice(None, None, -1)):
        tail = np.clip(np.cumsum(shares[..., order], -1), 1e-300, 1)
        se, freedom = spread(np.cumsum(loadings[..., order, :], -2), df)
        upper = np.where(tail > 1e-100, limits(np.log(tail), se / tail, freedom, level)["upper"], 1)
        caps.append(np.minimum.accumulate(upper[..., ::-1], -1)[..., ::-1][..., order])
    return np.asarray(np.maximum(np.minimum(*caps), shares))


def from_logits(
    logits: Float[np.ndarray, "cells steps"],
    loadings: Float[np.ndarray, "cells steps errors"],
    df: float | None,
    level: float,
    independent: bool = False,
) -> dict[str, np.ndarray]:
    """Return proportions with their limits, by the delta method or else by equation 1."""
    log_p = log_proportions(logits)
    if independent:
        log_se = independent_log_variance(logits, (loadings**2).sum(-1)) ** 0.5
        return limits(log_p, log_se, df or np.inf, level)
    relative = log_loadings(logits, loadings)
    found = limits(log_p, *spread(relative, df), level)
    p = found["proportion"]
    found["upper"] = np.minimum(found["upper"], ceiling(p, p[..., None] * relative, df, level))
    return found


def multinomial(counts: Float[np.ndarray, "cells classes"], level: float) -> dict[str, np.ndarray]:
    """Return raw proportions with the paper's equation 2. They are NaN where there are no fish."""
    fish = np.broadcast_to(counts.sum(1, keepdims=True), counts.shape)
    size = np.where(fish > 0, fish, np.nan)
    p = counts / size
    se = np.sqrt(p * (1 - p) / size)
    reach = multiplier(level, np.inf) * se
    bounds = {"lower": np.maximum(p - reach, 0), "upper": np.minimum(p + reach, 1)}
    return {"proportion": p, "se": se, **bounds, "count": counts, "fish": fish}
