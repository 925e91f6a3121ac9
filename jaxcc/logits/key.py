"""Age-length keys: one regression on length for each age."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxcc.data.labels import MAX_AGE, label
from jaxcc.errors import DataError, listing, unknown, warn, whole_number
from jaxcc.logits.continuation import conditional_binomials
from jaxcc.logits.fit import anova, compare, eliminate, without
from jaxcc.logits.formula import parse
from jaxcc.logits.ordinal import OrdinalFit, Surface
from jaxcc.logits.regression import Binomials, Regression, RegressionOptions
from jaxcc.logits.samples import HaulCounts, read_samples, variables_of
from jaxcc.logits.separate import SeparateKeys, SingleKey
from jaxcc.logits.table import Names, Source, as_names, check_options, describe
from jaxcc.messages import Message, about, spelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_AGES = 250


@dataclasses.dataclass(frozen=True)
class AgeLengthKey:
    """A smooth age-length key by continuation-ratio logits.

    It fills the lengths at which no fish was aged, and can test whether strata may share a key. It
    assumes that fish are aged at random within a length class, and that ages are read correctly.
    Formulas are written as for `LengthModel`.

    Args:
        formula: the logit of an age, given that age or older, in terms of `length` and the table's
            columns. Each age has its own coefficients. A dictionary gives each age but the last its
            own formula.
        plus_age: pool this age and older. The default is the oldest age.
        width: round lengths down to classes of this width. The default takes them as they are.
        classes: in place of `width`, the lower bound of every class.
        strata: further columns to give results by, though the formula does not use them.
        penalty: "firth" keeps the estimates finite under separation, as when two ages do not
            overlap in length.
        dispersion: as in `LengthModel`, except that "auto" is Fletcher's estimate but at least 1. A
            haul has few aged fish of a length, so one misread age can decide Pearson's.
        by: columns, such as "year", whose every value gets a key of its own. The fit is then a
            `SeparateKeys`.

    References:
        Rindorf, A. and Lewy, P. (2001). Analyses of length and age distributions using
        continuation-ratio logits.

    Examples:
        >>> key = jaxcc.AgeLengthKey("length + area", plus_age=4).fit(jaxcc.example_hauls().ages)
        >>> key.predict([20], {"area": "north"})[["length", "age", "proportion"]].round(2)
           length  age  proportion
        0      20    1        0.39
        1      20    2        0.57
        2      20    3        0.04
        3      20    4        0.00
    """

    formula: str | Mapping[int, str] = "length"
    _: dataclasses.KW_ONLY
    plus_age: int | None = None
    width: float | None = None
    classes: Sequence[float] | None = None
    strata: Names | None = None
    penalty: str | None = None
    dispersion: str | float = "auto"
    by: Names | None = None

    _smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if twice := [name for name in as_names(self.by) if name in ("length", *self._variables())]:
            raise DataError(
                f"Each {twice[0]} cannot have a key of its own and be a covariate of that key too. "
                "Take it out of by, or out of the formula and strata."
            )
        check_options(self.width, self.classes)
        RegressionOptions(self.penalty, self.dispersion)
        if self.plus_age is not None:
            whole_number("plus_age", self.plus_age, 1, MAX_AGE)

    def _variables(self) -> list[str]:
        texts = self.formula.values() if isinstance(self.formula, Mapping) else [self.formula]
        return variables_of([parse(text) for text in texts], self.strata)

    def fit(self, data: Source, *, max_iterations: int = 200, **reading: Any) -> Any:
        """Fit a regression for each age but the last.

        Args:
            data: a file or table of aged fish, with a row for each fish or each count, or of
                lengths by ages.
            max_iterations: the most Newton steps.
            **reading: `age_column`, if the ages' column is not recognised; and `unit`, `where` and
                the other keywords of `LengthModel.fit`.

        Returns:
            A `KeyFit`, or with `by` a `SeparateKeys`.
        """
        samples = read_samples(
            data, "age", [*as_names(self.by), *self._variables()], width=self.width,
            classes=self.classes, plus_age=self.plus_age, **reading,
        )  # fmt: skip
        build = functools.partial(KeyFit, self, max_iterations=max_iterations)
        return SeparateKeys.from_samples(self, samples, build) if self.by else build(samples)


class KeyFit(SingleKey, OrdinalFit):
    """A fitted age-length key, for each stratum.

    Attributes:
        ages: the ages that have a regression: those with fish, but for the last.
        model: the `AgeLengthKey` that was fitted.
        reading: how the table was understood.
        eliminated: the steps that `eliminate` took to reach this fit, if it did.
    """

    kind = "age"

    def __init__(
        self,
        model: AgeLengthKey,
        samples: HaulCounts,
        max_iterations: int,
        saved: Sequence[Any] = (),
    ) -> None:
        super().__init__(model, samples, max_iterations)
        self.modelled = samples.counts.sum(0) > 0
        self.ages = [int(age) for age in samples.classes[self.modelled][:-1]]
        if not self.ages:
            only = label(samples.classes[self.modelled][0])
            raise DataError(f"Every fish is aged {only}, and a smooth key needs two ages.")
        if len(self.ages) > MAX_AGES:
            raise DataError(f"A key can have {MAX_AGES} ages at most: lower {spelled('plus_age')}.")
        texts = model.formula
        if not isinstance(texts, Mapping):
            texts = dict.fromkeys(self.ages, texts)
        if lacking := [age for age in self.ages if age not in texts]:
            raise DataError(f"There is no formula for age {listing(lacking)}: add one for each.")
        options = RegressionOptions(
            model.penalty, model.dispersion, max_iterations, "fletcher", samples.replicated
        )
        successes, trials = conditional_binomials(samples.counts[:, self.modelled])
        self.regressions = []
        for i, (age, y, n) in enumerate(zip(self.ages, successes.T, trials.T, strict=True)):
            live = n > 0
            haul = None if samples.haul is None else samples.haul[live]
            data = Binomials(samples.cells, samples.cell[live], y[live], n[live], haul)
            formula = parse(samples.restate(texts[age]))
            self.regressions.append(Regression(data, formula, options, *saved[i : i + 1]))
        if self.message:
            warn(Message(self.message, "separation" if self.separated else "no optimum"))

    def _by_text(self, texts: Callable[[Regression], Sequence[str]]) -> list[str]:
        """Give each distinct remark once, with the ages that it concerns."""
        ages: dict[str, list[int]] = {}
        for age, part in zip(self.ages, self.regressions, strict=True):
            for text in filter(None, texts(part)):
                ages.setdefault(text, []).append(age)
        return [about([f"age {listing(x)}"], text, f"Age {listing(x)}") for text, x in ages.items()]

    @property
    def message(self) -> str:
        remarks = self._by_text(lambda part: [part.message])
        more = f" summary() has {len(remarks) - 2} more such messages." * (len(remarks) > 2)
        return (
            " ".join(remarks[:2])
            + more
            + f" A lower {spelled('plus_age')} may help." * self.separated
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """How the table was read, and what was dropped or assumed."""
        notes = [*self.samples.notes, *self._by_text(lambda part: part.notes), *self._own_notes()]
        if not self.modelled.all():
            absent = listing(map(label, self.samples.classes[~self.modelled]))
            notes.append(f"No fish is aged {absent}, so the key gives that age a proportion of 0.")
        return tuple(notes)

    def __repr__(self) -> str:
        table = self.summary().drop(columns=["message", "separated"]).to_string(index=False)
        title = (
            f"Age-length key from {self.samples.counts.sum():,.0f} fish, ages "
            f"{self.class_labels[0]} to {self.class_labels[-1]}: {self.status}"
        )
        return "\n".join(filter(None, [title, table, self.message, *self.notes]))

    @property
    def covariates(self) -> list[str]:
        """The columns, other than length, that the proportions depend on."""
        names = (name for part in self.regressions for name in part.design.formula.variables)
        return [name for name in dict.fromkeys(names) if name != "length"]

    @property
    def _stream(self) -> str:
        # Separate keys that shared their random numbers would err together.
        own = describe(self.strata[list(as_names(self.model.by))])[0]
        return f"age {own}" if self.model.by else "age"

    def cells(self) -> pd.DataFrame:
        """Return every stratum at every length class, whether or not a fish was aged there."""
        return self._cells_at(None)

    def _surface(self, cells: pd.DataFrame) -> Surface:
        # Ages with one formula share its knots and levels, since they share the table of cells.
        designs = {part.formula: part.design for part in self.regressions}
        columns = {text: design.at(cells) for text, design in designs.items()}
        pairs = [(columns[part.formula], part) for part in self.regressions]
        return Surface(
            [(matrix @ part.basis.to_columns)[:, None] for matrix, part in pairs],
            np.column_stack([part.estimable(matrix) for matrix, part in pairs]),
        )

    def predict(
        self,
        lengths: Any = None,
        at: Mapping[str, Any] | None = None,
        variance: str = "auto",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the table of `to_frame` at any lengths.

        Args:
            lengths: the lengths to predict at. The default is the key's own classes.
            at: values of the covariates, as in `{"area": "north"}`. The default is every stratum
                that was sampled.
            variance: how standard errors are found: "auto", "sandwich", "delta" or "independent",
                as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.
        """
        return self._predict(self._cells_at(lengths, at), variance, level)

    def _stack(self, table: Callable[[Regression], pd.DataFrame]) -> pd.DataFrame:
        return _by_age(self.ages, [table(part) for part in self.regressions])

    def summary(self) -> pd.DataFrame:
        """Return a row for each age's regression, with the columns of `LengthFit.summary`."""
        return self._stack(lambda part: pd.DataFrame([part.summary()]))

    def coefficients(self, variance: str = "delta") -> pd.DataFrame:
        """Return the `estimate` and standard error (`se`) of each `age` and `column` of the design.

        Args:
            variance: "delta" gives the standard errors of R's `glm`, scaled by the dispersion.
                "sandwich" measures them between hauls.
        """
        return self._stack(lambda part: part.coefficients(variance))

    def anova(self) -> pd.DataFrame:
        """Return each age's sequential F tests, laid out as in `LengthFit.anova`."""
        return self._stack(anova)

    def compare(self, other: "str | KeyFit") -> pd.DataFrame:
        """Test each age's regression against a nested model.

        Args:
            other: a formula, or another key that was fitted to the same fish.

        Returns:
            A row for each age, with the difference in `df` and `deviance`, and its `F` and
            `p_value`. The last row has no age, and is a chi-squared test of all ages together.
        """
        formula = self._other_formula(other)
        if isinstance(other, KeyFit) and set(formula.variables) - {*self.samples.cells}:
            return other.compare(self._other_formula(self).text)
        return _with_total(self._stack(lambda part: compare(part, formula)))

    def pooling(self, *columns: str) -> pd.DataFrame:
        """Test whether one key would serve several strata.

        Args:
            *columns: the columns of the formula to pool over, such as "area".

        Returns:
            The table of `compare`. A small `p_value` means that the strata differ.
        """
        modelled = dict.fromkeys(
            name for part in self.regressions for name in part.design.formula.variables
        )
        for name in columns or [""]:
            if name not in modelled and (self.eliminated is None or name not in self.strata):
                raise unknown("column to pool over", name, modelled)

        def test(part: Regression) -> pd.DataFrame:
            formula = part.design.formula
            used = [name for name in columns if name in formula.variables]
            return compare(part, without(formula, used) if used else formula)

        return _with_total(self._stack(test))

    def eliminate(self, significance: float = 0.05) -> "KeyFit":
        """Simplify each age's formula by backward elimination, as `LengthFit.eliminate` does.

        Args:
            significance: a step is taken if its p-value is above this.

        Returns:
            The simpler fit, in which each age has its own formula. Its `eliminated` lists the
            steps.
        """
        formulas, steps = zip(
            *(eliminate(part, significance) for part in self.regressions), strict=True
        )
        texts = {age: formula.text for age, formula in zip(self.ages, formulas, strict=True)}
        strata = tuple(name for name in self.strata if name not in as_names(self.model.by))
        model = dataclasses.replace(self.model, formula=texts, strata=strata)
        fit = KeyFit(model, self.samples, self.options["max_iterations"])
        fit.eliminated = _by_age(self.ages, steps)
        return fit

    def plot(self, variance: str = "auto", level: float = 0.95) -> "Figure":
        """Draw the proportion of each age against length, over the raw key.

        Args:
            variance: how standard errors are found: "auto", "sandwich", "delta" or "independent",
                as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_key

        return plot_key(self, self.to_frame(variance, level))

    def plot_conditional(
        self, age: int | None = None, variance: str = "auto", level: float = 0.95
    ) -> "Figure":
        """Draw the probability of one age given that age or older, and its logit, against length.

        Args:
            age: the age to draw. The default is the youngest.
            variance: how standard errors are found: "auto", "sandwich", "delta" or "independent",
                as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_age

        age = self.ages[0] if age is None else age
        if age not in self.ages:
            raise DataError(f"Age {age!r} has no regression. Choose from {listing(self.ages)}.")
        return plot_age(self, self.conditional(variance, level), age)


def _by_age(ages: Sequence[int], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    parts = [table.assign(age=age) for age, table in zip(ages, tables, strict=True)]
    joined = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    return joined[["age", *tables[0].columns]]


def _with_total(tests: pd.DataFrame) -> pd.DataFrame:
    """Add the test of all ages together, which are independent: their scaled deviances add."""
    from scipy.special import chdtrc

    df, scaled = tests["df"].sum(), (tests["F"] * tests["df"]).sum()
    total = {"df": df, "deviance": tests["deviance"].sum()}
    if df:
        total |= {"F": scaled / df, "p_value": chdtrc(df, scaled)}
    return pd.concat([tests, pd.DataFrame([total])], ignore_index=True).astype({"age": "Int64"})
