"""The simulations behind the diagnostics, in NumPy.

Every data set of an assessment has a shape of its own. Compiling the kernels' simulators for each
would cost far more than the few thousand draws that a diagnostic needs.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from jaxcc.runtime.keys import replicate_ids
from jaxcc.weighting.catalogue import COUNTS, FORMS
from jaxcc.weighting.error_model import ErrorModel

Draws = Float[np.ndarray, "some years bins"]
_BLOCK_CELLS = 2**19


def robust_variance(law: ErrorModel) -> Float[np.ndarray, "years bins"]:
    """Return the variance of the robust normal's core."""
    data = law.data
    size = np.minimum(data.n, FORMS["robust-normal"].kernel.LARGEST_SIZE)[:, None]
    spread = data.expected * (1 - data.expected)
    return np.asarray((spread + 0.1 / data.mask.sum(1, keepdims=True)) / size)


def _closed(logs: Draws, mask: np.ndarray) -> Draws:
    logs = np.where(mask, logs, -np.inf)
    values = np.exp(logs - logs.max(-1, keepdims=True))
    return np.asarray(values / values.sum(-1, keepdims=True))


def _before_sampling(law: ErrorModel, rng: np.random.Generator) -> Callable[[int], Draws]:
    """Return a function that draws the proportions from which any fish are then counted."""
    name, p, mask = law.likelihood, law.data.expected, law.data.mask
    logs = np.log(np.where(mask, np.maximum(p, 1e-300), 1))

    def normal(count: int) -> Draws:
        return rng.standard_normal((count, *p.shape))

    if FORMS[name].correlation is not None:
        pairs = mask[:, :, None] & mask[:, None]
        upper = np.linalg.cholesky(np.where(pairs, law.covariance, np.eye(p.shape[1]))).mT
        return lambda k: _closed(logs + (normal(k).swapaxes(0, 1) @ upper).swapaxes(0, 1), mask)
    scale = law.dispersion[:, None]
    shapes = np.maximum(scale * p, 1e-300)

    def dirichlet(count: int) -> Draws:  # in logarithms, since small shapes underflow
        size = (count, *p.shape)
        gamma = np.log(rng.standard_gamma(shapes + 1, size))
        return _closed(gamma - rng.standard_exponential(size) / shapes, mask)

    ways: dict[str, Callable[[int], Draws]] = {
        "multinomial": lambda k: np.broadcast_to(p, (k, *p.shape)),
        "LN-multinomial": lambda k: _closed(logs + scale * normal(k), mask),
        "lognormal": lambda k: p * np.exp(scale * normal(k)),
        "robust-normal": lambda k: mask * (p + np.sqrt(robust_variance(law)) * normal(k)),
    }
    return dirichlet if name == "dirichlet" or name.startswith("DM") else ways[name]


def draws(law: ErrorModel, count: int, seed: int) -> Iterator[Draws]:
    """Yield `count` data sets drawn from a likelihood, in blocks that fit in the cache."""
    data = law.data
    stream = f"{data.name}:{law.likelihood}"
    rng = np.random.default_rng(replicate_ids(seed, stream, np.zeros(1))[0])
    shares, block = _before_sampling(law, rng), max(_BLOCK_CELLS // data.mask.size, 1)
    fish = np.maximum(np.rint(data.n), 1).astype(np.int64)
    for first in range(0, count, block):
        drawn = shares(min(block, count - first))
        counted = FORMS[law.likelihood].scale == COUNTS
        yield rng.multinomial(fish, drawn) / fish[:, None] if counted else drawn
