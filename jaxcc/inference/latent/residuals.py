"""One-step-ahead residuals of a model with latent states, linearised at their mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

# The sd that stands for a flat prior.
_WIDE = 1e4


class Linearised(NamedTuple):
    """Errors that the model takes as independent and standard normal, and their derivatives."""

    values: Float[np.ndarray, " errors"]
    slopes: Float[np.ndarray, "errors states"]


def residuals(
    process: Linearised, data: Linearised, rng: np.random.Generator
) -> tuple[Float[np.ndarray, " data"], Float[np.ndarray, " process"]]:
    """Return each datum's error given those before it, and one draw of the process's given all.

    Under a linear model both are independent and standard normal. The process's errors at their
    mode would be neither. A datum that serves to fix a state with a flat prior has NaN.
    """
    count, size = process.slopes.shape
    axes, upper = linalg.qr(process.slopes.T)
    along = data.slopes @ axes
    # What each datum would be is a linear map of the process's errors and of the flat directions.
    loads = linalg.solve_triangular(upper[:count], along[:, :count].T).T
    every = np.c_[loads, _WIDE * along[:, count:], np.eye(len(loads))]
    root = linalg.qr(every.T, mode="r")[0][: len(loads)].T
    root *= np.sign(root.diagonal())
    surprise = data.values - loads @ process.values

    def whitened(x: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(root, x, lower=True)  # type: ignore[no-any-return]

    steps, flat = whitened(surprise), (whitened(every[:, count:size]) ** 2).sum(1) > 0.5
    shock = rng.standard_normal(count)
    missed = steps + whitened(loads @ shock + rng.standard_normal(len(loads)))
    drawn = shock - loads.T @ linalg.solve_triangular(root.T, missed)
    return np.where(flat, np.nan, steps), drawn
