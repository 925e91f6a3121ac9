"""A fitted catch curve, with its tables and plots."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcc import likelihoods
from jaxcc.catchcurve import uncertainty
from jaxcc.catchcurve.objective import CurveData, CurveObjective, predict, simulate_one
from jaxcc.catchcurve.problem import CurveSetup, set_up
from jaxcc.catchcurve.samples import AgeGroups, group_samples
from jaxcc.catchcurve.uncertainty import BEYOND_SAMPLING, rising_limbs, scatter_remarks
from jaxcc.data.compositions import Compositions, leaders, sum_in_place
from jaxcc.data.labels import label
from jaxcc.errors import DataError
from jaxcc.inference.results.assumptions import add_remark
from jaxcc.inference.results.bootstrap import Bootstrap
from jaxcc.inference.results.fit import Scores, fields_of, public_class
from jaxcc.inference.results.model_fit import ModelFit
from jaxcc.inference.results.profile import profile_limits, student
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.inference.solve.solution import Solution
from jaxcc.messages import spelled
from jaxcc.plotting.style import COLOURS, DATA, GUIDE, line_style, panels, plain
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.tiling import map_rows, take
from jaxcc.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AT_BOUND = "A parameter at a bound has no standard error: widen the bound if it is arbitrary."
_AS_SAVED = (
    "The standard errors are as an earlier jaxcc saved them, and are too small. The limits are "
    "corrected: fit again to correct both."
)


def _parts(objective: CurveObjective, row: tuple[Array, CurveData]) -> Float[Array, "4 slots"]:
    factors = [factor[: objective.layout.slots] for factor in objective.factors(*row)]
    return jnp.stack([*factors, objective.slot_proportions(*row)])


def component_table(
    objective: CurveObjective,
    values: Float[np.ndarray, " p"],
    anomaly_ages: Float[np.ndarray, " anomalies"],
    plus_age: int,
) -> pd.DataFrame:
    """Tabulate T2.1 to T2.5 from the first age to the plus age, and case 1 at the same Z."""
    rows = (values[None], CurveData(None, None, anomaly_ages[None]))
    *factors, slots = map_rows(_parts, objective, rows, width=1, tiles=1)[0]
    ages = np.arange(int(objective.first_age), plus_age + 1)
    table = pd.DataFrame({"age": ages})
    for name, factor in zip(("survival", "selectivity", "recruitment"), factors, strict=True):
        table[name] = factor[: len(ages)]
    table["proportion"] = np.add.reduceat(slots, np.arange(len(ages)))
    alive = np.exp(-values[0] * np.arange(int(objective.span)))
    table["survival_only"] = np.add.reduceat(alive / alive.sum(), np.arange(len(ages)))
    return table


def _age_axis(axes: "Axes", plus_age: int | None = None) -> None:
    axes.set_xlabel("Age" if plus_age is None else f"Age ({plus_age} is a plus group)")
    axes.locator_params("x", integer=True)
    axes.set_ylim(bottom=0)


def plot_components(
    table: pd.DataFrame, full_selectivity_age: int | None, anomalies: Iterable[float]
) -> "Figure":
    """Draw survival, selectivity, recruitment, and the proportions that they multiply to."""
    figure, grid = panels(4, 2, (4.6, 3.2))
    for axes, name in zip(grid, ("survival", "selectivity", "recruitment"), strict=False):
        axes.plot(table["age"], table[name], color=COLOURS[0], marker=".")
        axes.set(ylabel=name.capitalize(), ylim=(0, 1.08 * table[name].max()))
        _age_axis(axes)
    marks = [(grid[1], full_selectivity_age), *((grid[2], age) for age in anomalies)]
    for axes, age in marks:
        if age is not None and np.isfinite(age):
            axes.axvline(age, color=GUIDE, linestyle="--", linewidth=0.8)
    grid[3].bar(table["age"], table["proportion"], color=DATA, label="whole model")
    grid[3].plot(table["age"], table["survival_only"], **line_style(1), label="survival alone")
    grid[3].set_ylabel("Proportion")
    grid[3].legend(frameon=False, fontsize="small")
    _age_axis(grid[3], table["age"].iloc[-1])
    return figure


def plot_fits(fits: Sequence[Any], names: Sequence[str], sample: object | None) -> "Figure":
    """Draw fits that share their data: proportions at age beside cumulative curves."""
    grouped = fits[0].grouped
    rows = range(len(grouped.data)) if sample is None else [fits[0].setup.row(sample)]
    figure, grid = panels(2 * len(rows), 2 if len(rows) <= 3 else 4, (5.2, 3.4))
    ages = np.arange(grouped.first_age, grouped.plus_age + 1)
    curves = [fit.expected_at_age() for fit in fits]
    for row, left, right in zip(rows, grid[::2], grid[1::2], strict=True):
        left.bar(ages, grouped.at_age[row], color=DATA)
        right.plot(ages, grouped.at_age[row].cumsum(), "o", color=DATA, label="observed")
        for j, (fit, name, curve) in enumerate(zip(fits, names, curves, strict=True)):
            solution = fit.solution
            outcome = (
                f"Z = {solution.values[row, 0]:.3f}" if solution.ok[row] else solution.status[row]
            )
            # Fits that were compared may pool their oldest fish from different ages.
            own = grouped.first_age + np.arange(curve.shape[1])
            left.plot(own[:-1], curve[row, :-1], **line_style(j))
            left.plot(own[-1], curve[row, -1], "_", markersize=11, color=line_style(j)["color"])
            right.plot(own, curve[row].cumsum(), **line_style(j), label=f"{name}: {outcome}")
        left.set(title=plain(grouped.data.samples[row]), ylabel="Proportion")
        right.set(title=plain(grouped.data.samples[row]), ylabel="Cumulative proportion")
        right.legend(frameon=False, fontsize="small", loc="lower right")
        _age_axis(left, grouped.plus_age)
        _age_axis(right, grouped.plus_age)
    return figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CatchCurveFit(ModelFit):
    """The maximum-likelihood fits of one catch curve to one or more samples.

    Methods that take `sample` need its label only where there are several.

    Attributes:
        model: the `CatchCurve` that was fitted.
        options: the settings of the search.
        solution: the optimiser's arrays. Its `nll` leaves out the constants, and its `covariance`
            is the inverse Hessian, without the corrections of `covariance()`.
        corrected: False for a file that was saved with uncorrected standard errors, and keeps them.
    """

    setup: CurveSetup
    corrected: bool = True

    @property
    def grouped(self) -> AgeGroups:
        """The samples, cut to the model's ages and grouped."""
        return self.setup.grouped

    @property
    def _freedom(self) -> uncertainty.Freedom:
        return uncertainty.Freedom.of(self.solution, self.setup.observations)

    @functools.cached_property
    def _examined(self) -> tuple[Solution, np.ndarray]:
        """The corrected fits, and what each sample contradicts. Fitting does not wait for these."""
        setup, solution, problem = self.setup, self.solution, self.setup.problem
        rows = uncertainty.local_row(solution, problem.data, problem.lower, problem.upper)
        local = map_rows(
            uncertainty.linearise, setup.objective, rows, width=16, tiles=16, kept=True
        )
        recruitment = local.recruitment[:, : self.grouped.at_age.shape[1]]
        rising = rising_limbs(self.grouped, self.model.likelihood, recruitment)
        words = np.where(solution.ok & np.isin(setup.cases, (1, 3)), rising, "")
        scatter = scatter_remarks(setup, solution, local)
        # A rising limb is itself the likely cause of scatter beyond a random sample's.
        told = (scatter != "") & ((words == "") | (scatter != BEYOND_SAMPLING))
        add_remark(words, told, scatter)
        return uncertainty.corrected(solution, self._freedom, local.widening), words

    @property
    def _reported(self) -> Solution:
        return self._examined[0] if self.corrected else self.solution

    @property
    def _profiled(self) -> np.ndarray:
        """Which samples have an estimate of Z without a standard error."""
        solution = self.solution
        return np.asarray(solution.ok & solution.free[:, 0] & ~uncertainty.interior(solution)[:, 0])

    def _limits(self, level: float) -> Float[np.ndarray, "samples 2"]:
        solution, quantile = self._examined[0], student(self._freedom.df, level)
        Z, se = solution.values[:, 0], solution.standard_errors[:, 0]
        limits = np.stack(uncertainty.student_limits(Z, se, quantile), axis=1)
        if (rows := self._profiled).any():
            problem, critical = self.setup.problem.select(rows), self._critical("Z", level)[rows]
            starts = problem.starts(self.options["starts"])
            found = profile_limits(problem, take(solution, rows), "Z", starts, level, critical)
            limits[rows] = found.limits
        return limits

    def _shown(self) -> list[str]:
        return ["case", "groups", "Z", "Z_se", "Z_lower", "Z_upper", *self._names[1:]]

    def _remarks(self, aicc: np.ndarray) -> np.ndarray:
        words, span = self._messages(), self.model.last_age - self.grouped.first_age
        solution, doubts = self.solution, self._examined[1]
        if self.corrected:
            rows = solution.at_bound.any(1)
            words[rows] = [text.replace(Status.AT_BOUND.advice, _AT_BOUND) for text in words[rows]]
        # The paper's equation 3: the model's last age should be one that almost no fish reach.
        cut_short = (solution.values[:, 0] * span < np.log(100)) & (self.model.last_age >= 200)
        for rows, remark in (
            (doubts != "", doubts),
            (self._profiled, "The limits of Z are from its profile, and stop at its bounds."),
            (solution.ok & ~solution.free[:, 0], "Z is fixed, so it has no limits."),
            (
                solution.ok & (self._freedom.df < 3),
                "Under three degrees of freedom are left for the dispersion, so the limits are "
                f"wide: lower {spelled('min_proportion')}, or fit a simpler case.",
            ),
            (np.isinf(aicc), "AICc is infinite: it needs three more groups than parameters."),
            (
                cut_short,
                f"Z is so low that over 1% of fish reach {spelled('last_age')}, so it depends on "
                f"{spelled('last_age')}.",
            ),
            (solution.ok & (not self.corrected), _AS_SAVED),
        ):
            add_remark(words, rows, remark)
        return words

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates, with a row for each sample.

        - `Z` is total mortality. It and each other parameter has a standard error, in `_se`.
        - `Z_lower` and `Z_upper` are Z plus or minus `Z_se` times Student's t on `df` degrees of
          freedom, stopping at 0. If Z has no standard error they come from its profile.
        - `df` is the number of `groups`, less 1, less the curve's parameters that lie inside their
          bounds. It is infinite if no dispersion was estimated.
        - `nll` is the full negative log-likelihood, from which `aic` and `aicc` come. `nll_kernel`
          leaves out its constants, as Schnute and Haigh's tables do.
        - `case`, `likelihood`, `first_age`, `plus_age` and `anomalies` say what was fitted.
        - `sample_size` is the number of fish, and `excluded` the share that the ages left out.
        - `status` says how the search ended. `message` says what is doubtful, such as a rising limb
          or overdispersion, so always read it.

        The other columns are those of `ModelFit.to_frame`.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        grouped, setup, columns = self.grouped, self.setup, self._columns()
        anomalies, limits = setup.anomaly_ages.tolist(), self._limits(level)
        frame = pd.DataFrame({
            "sample": setup.samples,
            "case": setup.cases,
            "likelihood": self.model.likelihood,
            "groups": setup.observations + 1,
            "Z": columns["Z"],
            "Z_se": columns["Z_se"],
            "Z_lower": limits[:, 0],
            "Z_upper": limits[:, 1],
            **columns,
            "df": np.where(self.solution.ok, self._freedom.df, np.nan),
            "first_age": grouped.first_age,
            "plus_age": grouped.plus_age,
            "anomalies": [" ".join(label(age) for age in row if age == age) for row in anomalies],
            "sample_size": grouped.sample_size,
            "excluded": grouped.excluded,
            "message": self._remarks(columns["aicc"]),
        })  # fmt: skip
        frame.insert(list(frame).index("nll") + 1, "nll_kernel", self.solution.nll)
        return frame

    def expected_at_age(self) -> np.ndarray:
        """Return fitted proportions, samples by ages to the plus age. Unfitted samples are NaN."""
        ok, ages = self.solution.ok[:, None], self.grouped.at_age.shape[1]
        rows = (np.where(ok, self.solution.values, 1), self.setup.problem.data)
        slots = map_rows(predict, self.setup.objective, rows, width=64)
        return np.where(ok, np.add.reduceat(slots, np.arange(ages), axis=1), np.nan)

    def fitted(self, by: str = "age") -> pd.DataFrame:
        """Return the `observed` and `expected` proportions in each sample.

        Args:
            by: "age" gives a row for each age. "group" gives one for each group of ages that was
                fitted, with its `first_age` and `last_age`.
        """
        if by not in ("age", "group"):
            raise DataError(f"by must be 'age' or 'group', not {by!r}.")
        grouped, expected = self.grouped, self.expected_at_age()
        if by == "group":
            expected = sum_in_place(expected, grouped.begins)
        ages = np.arange(grouped.first_age, grouped.plus_age + 1)
        frame = pd.DataFrame({
            "sample": np.repeat(self.data.samples, len(ages)),
            "age": np.tile(ages, len(self)),
            "group": grouped.begins.cumsum(1).ravel(),
            "observed": (grouped.at_age if by == "age" else grouped.observed).ravel(),
            "expected": expected.ravel(),
            "status": self.solution.status.repeat(len(ages)),
        })  # fmt: skip
        if by == "age":
            return frame
        ends = ages[::-1][leaders(np.roll(grouped.begins, -1, axis=1)[:, ::-1])][:, ::-1]
        frame.insert(
            2, "last_age", np.where(ends == grouped.plus_age, self.model.last_age, ends).ravel()
        )
        return (
            frame[grouped.begins.ravel()]
            .rename(columns={"age": "first_age"})
            .reset_index(drop=True)
        )

    def components(self, sample: object | None = None) -> pd.DataFrame:
        """Return the parts of one sample's fitted curve, as in `CatchCurve.components`.

        Args:
            sample: the sample's label, which is needed only if there are several.
        """
        row = self._fitted_row(sample)
        values, ages = self.solution.values[row], self.setup.problem.data.anomaly_ages[row]
        return component_table(self.setup.objective, values, ages, self.grouped.plus_age)

    def profile_interval(
        self, parameters: str | Sequence[str] | None = "Z", level: float = 0.95
    ) -> pd.DataFrame:
        """Return profile-likelihood intervals, with a row for each sample and parameter.

        They allow for the estimated dispersion. The columns are those of
        `ModelFit.profile_interval`.

        Args:
            parameters: a name, several, or None for all that were estimated.
            level: the level of the limits, such as 0.95 for 95%.

        Examples:
            >>> fit = jaxcc.CatchCurve(first_age=12).fit(jaxcc.example_data().select(2024))
            >>> fit.profile_interval("Z")[["estimate", "lower", "upper"]].round(2)
               estimate  lower  upper
            0      0.14   0.11   0.17
        """
        return super().profile_interval(parameters, level)

    def _critical(self, name: str, level: float) -> Float[np.ndarray, "samples 2"]:
        return self._freedom.root_deviance(name, level)

    def bootstrap(
        self, replicates: int = 1000, *, seed: int | None = None, starts: int = 1
    ) -> Bootstrap:
        """Run a parametric bootstrap: simulate each sample from its fit, and refit.

        A fitted curve absorbs some of the scatter, so the percentile limits are widened to allow
        for that. The refits keep the fitted groups of ages.

        Args:
            replicates: how many data sets to simulate from each fit.
            seed: the random seed. A replicate depends only on it, its index and its sample's label.
            starts: each refit begins at the estimate. More starts also look for other modes.

        Returns:
            The refits. Their `summary()` has each parameter's bias, sd and limits, and their
            `to_frame()` has a row for each replicate.

        Examples:
            >>> fit = jaxcc.CatchCurve(first_age=12).fit(jaxcc.example_data().select(2024))
            >>> summary = fit.bootstrap(1000, seed=1).summary().set_index("parameter")
            >>> summary.loc[["Z"], ["estimate", "lower", "upper"]].round(2)
                       estimate  lower  upper
            parameter
            Z              0.14    0.1   0.18
        """
        plain, problem = super().bootstrap(replicates, seed=seed, starts=starts), self.setup.problem
        bounds = np.stack([problem.lower, problem.upper], axis=2)
        return uncertainty.CurveBootstrap(**vars(plain), freedom=self._freedom, bounds=bounds)

    def simulate(
        self, replicates: int = 1, *, seed: int | None = None, sample: object | None = None
    ) -> Compositions:
        """Simulate one sample's groups from its fit: the data that `bootstrap` refits.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            sample: the sample's label, which is needed only if there are several.

        Returns:
            `Compositions`, with a sample for each replicate.
        """
        row = self._fitted_row(sample)
        values, data = take((self.solution.values, self.setup.problem.data), [row])
        name = self.data.samples[row]
        return simulate_one(
            self.setup.objective, values, data, name, replicates, resolve_seed(seed)
        )

    def plot(self, sample: object | None = None) -> "Figure":
        """Draw the observed and fitted proportions at age, beside their cumulative curves.

        Args:
            sample: the label of one sample to draw. The default draws them all.

        Returns:
            A Matplotlib figure.
        """

        return plot_fits([self], [self.model.likelihood], sample)

    def plot_components(self, sample: object | None = None) -> "Figure":
        """Draw the fitted survival, selectivity and recruitment, and the proportions they give.

        Args:
            sample: the sample's label, which is needed only if there are several.

        Returns:
            A Matplotlib figure.
        """

        row = self._fitted_row(sample)
        known = {k: v for k, v in self.parameters(sample).items() if k.startswith("anomaly_age")}
        anomalies = list(known.values()) or self.setup.anomaly_ages[row]
        full = self.model.full_selectivity_age if self.setup.cases[row] in (2, 4) else None
        return plot_components(self.components(sample), full, anomalies)

    @classmethod
    def _score(cls, fits: Sequence["CatchCurveFit"]) -> Scores:
        cls._check_comparable(fits)
        kinds = [fit.model.likelihood for fit in fits]
        names = [
            f"case {fit.setup.cases.max()}" + f", {kind}" * (len(set(kinds)) > 1)
            for fit, kind in zip(fits, kinds, strict=True)
        ]
        estimates = [name for fit in fits for name in fit.solution.names[:-1]]
        estimates += [likelihoods.by_name(kind).DISPERSION for kind in kinds]
        frames = [fit.to_frame() for fit in fits]
        return Scores(names, frames, ("case", "likelihood", "groups"), estimates)

    @classmethod
    def _plot_ranking(cls, fits: Sequence[Any], names: list[str], sample: Any) -> "Figure":

        return plot_fits(fits, names, sample)

    def _state(self) -> dict[str, Any]:
        own = {"options": self._saved_options(), "solution": self.solution, "data": self.data}
        return {"model": fields_of(self.model), **own, "corrected": self.corrected}

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        design = public_class("CatchCurve")(**state["model"])
        setup = set_up(design, group_samples(design, state["data"]))
        corrected = bool(state.get("corrected", False))
        return cls(design, state["options"], state["solution"], setup, corrected=corrected)


