"""Information criteria, and the weights that compare models by them."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike


def aic(nll: ArrayLike, parameters: ArrayLike) -> Float[np.ndarray, "*fits"]:
    """Return Akaike's criterion, from the negative log-likelihood and the free parameters."""
    return np.asarray(2 * np.asarray(nll, float) + 2 * np.asarray(parameters))


def aicc(
    nll: ArrayLike, parameters: ArrayLike, observations: ArrayLike
) -> Float[np.ndarray, "*fits"]:
    """Return the criterion corrected for few observations (a composition of g groups has g - 1).

    It is infinite unless the observations exceed the parameters by at least two.
    """
    free, size = np.asarray(parameters), np.asarray(observations)
    spare = size - free - 1
    penalty = np.where(spare > 0, 2 * free * size / np.maximum(spare, 1), np.inf)
    return np.asarray(2 * np.asarray(nll, float) + penalty)


def akaike_weights(
    criterion: ArrayLike,
) -> tuple[Float[np.ndarray, "*sets models"], Float[np.ndarray, "*sets models"]]:
    """Return each model's distance from the best along the last axis, and its Akaike weight.

    An infinite criterion gets weight 0. NaN (no fit) stays NaN, as does a set with no finite value.
    """
    values = np.asarray(criterion, float)
    best = np.where(np.isfinite(values), values, np.inf).min(-1, keepdims=True)
    delta = values - np.where(np.isfinite(best), best, np.nan)
    support = np.exp(-delta / 2)
    return delta, support / np.maximum(np.nansum(support, axis=-1, keepdims=True), 1)
