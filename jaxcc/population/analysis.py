"""What every analysis of a fitted stock is made from: functions over its draws, and a table."""

import abc
import dataclasses
import re
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.errors import DataError, confidence_level, unknown, whole_number
from jaxcc.inference.results.fit import printed
from jaxcc.inference.results.result import Result
from jaxcc.io.contents import Blocks, Plot, Titled, View, rounded
from jaxcc.population.contract import (
    YEARLY,
    FittedStock,
)
from jaxcc.runtime.keys import replicate_ids
from jaxcc.runtime.programs import TRACING
from jaxcc.runtime.settings import current
from jaxcc.runtime.tiling import map_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_THREE_PLACES = re.compile(
    r"(F|fbar|selectivity|chance|last|worst)(_\w+)?|\w+_change|p_\w+|rho|spr|risk\w*|nll|bias|coverage"
    r"|mean|sd"
)


def require_float64() -> None:
    """Refuse to work in float32."""
    if current().precision != "float64":
        raise DataError("Population models need float64: rare classes underflow in float32.")


@dataclasses.dataclass(frozen=True)
class _ForModel:
    """A function with its first two arguments, which choose the compiled program."""

    function: Callable[..., Any]
    model: Hashable
    choice: Any

    def __call__(self, shared: Any, row: Any) -> Any:
        with TRACING:
            return self.function(self.model, self.choice, shared, row)


def map_draws(
    function: Callable[..., Any], model: Hashable, choice: Any, shared: Any, rows: Any
) -> Any:
    """Apply `function(model, choice, shared, row)` to rows, in one program for any number."""
    require_float64()
    return map_rows(_ForModel(function, model, choice), shared, rows, width=1, tiles=16)


def map_few(
    function: Callable[..., Any], model: Hashable, choice: Any, shared: Any, rows: Any
) -> Any:
    """Do the same for a few rows whose program and results are large."""
    require_float64()
    one = _ForModel(function, model, choice)
    return map_rows(one, shared, rows, width=1, tiles=1, large=True)


def rows_of(fit: FittedStock, draws: int, seed: int, stream: str) -> tuple[Any, np.ndarray]:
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


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Result, abc.ABC):
    """A table made from a fitted stock. `result["rho"]` gives one of its columns.

    Attributes:
        fit: the fit that it is about.
        title: what the table holds.
        notes: what was assumed.
        seed: the random seed, if anything was drawn.
    """

    fit: FittedStock
    title: str
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    seed: int | None = None
    version: str = __version__

    def to_frame(self) -> pd.DataFrame:
        """Return the table. A row's `message` says what is wrong with it, if anything is."""
        return self.table.copy()

    def __getitem__(self, name: str) -> "pd.Series[Any]":
        if name not in self.table:
            raise unknown("column", name, self.table.columns)
        return self.table[name]

    def brief(self) -> pd.DataFrame:
        """Return the table's main rows and columns, for reading."""
        return self.table.drop(columns="message", errors="ignore")

    def _messages(self) -> Any:
        return self.table.get("message", ())

    def remarks(self) -> list[str]:
        """Return the rows' messages, the notes and the seed."""
        seed = [] if self.seed is None else [f"Seed {self.seed}."]
        return [*filter(None, dict.fromkeys(self._messages())), *self.notes, *seed]

    def _view(self) -> View:
        return self._shown(self.to_frame(), self.title, self.brief())

    def _shown(self, rows: pd.DataFrame, title: str, brief: pd.DataFrame) -> View:
        lines: Blocks = [self.fit.message, titled(title, brief), *self.remarks()]
        return View(rows, lambda: [*filter(None, lines)], [Plot.of(self.plot)])

    def __repr__(self) -> str:
        parts = (self.fit.message, printed(self.title, self.brief()), *self.remarks())
        return "\n".join(filter(None, parts))

    @abc.abstractmethod
    def plot(self) -> "Figure":
        """Draw the table.

        Returns:
            A Matplotlib figure.
        """


def titled(title: str, frame: pd.DataFrame, announced: bool = True) -> Titled:
    """Lay out a stock's table, with its rates, shares and changes to three decimal places."""
    exact = [] if "parameter" in frame else [x for x in frame if _THREE_PLACES.fullmatch(str(x))]
    return Titled(title, frame, exact, announced)  # type: ignore[arg-type]


def years_view(fit: FittedStock, frame: pd.DataFrame, level: float, plots: list[Plot]) -> View:
    """Return the view of a stock's years, which may go on to some that are `projected`."""
    names = ("ssb", "fbar", "recruits", "catch")[: 3 + ("projected" in frame)]
    columns = [f"{name}{end}" for name in names for end in ("", "_lower", "_upper")]
    table = frame[["year", *columns, *(["projected"] if "projected" in frame else [])]]
    large = [name for name in columns if table[name].min() >= 100]
    table = table.assign(**{name: rounded(table[name]) for name in large})
    labels = fit._labels
    units = f"{labels.biomass} and {labels.numbers}" if labels.biomass else "the files' units"
    title = (
        f"{'Posterior medians' if fit._sampled else 'Estimates'} and {level * 100:g}% "
        f"intervals, in {units}\n{labels.title('fbar')}. {labels.title('recruits')}."
    )
    blocks: Blocks = [fit.message] * bool(fit.message)
    return View(frame, lambda: [*blocks, Titled(title, table, columns[3:6])], plots)


def amounts(name: str, given: Any) -> Float[np.ndarray, " count"]:
    """Return one number or a list of them as an array, or say why they cannot be used."""
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size:
        raise DataError(f"{name} must be one number, or a list of numbers, not {given!r}.")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise DataError(f"{name} must be 0 or more, not {values[bad][0]:g}.")
    return values