def mortality_ratio(fished: Posterior, unfished: Posterior | float) -> Posterior:
    """Return the posterior of one total mortality Z over another.

    Its variables are the `ratio` and `F_over_M`, which is the ratio less 1. That is F/M if the
    second Z is natural mortality alone, and M has not changed.

    Args:
        fished: the posterior of one or more samples.
        unfished: the posterior of one other sample, with as many chains and draws; or a value of M.
    """
    parents = [item for item in (fished, unfished) if isinstance(item, Posterior)]
    if not isinstance(fished, Posterior) or not all("Z" in item.draws for item in parents):
        raise DataError("A ratio needs posteriors of Z: sample a model in which it is free.")
    doubts = list(fished.diagnostics()["message"])
    top, statistics, notes = fished.draws["Z"], dict(fished.statistics), fished.notes
    if isinstance(unfished, Posterior):
        alike = unfished.seed == fished.seed and unfished.samples[0] in fished.samples
        if unfished["Z"].size != top[0].size or alike:
            raise DataError(
                "The two posteriors must be of different samples or seeds, with equally many draws."
            )
        doubts = [own or unfished.diagnostics()["message"][0] for own in doubts]
        bottom, name = unfished["Z"].reshape(top.shape[1:]), unfished.samples[0]
        statistics["diverging"] = statistics["diverging"] | unfished.statistics[
            "diverging"
        ].reshape(bottom.shape)
    elif isinstance(unfished, numbers.Real) and 0 < unfished < np.inf:
        bottom, name = np.float64(unfished), f"{unfished:g}"
    else:
        raise DataError(f"unfished must be a posterior or a positive M, not {unfished!r}.")
    draws = {"ratio": top / bottom, "F_over_M": top / bottom - 1}
    samples = tuple(f"{sample}/{name}" for sample in fished.samples)
    return fished.with_draws(
        draws,
        samples=samples,
        statistics=statistics,
        doubts=tuple(doubts),
        model="a ratio of Z",
        notes=notes,
    ).checked()
