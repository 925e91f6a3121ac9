"""From ordered counts to conditional binomials, and back to proportions.

Each function takes NumPy or JAX arrays, with the classes on the last axis, and returns the same.
"""

from typing import Any

from jaxtyping import ArrayLike, Float

from jaxcc.runtime.arrays import namespace

Classes = Float[ArrayLike, "*batch classes"]
Steps = Float[ArrayLike, "*batch classes-1"]


def _library(values: Any) -> tuple[Any, Any]:
    xp = namespace(values)
    return xp, xp.asarray(values)


def _edge(xp: Any, values: Any, before: int, fill: float) -> Any:
    """Add one class, at the start if `before` is 1 and at the end if it is 0."""
    widths = [(0, 0)] * (values.ndim - 1) + [(before, 1 - before)]
    return xp.pad(values, widths, constant_values=fill)


def conditional_binomials(counts: Classes) -> tuple[Any, Any]:
    """Turn counts in ordered classes into the successes and trials of continuation ratios.

    The last class is left out, since all the fish that reach it are in it.

    Args:
        counts: the fish in each class, with the classes on the last axis.

    Returns:
        Two arrays, of the fish in each class and of those in it or above.
    """
    xp, n = _library(counts)
    return n[..., :-1], xp.cumsum(n[..., ::-1], axis=-1)[..., :0:-1]


def unconditional_proportions(conditional: Steps) -> Any:
    """Turn the probabilities of a class, given that class or above, into proportions.

    Args:
        conditional: those probabilities for every class but the last, on the last axis.

    Returns:
        The proportion in every class, including the last.
    """
    xp, pi = _library(conditional)
    return _edge(xp, pi, 0, 1) * _edge(xp, xp.cumprod(1 - pi, axis=-1), 1, 1)


def log_proportions(logits: Steps) -> Any:
    """Turn continuation-ratio logits into log proportions, which keep their digits in the tails."""
    xp, eta = _library(logits)
    reached = -xp.cumsum(xp.logaddexp(0, eta), axis=-1)
    return _edge(xp, -xp.logaddexp(0, -eta), 0, 0) + _edge(xp, reached, 1, 0)
