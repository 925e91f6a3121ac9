"""Where a catch curve's searches begin. The data may be NumPy's arrays or JAX's."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.catchcurve.layout import Layout
from jaxcc.inference.starts import spread
from jaxcc.runtime.arrays import namespace


def crude_mortality(at_age: Float[Any, "*samples ages"]) -> Float[Any, "*samples"]:
    """Return the geometric estimate of Z from the mean age, with the plus group censored."""
    xp = namespace(at_age)
    ages = np.broadcast_to(np.arange(at_age.shape[-1], dtype=at_age.dtype), at_age.shape)
    # A matrix product would round differently in batches of different sizes.
    lived = xp.maximum((at_age * ages).sum(-1), 0.01)
    return xp.log1p(xp.maximum(at_age[..., :-1].sum(-1), 0.01) / lived)


@functools.lru_cache(maxsize=32)
def _pattern(layout: Layout, count: int) -> Float[np.ndarray, "count p"]:
    """Return starts with Z as a multiple of its crude value, and ages as shares of their range."""
    starts = spread(count, sum(layout.sizes))
    unit, start = layout.split(starts.T.copy()), layout.split(starts.T)

    def between(share: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.asarray(low * (high / low) ** share)

    start.Z[:] = between(unit.Z, 0.5, 2.5)
    start.selectivity[:1] = between(unit.selectivity[:1], 0.11, 1.05) - 0.1
    # These reach past each bound, since modes lie there.
    start.selectivity[1:] = between(unit.selectivity[1:], 1.5, 33)
    start.rho[:] = between(unit.rho, 0.1, 20)
    start.tau[:] = between(unit.tau, 0.25, 6)
    if layout.anomalies:
        # Tall, wide anomalies can stand in for mortality: a mode that needs its own starts.
        wide = np.s_[..., 5::6]
        start.Z[wide] /= 8
        start.rho[wide] = between(unit.rho[wide], 3, 25)
        start.tau[wide] = between(unit.tau[wide], 2.5, 7)
    start.dispersion[:] = 0.5 if layout.likelihood == "logistic-normal" else 60
    return starts


def starting_points(
    layout: Layout, crude: Float[Any, " samples"], lower: Any, upper: Any, count: int
) -> Float[Any, "samples count p"]:
    """Spread starts over the plausible range of each parameter, with Z near a crude estimate."""
    xp, pattern = namespace(crude, lower), _pattern(layout, count)
    index = np.arange(pattern.shape[1])[None]
    is_age = np.zeros(index.shape, bool)
    layout.split(is_age[0]).anomaly_ages[:] = True
    factor = xp.where(index == 0, crude[:, None], xp.where(is_age, upper - lower, 1))
    return xp.where(is_age, lower, 0)[:, None] + factor[:, None] * pattern[None]
