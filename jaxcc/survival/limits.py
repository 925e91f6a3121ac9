"""Equal-tailed posterior limits from the quadrature's nodes, on the host."""

import numpy as np
from jaxtyping import Float
from scipy import interpolate, optimize, special

Nodes = Float[np.ndarray, "rows columns"]
Pair = Float[np.ndarray, " 2"]


def refine(values: Nodes, log_weight: Nodes, times: int, axis: int) -> tuple[Nodes, Nodes]:
    """Fill in one axis of the nodes by splines. Returns the new values and their weights."""
    size = values.shape[axis]
    fine = np.linspace(0, size - 1, (size - 1) * times + 1)
    # Far out the log weight plunges, and a spline through it would ring.
    points, depth = (
        interpolate.make_interp_spline(np.arange(size), y, k=5, axis=axis)(fine)
        for y in (values, np.log1p(-log_weight / 50))
    )
    return points, special.softmax(-50 * np.expm1(depth))


def node_quantiles(values: Nodes, log_weight: Nodes, tails: Pair, axis: int) -> Pair:
    """Return quantiles of a smooth function of the nodes, which changes along `axis`."""
    points, weight = (array.ravel() for array in refine(values, log_weight, 200, axis))
    order = points.argsort()
    return np.asarray(np.interp(tails, weight[order].cumsum() - weight[order] / 2, points[order]))


def mixture_logit_quantile(
    tail: float,
    a: Float[np.ndarray, "years nodes"],
    b: Float[np.ndarray, "years nodes"],
    weight: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, " years"]:
    """Return the logit of a lower quantile of each year's mixture of Beta distributions."""

    def excess(x: float, year: int) -> float:
        u = np.sinh(x)
        near, far = (b[year], a[year]) if u > 0 else (a[year], b[year])
        if abs(u) < 500:
            area = special.betainc(near, far, special.expit(-abs(u)))
        else:  # the logistic would underflow, and the first term of the series is exact
            area = np.exp(-near * abs(u) - np.log(near) - special.betaln(near, far))
        return float((1 - area if u > 0 else area) @ weight - tail)

    # Cantelli's inequality brackets the quantile.
    centre = special.digamma(a) - special.digamma(b)
    mean = centre @ weight
    variance = special.polygamma(1, a) + special.polygamma(1, b) + (centre - mean[:, None]) ** 2
    sd = np.sqrt(variance @ weight)
    ends = np.arcsinh([mean - sd / np.sqrt(tail), mean + sd]).T
    return np.sinh([optimize.brentq(excess, *ends[j], args=(j,)) for j in range(len(a))])


def mixture_mortality_limits(
    a: Float[np.ndarray, "years nodes"],
    b: Float[np.ndarray, "years nodes"],
    weight: Float[np.ndarray, " nodes"],
    level: float,
) -> Float[np.ndarray, "2 years"]:
    """Return each year's limits of Z, where S is a mixture of Beta(a, b)."""
    tail = (1 - level) / 2
    low, high = (mixture_logit_quantile(tail, *shapes, weight) for shapes in ((b, a), (a, b)))
    return np.asarray(np.logaddexp(0, [low, -high]))
