"""What every analysis of a fitted stock returns: a table, its assumptions and a plot."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcc._version import __version__
from jaxcc.errors import unknown
from jaxcc.inference.fit import printed
from jaxcc.inference.reportable import Reportable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.results import StockFit


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Reportable, abc.ABC):
    """A table made from a fitted stock. `result["rho"]` gives one of its columns.

    Attributes:
        fit: the fit that it is about.
        title: what the table holds.
        notes: what was assumed.
        seed: the random seed, if anything was drawn.
    """

    fit: "StockFit"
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

    def __repr__(self) -> str:
        parts = (self.fit.message, printed(self.title, self.brief()), *self.remarks())
        return "\n".join(filter(None, parts))

    @abc.abstractmethod
    def plot(self) -> "Figure":
        """Draw the table.

        Returns:
            A Matplotlib figure.
        """
