"""Length distributions: one regression for all classes, smooth in length."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing, warn
from jaxcc.io.contents import Plot, Titled, View
from jaxcc.logits.continuation import conditional_binomials
from jaxcc.logits.fit import anova, compare, eliminate, without
from jaxcc.logits.formula import parse
from jaxcc.logits.ordinal import LogitBootstrap, OrdinalFit, Surface
from jaxcc.logits.regression import Binomials, Regression, RegressionOptions
from jaxcc.logits.samples import HaulCounts, read_samples, variables_of
from jaxcc.logits.table import Names, Source, check_options, describe, rows_to_predict
from jaxcc.logits.tables import other_view, overview
from jaxcc.logits.variance import log_loadings
from jaxcc.messages import doubt

if TYPE_CHECKING:
    from matplotlib.figure import Figure
SCHOOLED = "schooled"  # the kind of note that says that one dispersion is too simple


@dataclasses.dataclass(frozen=True)
class LengthModel:
    """Smooth length distributions by continuation-ratio logits.

    The probability of each length class, given that class or longer, is fitted as a binomial GLM.
    Formulas are written as in R, with nothing to the left of the tilde:

    - `a + b`, `a:b`, `a * b`, `a / b`, `(a + b + c)^2` and `- a` give terms and interactions.
    - A column of text is a factor. A column of numbers is a slope, unless it is written as
      `C(year)`.
    - `poly(length, 5)` is an orthogonal polynomial, of degree 20 at most.
    - `bs(length, df=6)`, `cr(length, df=6)` and `cc(month, df=4)` are B, natural and cyclic
      splines. They also take `knots=[...]`, and `bs` does not extrapolate.
    - `I(length^2)`, `log`, `exp`, `sqrt`, `center` and `scale` do arithmetic on columns.

    Args:
        formula: the logit of a length class, given that class or longer, in terms of `length` and
            the table's columns.
        width: round lengths down to classes of this width. The default takes them as they are.
        classes: in place of `width`, the lower bound of every class. If they are uneven, add
            `log(class_width)` to the formula.
        strata: further columns to give results by, though the formula does not use them.
        penalty: "firth" keeps the estimates finite under separation.
        dispersion: what variances and tests use. "auto" is Pearson's estimate, guarded against
            stray fish and at least 1. "pearson" is the estimate itself, "fletcher" is its form for
            sparse counts, and a number is taken as known.

    References:
        Rindorf, A. and Lewy, P. (2001). Analyses of length and age distributions using
        continuation-ratio logits.

    Examples:
        >>> model = jaxcc.LengthModel("poly(length, 7) * area")
        >>> fit = model.fit(jaxcc.example_hauls().lengths, unit="haul")
        >>> fit.pooling("area")[["df", "F", "p_value"]].round(1)
           df     F  p_value
        0   8  14.8      0.0
    """

    formula: str = "poly(length, 5)"
    _: dataclasses.KW_ONLY
    width: float | None = None
    classes: Sequence[float] | None = None
    strata: Names | None = None
    penalty: str | None = None
    dispersion: str | float = "auto"

    def __post_init__(self) -> None:
        parse(self.formula)
        check_options(self.width, self.classes)
        RegressionOptions(self.penalty, self.dispersion)

    def fit(self, data: Source, *, max_iterations: int = 200, **reading: Any) -> "LengthFit":
        """Fit a file, `Compositions`, or a pandas, Polars or xarray table.

        Args:
            data: the lengths, with a row for each count or each fish, or as a wide table.
            max_iterations: the most Newton steps.
            **reading: `unit` names the column or columns that tell hauls apart; the default is one
                headed haul, tow, trip or sample, and () pools them. `where` keeps rows by value,
                and `sample` by haul. `length_column` and `count_column` name columns that are not
                recognised. `layout`, `missing`, `missing_codes` and the options for files, such as
                `sheet` and `decimal`, are as in `jaxcc.read`.

        Returns:
            The fit, with `to_frame()`, `anova()`, `pooling()`, `bootstrap()` and `plot()`.
        """
        names = variables_of([parse(self.formula)], self.strata)
        samples = read_samples(
            data, "length", names, width=self.width, classes=self.classes, **reading
        )
        return LengthFit(self, samples, max_iterations)


class LengthFit(OrdinalFit):
    """Fitted length distributions, one for each stratum.

    Attributes:
        deviance: the residual deviance over hauls, on `residual_df` degrees of freedom.
        dispersion: Pearson's dispersion over hauls.
        aliased: the columns of the design that were dropped.
        model: the `LengthModel` that was fitted.
        reading: how the table was understood.
        eliminated: the steps that `eliminate` took to reach this fit, if it did.
    """

    kind = "length"

    def __init__(
        self,
        model: LengthModel,
        samples: HaulCounts,
        max_iterations: int,
        saved: Sequence[Any] = (),
    ) -> None:
        super().__init__(model, samples, max_iterations)
        self.modelled = np.ones(len(samples.classes), bool)
        successes, trials = conditional_binomials(samples.counts)
        owner, step = np.nonzero(trials > 0)
        data = Binomials(
            self._rows(samples.cells),
            samples.cell[owner] * trials.shape[1] + step,
            successes[owner, step],
            trials[owner, step],
            None if samples.haul is None else samples.haul[owner],
        )
        formula = parse(samples.restate(model.formula))
        options = RegressionOptions(
            model.penalty, model.dispersion, max_iterations, replicated=samples.replicated
        )
        fit = Regression(data, formula, options, *saved)
        self.regressions = [fit]
        self.deviance, self.dispersion, self.aliased = fit.deviance, fit.dispersion, fit.aliased
        self.residual_df = fit.residual_df
        uneven = np.ptp(samples.widths) > 1e-6 * samples.widths.max()
        if uneven and "class_width" not in formula.variables and "C(length)" not in formula.text:
            warn(
                "The length classes have uneven widths "
                f"({listing(map(label, np.unique(samples.widths)), 5)}), so their logits are not "
                "smooth in length. Add log(class_width) to the formula, or give a width."
            )
        if fit.message:
            warn(fit.message)

    @property
    def regression(self) -> Regression:
        """The binomial GLM, which has the covariance of the coefficients."""
        return self.regressions[0]

    def _rows(self, cells: pd.DataFrame) -> pd.DataFrame:
        steps = len(self.samples.classes) - 1
        rows = cells.iloc[np.arange(len(cells)).repeat(steps)].reset_index(drop=True)
        return rows.assign(
            length=np.tile(self.samples.classes[:-1], len(cells)),
            class_width=np.tile(self.samples.widths[:-1], len(cells)),
        )

    def cells(self) -> pd.DataFrame:
        """Return the strata that were sampled."""
        return self.samples.cells

    def _surface(self, cells: pd.DataFrame) -> Surface:
        fit = self.regression
        columns = fit.design.matrix if cells is self.cells() else fit.design.at(self._rows(cells))
        block = (columns @ fit.basis.to_columns).reshape(len(cells), -1, fit.parameters)
        return Surface([block], fit.estimable(columns).reshape(len(cells), -1))

    @property
    def message(self) -> str:
        return self.regression.message

    def _schooled_strata(self) -> list[str]:
        """Name the strata whose sandwich standard errors are over 1.5 times the delta method's."""
        fit = self.regression
        if self.samples.haul is None or not self.ok or fit.scale <= 1:
            return []
        logits = fit.logits.reshape(len(self.cells()), -1)

        def errors(root: np.ndarray) -> np.ndarray:
            loadings = fit.matrix @ np.transpose(np.linalg.qr(root.T, mode="r"))
            return np.linalg.norm(log_loadings(logits, loadings.reshape(*logits.shape, -1)), axis=2)

        ratios = errors(np.hstack(fit._haul_roots[:2])) / np.maximum(errors(fit.root), 1e-300)
        doubtful = np.median(ratios, axis=1) > 1.5
        return [name for name, odd in zip(describe(self.cells()), doubtful, strict=True) if odd]

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:
        """How the table was read, what was dropped, and whether one dispersion is too simple."""
        notes = self._own_notes()
        if strata := self._schooled_strata():
            notes.append(
                doubt(
                    SCHOOLED,
                    f"Hauls differ by more than one dispersion describes in {listing(strata, 6)}. "
                    "The sandwich variance (the default) allows for that. F tests, the delta "
                    "method and the bootstrap do not, and overstate the precision.",
                )
            )
        return (*self.samples.notes, *self.regression.notes, *notes)

    def __repr__(self) -> str:
        title = (
            f"Length distributions {self.model.formula!r}: {self.status}\n"
            f"{self.samples.counts.sum():,.0f} fish, {len(self.samples.cells)} strata, "
            f"{len(self.samples.classes)} classes, {self.regression.parameters} parameters; "
            f"deviance {self.deviance:.6g} on {self.residual_df} df, dispersion "
            f"{self.dispersion:.4g}, scale {self.regression.scale:.4g}"
        )
        return "\n  ".join(filter(None, [title, self.message, *self.notes]))

    def summary(self) -> pd.DataFrame:
        """Return one row that describes the regression.

        It has the `formula`, the numbers of `rows` and `parameters`, and the `deviance` on
        `residual_df` degrees of freedom. `dispersion` is Pearson's statistic over those, and
        `scale` is the dispersion that tests and the delta method use. `separated`, `status` and
        `message` say how the fit ended.
        """
        return pd.DataFrame([self.regression.summary()])

    def coefficients(self, variance: str = "delta") -> pd.DataFrame:
        """Return the `estimate` and standard error (`se`) of each `column` of the design.

        Args:
            variance: "delta" gives the standard errors of R's `glm`, scaled by the dispersion.
                "sandwich" measures them between hauls.
        """
        return self.regression.coefficients(variance)

    def predict(self, at: Any, variance: str = "auto", level: float = 0.95) -> pd.DataFrame:
        """Return the table of `to_frame` for other strata, each at every length class.

        Args:
            at: a DataFrame with a row for each stratum, or a dictionary such as `{"area":
                "north"}`.
            variance: how standard errors are found: "auto", "sandwich", "delta" or "independent",
                as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.
        """
        cells = rows_to_predict(at)
        if not len(cells) or "length" in cells:
            raise DataError("Give at least one stratum, without lengths: each gets every class.")
        return self._predict(cells, variance, level)

    def anova(self) -> pd.DataFrame:
        """Return the analysis of deviance, adding the formula's terms one at a time.

        Each `term` has its `df`, `deviance`, `F` and `p_value`. `r_squared` is its share of the
        total deviance, and `cumulative_r_squared` the share so far. The first row is the total, and
        the last is the residual.
        """
        return anova(self.regression)

    def compare(self, other: "str | LengthFit") -> pd.DataFrame:
        """Test this model against a nested one.

        Args:
            other: a formula, or another fit to the same fish.

        Returns:
            One row, with the `smaller` and `larger` formulas, their difference in `df` and
            `deviance`, and its `F` and `p_value`.
        """
        formula = self._other_formula(other)
        if isinstance(other, LengthFit) and set(formula.variables) - {*self._rows(self.cells())}:
            return compare(other.regression, self.regression.design.formula)
        return compare(self.regression, formula)

    def pooling(self, *columns: str) -> pd.DataFrame:
        """Test whether several strata may be pooled.

        Args:
            *columns: the columns of the formula to pool over, such as "area".

        Returns:
            The row of `compare`. A small `p_value` means that the strata differ.
        """
        pooled = without(self.regression.design.formula, columns)
        return compare(self.regression, pooled)

    def eliminate(self, significance: float = 0.05) -> "LengthFit":
        """Simplify the formula by backward elimination.

        It never drops a term that a remaining one contains, and it lowers a polynomial one degree
        at a time. The limits do not allow for this selection.

        Args:
            significance: a step is taken if its p-value is above this.

        Returns:
            The simpler fit. Its `eliminated` lists the steps.
        """
        formula, steps = eliminate(self.regression, significance)
        model = dataclasses.replace(self.model, formula=formula.text, strata=tuple(self.cells()))
        fit = LengthFit(model, self.samples, self.options["max_iterations"])
        fit.eliminated = steps
        return fit

    def _view(
        self,
        table: str = "proportions",
        variance: str = "auto",
        level: float = 0.95,
        *,
        tests: pd.DataFrame | None = None,
        refits: LogitBootstrap | None = None,
    ) -> View:
        limits = f"with {level * 100:g}% limits."
        plots = [
            Plot(
                f"The smooth length distributions over the observed ones, {limits}",
                lambda: refits.plot(level) if refits else self.plot(variance, level),
            )
        ]
        if table == "raw":
            plots.insert(0, Plot(f"The raw proportions, {limits}", lambda: self.plot_raw(level)))
        elif table == "conditional":
            caption = f"The probability of each length, given that length or longer, {limits}"
            plots.insert(0, Plot(caption, lambda: self.plot_conditional(variance, level)))
        if table != "proportions":
            return other_view(self, table, tests, variance, level, plots)
        rows = refits.summary(level) if refits else self.to_frame(variance, level)
        shown = [*self.cells(), "length", "proportion", "se", "lower", "upper", "observed"]
        method = "bootstrap" if refits else self._variance(variance)
        body = Titled(f"Proportions, {level * 100:g}% {method} limits", rows[shown])
        return View(rows, lambda: overview(self, tests, body), plots)

    def plot(self, variance: str = "auto", level: float = 0.95) -> "Figure":
        """Draw each stratum's smooth distribution and its limits, over the hauls' own proportions.

        Args:
            variance: how standard errors are found: "auto", "sandwich", "delta" or "independent",
                as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_lengths

        return plot_lengths(self, self.to_frame(variance, level))

    def plot_raw(self, level: float = 0.95) -> "Figure":
        """Draw each stratum's unsmoothed proportions at length, with their multinomial limits.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_lengths

        return plot_lengths(self, self.raw(level))

    def plot_conditional(self, variance: str = "auto", level: float = 0.95) -> "Figure":
        """Draw the probability of each length given that length or longer, over the hauls' own.

        Args:
            variance: how standard errors are found: "auto", "sandwich", "delta" or "independent",
                as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_lengths

        return plot_lengths(self, self.conditional(variance, level), conditional=True)
