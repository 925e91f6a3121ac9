"""Student's quantile, on the host."""

import numpy as np
from jaxtyping import Float

from jaxcc.errors import confidence_level
from jaxcc.runtime.arrays import special_functions


def student(df: Float[np.ndarray, " rows"], level: float) -> Float[np.ndarray, " rows"]:
    """Return the multiple of a standard error that an interval needs. `df` may be infinite."""
    special, (each, index) = special_functions(), np.unique(df, return_inverse=True)
    top = (1 + confidence_level(level)) / 2
    return np.where(np.isinf(each), special.ndtri(top), special.stdtrit(each, top))[index]
