"""Residuals of compositions, and the simulations that judge them, on the host.

Each function takes arrays of years by bins, and gives NaN in masked bins. One-step-ahead residuals
compare each bin with its distribution given the bins before it, so under the model they are
independent and standard normal. A year's last bin has none, since the others fix it.

Every data set of an assessment has a shape of its own. Compiling the kernels' simulators for each
would cost far more than the few thousand draws that a diagnostic needs.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, special, stats

from jaxcc.errors import DataError
from jaxcc.runtime.keys import replicate_ids
from jaxcc.weighting.distribution import SetDistribution
from jaxcc.weighting.options import COUNTS, FORMS

Table = Float[np.ndarray, "years bins"]
Mask = Bool[np.ndarray, "years bins"]
ByYear = Float[np.ndarray, " years"]
Covariances = Float[np.ndarray, "years bins bins"]
MAX_COUNT_CELLS = 1e8
_SMALLEST_TAIL = 1e-300  # so no residual passes 37.05
Draws = Float[np.ndarray, "some years bins"]
_BLOCK_CELLS = 2**19


def before_last(mask: Mask) -> Mask:
    """Tell which bins have a later bin in their year."""
    return mask & (_later(mask) > 0)


def _later(values: np.ndarray) -> np.ndarray:
    """Sum the bins after each, from the end, so that a small tail keeps its digits."""
    return np.c_[values[:, :0:-1].cumsum(1)[:, ::-1], np.zeros(len(values), int)]


def _scores(cells: Mask, below: np.ndarray, above: np.ndarray) -> Table:
    """Turn tail probabilities into normal scores, from whichever tail is smaller."""
    size = special.ndtri(np.clip(np.minimum(below, above), _SMALLEST_TAIL, 0.5))
    scores = np.full(cells.shape, np.nan)
    scores[cells] = np.where(below < above, size, -size)
    return scores


def pearson(observed: Table, mean: Table, variance: Table, mask: Mask) -> Table:
    """Return the differences from the mean, in standard deviations."""
    sd = np.sqrt(np.maximum(variance, _SMALLEST_TAIL))
    return np.where(mask, (observed - mean) / sd, np.nan)


def whole_counts(observed: Table, n: ByYear) -> Table:
    """Share round(n) fish, and at least one, among the bins by largest remainders."""
    size = np.maximum(np.rint(n), 1)[:, None]
    counts = np.floor(observed * size)
    rank = np.argsort(np.argsort(counts - observed * size, 1, stable=True), 1)
    return np.asarray(counts + (rank < size - counts.sum(1, keepdims=True)))


def count_steps(
    counts: Table, expected: Table, concentration: ByYear | None, mask: Mask, uniform: Table
) -> Table:
    """Return one-step-ahead residuals of the multinomial, or else the Dirichlet-multinomial.

    Counts are discrete, so `uniform` places each at random within its step of the distribution.
    """
    cells = before_last(mask)
    k, left = counts[cells], (counts + _later(counts))[cells]
    here, rest = (np.maximum(part, 1e-100) for part in (expected, _later(expected)))
    if concentration is None:
        share = (here / (here + rest))[cells]
        distribution = stats.binom(left, share)
        above = distribution.sf(k)
    else:
        if left.sum() > MAX_COUNT_CELLS:
            raise DataError(
                f"Sample sizes up to {left.max():,.0f} are too large for these residuals: give the "
                "assessment's input sample sizes, or use the Dirichlet."
            )
        a, b = ((part * concentration[:, None])[cells] for part in (here, rest))
        distribution, above = (
            stats.betabinom(left, a, b),
            stats.betabinom(left, b, a).cdf(left - k - 1),
        )
    step, u = distribution.pmf(k), uniform[cells]
    return _scores(cells, distribution.cdf(k - 1) + u * step, above + (1 - u) * step)


def dirichlet_steps(observed: Table, expected: Table, concentration: ByYear, mask: Mask) -> Table:
    """Return one-step-ahead residuals of the Dirichlet, whose conditionals are beta."""
    cells = before_last(mask)
    a, b = ((part * concentration[:, None])[cells] for part in (expected, _later(expected)))
    here, rest = observed[cells], _later(observed)[cells]
    x, y = here / (here + rest), rest / (here + rest)
    # Whichever share is the smaller holds its digits.
    below = np.where(x < y, special.betainc(a, b, x), special.betaincc(b, a, y))
    return _scores(
        cells, below, np.where(x < y, special.betaincc(a, b, x), special.betainc(b, a, y))
    )


def logistic_normal(
    observed: Table, expected: Table, covariance: Covariances, mask: Mask
) -> dict[str, Table]:
    """Return the residuals `centred` (Francis's A15), `last_bin` (A14) and `osa`.

    The last two are of log ratios to the year's last bin, and `osa` takes those in turn.
    """
    found = {name: np.full(mask.shape, np.nan) for name in ("centred", "last_bin", "osa")}
    for year, kept in enumerate(mask):
        bins = np.flatnonzero(kept)
        r = np.log(observed[year, bins]) - np.log(expected[year, bins])
        c = covariance[year][np.ix_(bins, bins)]
        # The diagonal of G C G. The paper's A7 gives it only if F ends in a column of -1.
        found["centred"][year, bins] = (r - r.mean()) / np.sqrt(
            c.diagonal() - 2 * c.mean(0) + c.mean()
        )
        w, v = r[:-1] - r[-1], c[:-1, :-1] - c[:-1, -1:] - c[-1:, :-1] + c[-1, -1]
        found["last_bin"][year, bins[:-1]] = w / np.sqrt(v.diagonal())
        found["osa"][year, bins[:-1]] = linalg.solve_triangular(
            np.linalg.cholesky(v), w, lower=True
        )
    return found


def robust_variance(distribution: SetDistribution) -> Float[np.ndarray, "years bins"]:
    """Return the variance of the robust normal's core."""
    data = distribution.data
    size = np.minimum(data.n, FORMS["robust-normal"].kernel.LARGEST_SIZE)[:, None]
    spread = data.expected * (1 - data.expected)
    return np.asarray((spread + 0.1 / data.mask.sum(1, keepdims=True)) / size)


def _closed(logs: Draws, mask: np.ndarray) -> Draws:
    logs = np.where(mask, logs, -np.inf)
    values = np.exp(logs - logs.max(-1, keepdims=True))
    return np.asarray(values / values.sum(-1, keepdims=True))


def _before_sampling(
    distribution: SetDistribution, rng: np.random.Generator
) -> Callable[[int], Draws]:
    """Return a function that draws the proportions from which any fish are then counted."""
    name, p, mask = distribution.likelihood, distribution.data.expected, distribution.data.mask
    logs = np.log(np.where(mask, np.maximum(p, 1e-300), 1))

    def normal(count: int) -> Draws:
        return rng.standard_normal((count, *p.shape))

    if FORMS[name].correlation is not None:
        pairs = mask[:, :, None] & mask[:, None]
        upper = np.linalg.cholesky(np.where(pairs, distribution.covariance, np.eye(p.shape[1]))).mT
        return lambda k: _closed(logs + (normal(k).swapaxes(0, 1) @ upper).swapaxes(0, 1), mask)
    scale = distribution.dispersion[:, None]
    shapes = np.maximum(scale * p, 1e-300)

    def dirichlet(count: int) -> Draws:  # in logarithms, since small shapes underflow
        size = (count, *p.shape)
        gamma = np.log(rng.standard_gamma(shapes + 1, size))
        return _closed(gamma - rng.standard_exponential(size) / shapes, mask)

    ways: dict[str, Callable[[int], Draws]] = {
        "multinomial": lambda k: np.broadcast_to(p, (k, *p.shape)),
        "LN-multinomial": lambda k: _closed(logs + scale * normal(k), mask),
        "lognormal": lambda k: p * np.exp(scale * normal(k)),
        "robust-normal": lambda k: mask * (p + np.sqrt(robust_variance(distribution)) * normal(k)),
    }
    return dirichlet if name == "dirichlet" or name.startswith("DM") else ways[name]


def draws(distribution: SetDistribution, count: int, seed: int) -> Iterator[Draws]:
    """Yield `count` data sets drawn from a likelihood, in blocks that fit in the cache."""
    data = distribution.data
    stream = f"{data.name}:{distribution.likelihood}"
    rng = np.random.default_rng(replicate_ids(seed, stream, np.zeros(1))[0])
    shares, block = _before_sampling(distribution, rng), max(_BLOCK_CELLS // data.mask.size, 1)
    fish = np.maximum(np.rint(data.n), 1).astype(np.int64)
    for first in range(0, count, block):
        drawn = shares(min(block, count - first))
        counted = FORMS[distribution.likelihood].scale == COUNTS
        yield rng.multinomial(fish, drawn) / fish[:, None] if counted else drawn
