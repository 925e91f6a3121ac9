"""A Gaussian that resembles a posterior, whose inverse square root makes it easy to sample.

The Laplace approximation alone is poor here: a hierarchical model's joint mode puts its spreads at
extremes. So the mode is found with those held still, and the Gaussian is then moved until the mean
gradient under it vanishes and its precision is the mean curvature (variational inference by natural
gradients). It needs gradients only, and affects how well chains mix but not what they sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "size size"]
# Returns the negative log density and its gradient at each of a batch of points.
Potential = Callable[[Float[np.ndarray, "points size"]], tuple[np.ndarray, np.ndarray]]

_RATES = (0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.4, 0.33, 0.25, 0.2)


class Gaussian(NamedTuple):
    """The distribution of `centre + factor @ z`, for standard normal z."""

    centre: Vector
    factor: Matrix


def _descend(potential: Potential, x: Vector, basis: np.ndarray, steps: int) -> Vector:
    """Minimise along the columns of `basis`."""

    def objective(z: Vector) -> tuple[float, Vector]:
        (value,), (slope,) = potential((x + basis @ z)[None])
        if np.isfinite(value) and np.isfinite(slope).all():
            return value, slope @ basis
        return 1e30, np.zeros_like(z)

    options = {"maxiter": steps, "ftol": 1e-10}
    found = minimize(
        objective, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(x + basis @ found.x)


def _laplace(potential: Potential, x: Vector, basis: np.ndarray) -> np.ndarray:
    """Rescale a basis to unit curvature, from differences of the gradient."""
    slopes = potential(np.vstack([x, x + 1e-4 * basis.T]))[1]
    curvature = (slopes[1:] - slopes[0]) @ basis / 1e-4
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
    return np.asarray(basis @ vectors / np.sqrt(np.maximum(abs(values), 0.25)))


def _improve(
    potential: Potential, now: Gaussian, rate: float, rng: np.random.Generator
) -> Gaussian:
    """Take one natural-gradient step, estimated from mirrored pairs of draws."""
    size = len(now.centre)
    z = rng.standard_normal((2 * size + 50, size))
    moves = z @ now.factor.T
    up, down = np.split(potential(now.centre + np.vstack([moves, -moves]))[1] @ now.factor, 2)
    # A draw that meets a cliff would swamp the rest, so its gradient is shortened.
    for slopes in (up, down):
        slopes[~np.isfinite(slopes).all(1)] = 0
        lengths = np.hypot.reduce(slopes, 1, keepdims=True) + 1e-300
        slopes *= np.minimum(1, 3 * np.median(lengths) / lengths)
    curvature = np.linalg.solve(z.T @ z, z.T @ (up - down) / 2)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    precision = 1 - rate + rate * np.clip(values, 0.1, 100)
    step = -rate * vectors @ (((up + down).mean(0) / 2) @ vectors / precision)
    step *= min(1, 5 / (np.linalg.norm(step) + 1e-300))
    return Gaussian(now.centre + now.factor @ step, now.factor @ vectors / np.sqrt(precision))


def approximate(
    potential: Potential,
    start: Vector,
    spreads: Bool[np.ndarray, " size"],
    order: np.ndarray,
    rng: np.random.Generator,
) -> Gaussian:
    """Fit the Gaussian.

    Args:
        potential: the negative log density and its gradient, for a batch of points.
        start: a point where they are finite.
        spreads: which coordinates to hold while finding the mode.
        order: the factor is triangular in this order, so each early coordinate keeps an axis of
            its own, whose scale the sampler's warm-up can correct.
        rng: the source of draws.
    """
    x, identity = start, np.eye(len(start))
    basis = identity[:, ~spreads]
    for steps in (150, 100, 100) if basis.size else ():
        x = _descend(potential, x, basis, steps)
        basis = _laplace(potential, x, basis)
    gaussian = Gaussian(x, np.hstack([0.7 * basis, 0.05 * identity[:, spreads]]))
    for rate in _RATES:
        gaussian = _improve(potential, gaussian, rate, rng)
    factor = np.empty_like(gaussian.factor)
    factor[order] = np.linalg.qr(gaussian.factor[order].T).R.T
    return Gaussian(gaussian.centre, factor)
