"""The binomial GLM by itself, for any table of successes and trials."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import special

from jaxcc.data.cleaning import blank_codes
from jaxcc.data.labels import MissingCodes
from jaxcc.errors import DataError, listing, warn
from jaxcc.inference.model import Model
from jaxcc.inference.results.bootstrap import Bootstrap
from jaxcc.inference.results.fit import fields_of
from jaxcc.inference.solve.optimum import as_estimates
from jaxcc.inference.solve.parameters import Parameter
from jaxcc.inference.solve.setup import Refit, Setup
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.logits.continuation import draw_successes
from jaxcc.logits.design import Columns, columns_of
from jaxcc.logits.fit import LogitFit, anova, compare
from jaxcc.logits.formula import parse
from jaxcc.logits.likelihood import fit_counts
from jaxcc.logits.regression import Binomials, Regression, RegressionOptions, log_ways
from jaxcc.logits.table import (
    Source,
    group,
    open_table,
    read_counts,
    read_covariates,
    rows_to_predict,
)
from jaxcc.logits.variance import multiplier
from jaxcc.runtime.arrays import refuse_traced
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.sizes import Queue
from jaxcc.runtime.tiling import map_rows
from jaxcc.status import Status, labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.inference.sampling.posterior import Posterior


def _refit(options: RegressionOptions, shared: tuple[Any, ...], identity: Array) -> Solution:
    design, to_columns, trials, estimate, scale = shared
    counts = draw_successes(replicate_key(identity), trials, design @ estimate, scale)
    found = fit_counts(design, to_columns, counts, options, estimate)[0]
    return dataclasses.replace(found, covariance=scale * found.covariance)


_refitter = functools.cache(lambda options: functools.partial(_refit, options))


class _GLMSetup(Setup):
    def refitter(self, fit: Solution, starts: int, queue: Queue, **search: Any) -> Refit:
        (part,) = self.data
        to_columns = part.basis.to_columns[part.basis.kept]
        shared = (part.matrix, to_columns, part.trials, part.estimate, part.scale)
        function = _refitter(dataclasses.replace(part.options, dispersion=1.0))
        return lambda owner, ids: dataclasses.replace(
            map_rows(function, shared, ids, width=1, tiles=64), names=fit.names
        )


class BinomialFit(Regression, LogitFit):
    """A fitted `BinomialGLM`.

    Attributes:
        deviance: the residual deviance, on `residual_df` degrees of freedom.
        dispersion: Pearson's statistic over `residual_df`.
        aliased: the columns that were dropped, being combinations of earlier ones.
        separated: whether some fitted logits have no finite limit.
    """

    read_notes: tuple[str, ...] = ()
    _setup_type = _GLMSetup

    @property
    def model(self) -> "BinomialGLM":  # type: ignore[override]
        """The model that was fitted."""
        return BinomialGLM(self.formula, self.options.penalty, self.options.dispersion)

    @property
    def _parts(self) -> dict[str, Regression]:
        return {"": self}

    @property
    def _fish(self) -> np.ndarray:
        return np.array([self.data.successes, self.data.trials])

    def _state(self) -> dict[str, Any]:
        return {
            "data": fields_of(self.data), "formula": self.formula, "notes": self.read_notes,
            "options": fields_of(self.options), "regression": self._ended,
        }  # fmt: skip

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        data, options = Binomials(**state["data"]), RegressionOptions(**state["options"])
        fit = cls(data, parse(state["formula"]), options, state["regression"])
        fit.read_notes = state["notes"]
        return fit

    def bootstrap(self, replicates: int = 1000, *, seed: int | None = None) -> Bootstrap:
        """Simulate the successes, with the dispersion in use, and refit them.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default is drawn, and kept in the result.

        Returns:
            The refits. Their `summary()` has each coefficient's bias, sd and percentile interval.
        """
        return self._engine.bootstrap(replicates, seed=seed)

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
        """Return the table of `coefficients`."""
        return self.coefficients()

    def predict(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return each `probability`, with its `lower` and `upper` limits.

        `estimable` is False where aliasing or separation leaves a prediction open.

        Args:
            at: a DataFrame or dictionary of the formula's columns. The default is the data's own
                distinct rows.
            level: the level of the limits, such as 0.95 for 95%.
        """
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
        """Return the sequential analysis of deviance, laid out as in `LengthFit.anova`."""
        return anova(self)

    def compare(self, formula: str) -> pd.DataFrame:
        """Test this model against a nested one.

        Args:
            formula: the other model's formula, which may be the smaller or the larger.

        Returns:
            One row, with the difference in `df` and `deviance`, and its `F` and `p_value`.
        """
        return compare(self, parse(formula))

    def fit_many(
        self,
        successes: Float[ArrayLike, "batch observations"],
        trials: Float[ArrayLike, "#batch observations"] | None = None,
    ) -> pd.DataFrame:
        """Fit other responses to the same rows, in one batch.

        Args:
            successes: a row for each response, and a column for each row of the data fitted.
            trials: the same for the trials. The default is this fit's own.

        Returns:
            A row for each response, with its coefficients and `status`.
        """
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
        """Draw the observed shares against the fitted probabilities.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_calibration

        live = self.trials > 0
        observed = self.successes[live] / self.trials[live]
        return plot_calibration(special.expit(self.logits[live]), observed)


@dataclasses.dataclass(frozen=True)
class BinomialGLM(Model):
    """A logistic regression that allows for overdispersion, for any successes and trials.

    Args:
        formula: the logit of a success in terms of the table's columns, written as for
            `LengthModel`.
        penalty: "firth" keeps the estimates finite under separation.
        dispersion: "auto" is Pearson's estimate, guarded against stray counts and at least 1. It
            may also be "pearson", "fletcher" or a known number, as in `LengthModel`.
    """

    formula: str
    penalty: str | None = None
    dispersion: str | float = "auto"

    def __post_init__(self) -> None:
        parse(self.formula)
        RegressionOptions(self.penalty, self.dispersion)

    def _arrays(self, data: Any) -> tuple[Columns, Any, Any]:
        if not isinstance(data, Mapping | pd.DataFrame) or "successes" not in data:
            raise DataError("Give a dictionary of successes, trials and the formula's columns.")
        table: Any = data
        y, n = (
            jnp.asarray(np.asarray(c) if isinstance(c, pd.Series) else c) * 1.0
            for c in (table["successes"], table.get("trials", 1))
        )
        if y.ndim != 1 or n.shape not in (y.shape, ()):
            raise DataError(
                "successes and trials must be vectors of one length. For a batch, use jax.vmap."
            )
        return columns_of(parse(self.formula), table, len(y)), y, jnp.broadcast_to(n, y.shape)

    def table(self, data: Any = None) -> list[Parameter]:
        """Return the coefficients that the formula has for a dictionary of arrays.

        Args:
            data: a dictionary of `successes`, `trials` and the formula's columns.
        """
        return [Parameter(name) for name in self._arrays(data)[0].names]

    def _logits(self, p: Mapping[str, Any], columns: Columns) -> Array:
        if lacking := [name for name in columns.names if name not in p]:
            raise DataError(f"The parameters lack {listing(lacking)}: give a value for each.")
        return jnp.asarray(columns.matrix) @ jnp.stack([p[name] * 1.0 for name in columns.names])

    def nll(self, p: Mapping[str, Any], data: Any) -> Array:
        """Return the binomial negative log-likelihood, with no penalty or dispersion.

        Args:
            p: the parameters' values, by name.
            data: a dictionary of `successes`, `trials` and the formula's columns.
        """
        columns, y, n = self._arrays(data)
        eta = self._logits(p, columns)
        return (y * jax.nn.softplus(-eta) + (n - y) * jax.nn.softplus(eta)).sum() - log_ways(y, n)

    def draw(self, key: PRNGKeyArray, p: Mapping[str, Any], data: Any) -> dict[str, Any]:
        """Return the data with new binomial successes.

        Args:
            key: a JAX random key.
            p: the parameters' values, by name.
            data: a dictionary of `successes`, `trials` and the formula's columns.
        """
        columns, _, n = self._arrays(data)
        return {**data, "successes": draw_successes(key, n, self._logits(p, columns), 1.0)[0]}

    def estimate(self, data: Any, *, max_iterations: int = 200) -> Estimates:  # type: ignore[override]
        """Fit one table as a pure function, which works under `jit`, `vmap`, `scan` and `grad`.

        For many responses at once, put the call inside a function of the successes, and give that
        to `jax.vmap`.

        Args:
            data: a dictionary of `successes`, `trials` and the formula's columns. A factor,
                polynomial or spline needs its column as a NumPy array that JAX is not tracing.
            max_iterations: the most Newton steps.

        Returns:
            The coefficients' `values` and `se`, the `nll` and the `status`. The `dispersion` that
            the errors use is among the `details`.
        """
        columns, y, n = self._arrays(data)
        options = RegressionOptions(self.penalty, self.dispersion, max_iterations)
        solution, scale = fit_counts(columns.basis, columns.to_columns, (y, n), options)
        found = as_estimates(solution, columns.names)
        return dataclasses.replace(
            found,
            details={**found.details, "dispersion": scale},
            names=(*found.names, "dispersion"),
        )

    def sample(self, data: Source, **options: Any) -> "Posterior":  # type: ignore[override]
        """Return the `Posterior` of the coefficients. It is short for `fit(data).sample()`.

        Args:
            data: a file or table with columns headed `successes` and `trials`.
            **options: `priors`, `seed` and the keywords of `SamplerOptions`.
        """
        return self.fit(data).sample(**options)

    def fit(  # type: ignore[override]
        self,
        data: Source,
        successes: str = "successes",
        trials: str | None = "trials",
        *,
        where: Mapping[str, Any] | None = None,
        max_iterations: int = 200,
        missing_codes: MissingCodes = None,
        **text: Any,
    ) -> BinomialFit:
        """Fit the regression to a file or table.

        Args:
            data: a file, or a pandas, Polars or xarray table, with the formula's columns.
            successes: the column of successes.
            trials: the column of trials, or None if each row is one trial.
            where: keep only the rows with these values, as in `{"area": "north"}`.
            max_iterations: the most Newton steps.
            missing_codes: what the table writes for a missing value, as in [-9, 99].
            **text: the options of `jaxcc.read` for files, such as `sheet` and `decimal`.

        Returns:
            The fit, with `to_frame()`, `predict()`, `anova()` and `bootstrap()`.
        """
        refuse_traced(data, "fit", "model.estimate")
        table, formula = open_table(data, **text), parse(self.formula)
        table.select({} if where is None else where)
        blank_codes(table, missing_codes, [], used := [*map(table.column, formula.variables)])
        table.drop_incomplete(used)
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
            RegressionOptions(self.penalty, self.dispersion, max_iterations),
        )
        fit.read_notes = tuple(table.notes)
        if fit.message:
            warn(fit.message)
        return fit
