"""The scale on which a bounded quantity is taken to be normal: its log, its logit, or itself."""

from typing import Any, NamedTuple

import numpy as np

from jaxcc.errors import normal_quantile
from jaxcc.runtime.arrays import namespace


class Link(NamedTuple):
    """The link of a quantity with these bounds. Its arrays may be NumPy's or JAX's."""

    lower: float = 0.0
    upper: float = np.inf

    def of(self, value: Any) -> Any:
        """Return a value on the link's scale."""
        xp = namespace(value)
        gaps = [(1, value - self.lower)] * (self.lower > -np.inf)
        gaps += [(-1, self.upper - value)] * (self.upper < np.inf)
        tiny = xp.finfo(value.dtype).tiny
        return sum(sign * xp.log(xp.maximum(gap, tiny)) for sign, gap in gaps) if gaps else value

    def back(self, x: Any) -> Any:
        """Invert `of`."""
        xp = namespace(x)
        if self.lower > -np.inf and self.upper < np.inf:
            return self.lower + (self.upper - self.lower) * (1 + xp.tanh(x / 2)) / 2
        if self.lower > -np.inf:
            return self.lower + xp.exp(xp.minimum(x, 700))
        return self.upper - xp.exp(xp.minimum(-x, 700)) if self.upper < np.inf else x

    def slope(self, value: Any) -> Any:
        """Return the derivative of `back` at a value."""
        below, above = value - self.lower, self.upper - value
        if self.lower > -np.inf and self.upper < np.inf:
            return below * above / (self.upper - self.lower)
        return below if self.lower > -np.inf else above if self.upper < np.inf else 1 + 0 * value

    def spread(self, value: Any, se: Any) -> Any:
        """Return a standard error on the link's scale."""
        slope = self.slope(value)
        return se / namespace(slope).where(slope > 0, slope, 1)

    def limits(self, value: Any, se: Any, level: float) -> tuple[Any, Any]:
        """Return the ends of an interval that is symmetric on the link's scale."""
        reach = normal_quantile(level) * self.spread(value, se)
        ends = (self.back(self.of(value) + sign * reach) for sign in (-1, 1))
        return tuple(namespace(end).where(se == 0, value, end) for end in ends)  # type: ignore[return-value]
