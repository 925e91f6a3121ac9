"""How a fit ended, and what to do about it."""

import enum
from typing import Any

import numpy as np

from jaxcc.messages import worded


class Status(enum.IntEnum):
    """The outcome of one fit. Results show its name in lower case.

    The first three mean that the fit reached a maximum, so that its estimates can be used.

    Attributes:
        CONVERGED: the fit reached a maximum inside the bounds.
        AT_BOUND: a parameter lies on a bound, and so has no standard error.
        SINGULAR: the data do not determine some parameter, so its value is arbitrary.
        MAX_ITERATIONS: the search ran out of steps before it converged.
        STALLED: no step improved the fit, although its gradient is not zero.
        NON_FINITE: the likelihood or its derivatives were not finite at any start.
        INVALID_DATA: the data cannot be fitted, and the row's message says why.
        NOT_CONVERGED: a sampler or an estimator did not converge.
        NO_MODE: no mode of the latent states was found, so Laplace's approximation fails.
    """

    CONVERGED = 0
    AT_BOUND = 1
    SINGULAR = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    NON_FINITE = 5
    INVALID_DATA = 6
    NOT_CONVERGED = 7
    NO_MODE = 8

    @property
    def label(self) -> str:
        """The name used in tables."""
        return self.name.lower()

    @property
    def advice(self) -> str:
        """What the status means, and the remedy."""
        return worded(_ADVICE[self])


_ADVICE = {
    Status.CONVERGED: "The fit reached a maximum of the likelihood inside the bounds.",
    Status.AT_BOUND: (
        "A parameter at a bound has no standard error, and the others' treat it as known: "
        "prefer profile or bootstrap intervals, or widen the bound."
    ),
    Status.SINGULAR: (
        "A parameter that the data do not determine has an arbitrary value and no standard "
        "error: fix it, or fit a simpler model."
    ),
    Status.MAX_ITERATIONS: (
        "The search stopped before it converged: raise {max_iterations}, or fit a simpler model."
    ),
    Status.STALLED: (
        "No step improved the fit although its gradient is not zero: use more starts or float64, "
        "or narrow the bounds."
    ),
    Status.NON_FINITE: (
        "The likelihood or its derivatives were not finite at any start: check the data, the "
        "bounds and the fixed values."
    ),
    Status.INVALID_DATA: "The data cannot be fitted.",
    Status.NOT_CONVERGED: "The sampler or estimator did not converge: run it for longer.",
    Status.NO_MODE: (
        "The latent states have no mode that the search could find, so Laplace's approximation "
        "fails: look for a state that no datum or prior holds, or start nearer."
    ),
}
_LABELS = np.array([status.label for status in Status], dtype=object)


def labels(codes: np.ndarray) -> np.ndarray:
    """Turn status codes into their names."""
    return np.asarray(_LABELS[codes])


def reached_optimum(codes: Any) -> Any:
    """Tell which fits ended at a maximum, so that their estimates and likelihood can be used."""
    return codes <= int(Status.SINGULAR)


OPTIMA = tuple(status.label for status in Status if reached_optimum(status))


def tally(codes: np.ndarray) -> dict[str, int]:
    """Count the fits with each status that occurs."""
    counts = np.bincount(codes.ravel(), minlength=len(Status))
    return {status.label: int(counts[status]) for status in Status if counts[status]}
