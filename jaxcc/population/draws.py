"""Functions of a population model over many draws of its unknowns, and their summaries."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxcc.errors import DataError, confidence_level, whole_number
from jaxcc.population.labels import YEARLY
from jaxcc.runtime.keys import replicate_ids
from jaxcc.runtime.programs import TRACING
from jaxcc.runtime.settings import current
from jaxcc.runtime.tiling import map_rows

if TYPE_CHECKING:
    from jaxcc.population.results import StockFit


def require_float64() -> None:
    """Refuse to work in float32."""
    if current().precision != "float64":
        raise DataError("Population models need float64: rare classes underflow in float32.")


@dataclasses.dataclass(frozen=True)
class _ForModel:
    """A function with its first two arguments, which choose the compiled program."""

    function: Callable[..., Any]
    model: Any
    choice: Any

    def __call__(self, shared: Any, row: Any) -> Any:
        with TRACING:
            return self.function(self.model, self.choice, shared, row)


def map_draws(function: Callable[..., Any], model: Any, choice: Any, shared: Any, rows: Any) -> Any:
    """Apply `function(model, choice, shared, row)` to rows, in one program for any number."""
    require_float64()
    return map_rows(_ForModel(function, model, choice), shared, rows, width=1, tiles=16)


def map_few(function: Callable[..., Any], model: Any, choice: Any, shared: Any, rows: Any) -> Any:
    """Do the same for a few rows whose program and results are large."""
    require_float64()
    one = _ForModel(function, model, choice)
    return map_rows(one, shared, rows, width=1, tiles=1, large=True)


def rows_of(fit: "StockFit", draws: int, seed: int, stream: str) -> tuple[Any, np.ndarray]:
    """Return at most `draws` of a fit's draws, and a random identity for each."""
    unknowns = fit._draws(whole_number("draws", draws, 2, 100_000), seed)
    return unknowns, replicate_ids(seed, stream, np.arange(len(jax.tree.leaves(unknowns)[0])))


def quantiles(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the median of some draws, and their equal-tailed limits."""
    tail = (1 - confidence_level(level)) / 2
    return np.asarray(np.quantile(draws, [0.5, tail, 1 - tail], axis=0))


def with_ends(name: str, found: Any) -> dict[str, Any]:
    """Name a value and its two limits as columns."""
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), found, strict=True))


def yearly_frame(years: Any, yearly: Mapping[str, np.ndarray], level: float) -> pd.DataFrame:
    """Summarise draws by year as medians with equal-tailed limits."""
    columns = {"year": np.asarray(years)}
    for name in YEARLY:
        columns |= with_ends(name, quantiles(yearly[name], level))
    return pd.DataFrame(columns)
