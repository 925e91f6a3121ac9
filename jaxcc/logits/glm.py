"""The binomial GLM by itself, for any table of successes and trials."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float
from scipy import special

from jaxcc.data.cleaning import blank_codes
from jaxcc.errors import DataError, warn
from jaxcc.inference.status import Status, labels
from jaxcc.logits import deviance
from jaxcc.logits.formula import parse
from jaxcc.logits.regression import Binomials, Options, Regression
from jaxcc.logits.table import (
    Source,
    drop_incomplete,
    group,
    open_table,
    read_counts,
    read_covariates,
    rows_to_predict,
)
from jaxcc.logits.variance import multiplier

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BinomialFit(Regression):
    """A fitted `BinomialGLM`, with the attributes of `Regression`."""

    read_notes: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """How the table was read, and what was dropped or assumed."""
        return (*self.read_notes, *super().notes)

    def __repr__(self) -> str:
        title = (
            f"Binomial GLM {self.formula!r}: {self.status}, deviance {self.deviance:.6g} on "
            f"{self.residual_df} df, dispersion {self.dispersion:.4g}"
        )
        table = self.to_frame().to_string(index=False, max_rows=60)
        return "\n".join(filter(None, [title, table, self.message, *self.notes]))

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficients."""
        return self.coefficients()

    def predict(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return probabilities with their limits, by default at the data's distinct covariates."""
        frame = self.data.frame if at is None else rows_to_predict(at)
        columns = self.design.at(frame)
        matrix, known = columns @ self.basis.to_columns, self.estimable(columns)
        logits = np.where(known, matrix @ self.estimate, np.nan)
        reach = multiplier(level, self.scale_df) * np.linalg.norm(matrix @ self.root, axis=1)
        reach = np.where(self.code <= Status.SINGULAR, reach, np.nan)
        return frame.assign(
            probability=special.expit(logits),
            lower=special.expit(logits - reach),
            upper=special.expit(logits + reach),
            estimable=known,
        )

    def anova(self) -> pd.DataFrame:
        """Return the sequential analysis of deviance."""
        return deviance.anova(self)

    def compare(self, formula: str) -> pd.DataFrame:
        """Test this model against a nested formula."""
        return deviance.compare(self, parse(formula))

    def fit_many(
        self,
        successes: Float[ArrayLike, "batch observations"],
        trials: Float[ArrayLike, "#batch observations"] | None = None,
    ) -> pd.DataFrame:
        """Fit other responses to the same rows in one batch. Returns a row for each."""
        y = np.atleast_2d(np.asarray(successes, float))
        n = np.atleast_2d(np.asarray(self.data.trials if trials is None else trials, float))
        if y.shape[1:] != (self.rows,) or n.shape not in (y.shape, (1, self.rows)) or not len(y):
            raise DataError(f"Give each response a value for each of the {self.rows} rows fitted.")
        sums = np.zeros((2, len(y), len(self.trials)))
        # A sum could hide an impossible count.
        for total, part in zip(sums, (np.where((y >= 0) & (y <= n), y, np.nan), n), strict=True):
            np.add.at(total.T, self.data.row, part.T)
        result = self.refit(sums[0], sums[1])
        values = result.coefficients @ self.basis.to_columns.T
        frame = pd.DataFrame(values, columns=self.design.columns).loc[:, self.basis.kept]
        return frame.assign(status=labels(result.codes))

    def plot(self) -> "Figure":
        """Draw the observed shares against the fitted probabilities."""
        from jaxcc.logits.plots import plot_calibration

        live = self.trials > 0
        observed = self.successes[live] / self.trials[live]
        return plot_calibration(special.expit(self.logits[live]), observed)


@dataclasses.dataclass(frozen=True)
class BinomialGLM:
    """A logistic regression with Pearson's dispersion. The options are those of `LengthModel`."""

    formula: str
    penalty: str | None = None
    dispersion: str | float = "auto"

    def __post_init__(self) -> None:
        parse(self.formula)
        Options(self.penalty, self.dispersion)

    def fit(
        self,
        data: Source,
        successes: str = "successes",
        trials: str | None = "trials",
        *,
        where: Mapping[str, Any] | None = None,
        max_iterations: int = 200,
        missing_codes: Any = None,
        **text: Any,
    ) -> BinomialFit:
        """Fit a file or table, given two columns' names. With no `trials`, each row is one.

        The options for files, such as `sheet` and `decimal`, are as in `jaxcc.read`.
        """
        table, formula = open_table(data, **text), parse(self.formula)
        table.select({} if where is None else where)
        blank_codes(table, missing_codes, [], used := [*map(table.column, formula.variables)])
        drop_incomplete(table, used)
        y = read_counts(table, [table.column(successes)])[:, 0]
        n = read_counts(table, [] if trials is None else [table.column(trials)])[:, 0]
        if (y > n).any():
            place = table.place(int((y > n).argmax()))
            raise DataError(f"{place}: there are more successes than trials. Correct the row.")
        if not (live := n > 0).any():
            raise DataError(f"{table.source} has no trials: check the column {trials!r}.")
        if not live.all():
            table.notes.append(f"{(~live).sum():,} rows have no trials and were left out.")
        row, frame = group(read_covariates(table, formula.variables)[live])
        fit = BinomialFit(
            Binomials(frame, row, y[live], n[live], None),
            formula,
            Options(self.penalty, self.dispersion, max_iterations),
        )
        fit.read_notes = tuple(table.notes)
        if fit.message:
            warn(fit.message)
        return fit
