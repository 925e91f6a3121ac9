"""A fitted `Mortality` model, with its jackknife over hauls, Pauly's regression and its plot.

Schools of young or old fish tilt a pooled curve without roughening it, so the fit cannot see them.
"""

import dataclasses
import functools
import itertools
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc, ndtr

from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import label
from jaxcc.errors import DataError, JaxccWarning, unknown
from jaxcc.inference.latent import averaging
from jaxcc.inference.latent.averaging import Mixture
from jaxcc.inference.results.assumptions import add_remark
from jaxcc.inference.results.bootstrap import check_replicates
from jaxcc.inference.results.fit import fields_of, printed, public_class
from jaxcc.inference.results.model_fit import ModelFit
from jaxcc.inference.results.profile import student
from jaxcc.io.contents import Blocks, Plot, Titled, View, rounded
from jaxcc.messages import either, spelled
from jaxcc.mortality import doubts, limits, problem
from jaxcc.mortality.doubts import fitted_table, strengths
from jaxcc.mortality.limits import contrasts
from jaxcc.mortality.options import LEAST_Z, MortalityOptions
from jaxcc.mortality.problem import MortalitySetup
from jaxcc.mortality.samples import Samples
from jaxcc.mortality.single import draw_counts
from jaxcc.plotting.estimates import sample_axis
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain
from jaxcc.runtime.keys import replicate_ids, replicate_key, resolve_seed
from jaxcc.runtime.tiling import map_rows, take
from jaxcc.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PERTURBATIONS = 64
_MOST_CURVES = 24
_NO_LIMITS = "No limits could be found, since the refits that they need failed."
TABLES = {
    "estimates": "Total mortality",
    "strengths": "Year-class strengths, as multiples of the median",
    "fitted": "Fish caught and expected",
    "ratio": "Ratio of Z",
    "test": "Test of one Z against a Z for each period",
}


class Clustering(NamedTuple):
    """The variance among hauls, what independent fish would give, and the degrees of freedom."""

    among: Float[np.ndarray, "members quantities"]
    within: Float[np.ndarray, "members quantities"]
    freedom: Float[np.ndarray, " members"]


def _variants(setup: MortalitySetup, member: int) -> tuple[np.ndarray, list[np.ndarray], float]:
    """Return a member's counts with noise added, those without each haul by year, and their df."""
    found, counts = setup.found, setup.counts[member]
    fitted = found.axis.grid.inside | found.axis.grid.plus
    signs = np.random.default_rng(0).choice([-1, 1], (_PERTURBATIONS, *counts.shape))
    noisy = counts + signs * np.sqrt(counts).clip(max=counts) / 2
    without, freedom = [], 0.0
    for place, row in np.ndenumerate(setup.rows[member]):
        hauls = found.hauls[found.owner == row]
        hauls = hauls[hauls[:, fitted].any(1)]
        part = np.repeat(counts[None], len(hauls), 0)
        # Sums of the others are exactly zero where they should be, as differences are not.
        part[:, *place] = [np.delete(hauls, i, 0).sum(0) for i in range(len(hauls))]
        sizes = hauls[:, fitted].sum(1)
        without.append(part)
        freedom += sizes.sum() ** 2 / (sizes**2).sum() - 1  # unequal hauls count as fewer
    return noisy, without, max(freedom, 1)


def clustering(setup: MortalitySetup, periods: int) -> Clustering:
    """Refit every usable member's variants. A variance is NaN if one of those refits failed."""
    sums, members = contrasts(periods), np.flatnonzero(setup.problem.valid)
    blank = np.full((len(setup.samples), len(sums)), np.nan)
    found = Clustering(blank, blank.copy(), blank[:, 0].copy())
    for member in members.tolist():
        noisy, without, found.freedom[member] = _variants(setup, member)
        problem = setup.design.problem(np.concatenate([noisy, *without]), True)
        fits = problem.solve(problem.starts(1))
        logs = np.log(np.where(fits.ok[:, None], fits.values[:, :periods], np.nan)) @ sums.T
        first, *years = np.split(logs, np.cumsum([len(noisy), *map(len, without)])[:-1])
        found.within[member] = 4 * first.var(0, ddof=1)
        found.among[member] = sum((len(year) - 1) * year.var(0) for year in years)
    return found


def length_converted(options: MortalityOptions, found: Samples) -> pd.DataFrame:
    """Fit each sample's classes that have fish, from `first_length` or else from past the peak."""
    assert options.growth is not None
    (Linf, K), grid, middles = options.growth, found.axis.grid, found.axis.middles
    age = -np.log1p(-np.where(grid.inside, middles, 0) / Linf) / K
    used = grid.inside & (found.counts > 0) & (found.problems == "")[:, None]
    y = np.log(np.where(used, found.counts, 1) / grid.span)
    if options.first_length is None:
        used &= np.arange(len(age)) > np.where(used, y, -np.inf).argmax(1)[:, None]
    count = used.sum(1)
    enough, n = count > 2, np.maximum(count, 3)
    x, y = (used * (v - (used * v).sum(1, keepdims=True) / n[:, None]) for v in (age, y))
    spread = np.where(enough, (x * x).sum(1), np.nan)
    Z = -(x * y).sum(1) / spread
    se = np.sqrt(((y + Z[:, None] * x) ** 2).sum(1) / (n - 2) / spread)
    half = student(n - 2.0, options.level) * se
    message = np.where(
        Z <= 0, f"The line is flat or rising: raise {spelled('first_length')}.", ""
    ).astype(object)
    message[~enough] = (
        f"A line needs three classes with fish past the peak: give {spelled('first_length')}."
    )
    if options.unit is not None:
        message[message == ""] = "These limits take no account of hauls."
    status = np.select([~enough, Z <= 0], [Status.INVALID_DATA.label, "unreliable"], "converged")
    return pd.DataFrame({
        "sample": found.labels,
        "Z": Z, "Z_se": se, "Z_lower": Z - half, "Z_upper": Z + half,
        "n": (used * found.counts).sum(1),
        "first_length": np.where(enough, middles[used.argmax(1)], np.nan),
        "last_length": np.where(enough, np.where(used, middles, 0).max(1), np.nan),
        "status": status,
        "message": np.where(found.problems == "", message, found.problems),
    })  # fmt: skip


def _with_limits(axes: "Axes", x: Any, table: pd.DataFrame, name: str) -> None:
    axes.vlines(x, table[f"{name}_lower"], table[f"{name}_upper"], color=COLOURS[0], linewidth=1)
    axes.plot(x, table[name], "o", color=COLOURS[0], markersize=4)


def _curve(axes: "Axes", rows: pd.DataFrame, title: str) -> None:
    from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

    kind, top = rows.columns[1], rows[["observed", "curve"]].max().max()
    counts, plus = rows["observed"], rows[rows["plus_group"]]
    # The axis keeps two labels, and a mark for no fish lies below one fish.
    least = min(counts[counts > 0].min(), top / 10 if counts.all() else 1) if counts.any() else 1
    floor = 10.0 ** math.floor(math.log10(least)) / 2
    if len(plus):
        shown = plus["observed"].clip(lower=floor)
        axes.plot(plus[kind], shown, "s", color=GUIDE, ms=5, mfc="none", label="plus group")
        axes.plot(plus[kind], plus["curve"], "_", color=COLOURS[1], ms=10, mew=1.5)
    rows = rows[~rows["plus_group"]]
    caught = rows["observed"] > 0
    axes.plot(rows[kind][caught], rows["observed"][caught], "o", color=GUIDE, ms=4, label="caught")
    empty = rows[kind][~caught]
    axes.plot(empty, [floor] * len(empty), "x", color=GUIDE, ms=4, label="none caught")
    axes.plot(
        rows[kind], rows["expected"], color=COLOURS[5], linewidth=0.9, label="with year classes"
    )
    axes.plot(rows[kind], rows["curve"], color=COLOURS[1], label="steady recruitment")
    axes.set(yscale="log", xlabel=kind.capitalize(), ylabel="Fish")
    axes.set_ylim(floor / 1.3, 1.5 * top)
    axes.set_title(plain(title), fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter())


def plot_mortality(
    fitted: pd.DataFrame, rates: pd.DataFrame, cohorts: pd.DataFrame | None, level: float
) -> "Figure":
    """Draw a curve for each sample, unless there are many; Z; and a joint fit's cohorts."""
    curves = list(fitted.groupby("sample", sort=False))
    if not curves:
        raise DataError("No sample was fitted, so there is nothing to draw: see their messages.")
    curves = curves if len(curves) <= _MOST_CURVES else []
    summary, limits = len(rates) > 1 or cohorts is not None, f"with {level * 100:g}% limits"
    count = len(curves) + summary + (cohorts is not None)
    figure, grid = panels(count, 3 if count < 13 else 4, (4.0, 3.0) if count > 1 else (7.0, 4.2))
    by_sample = rates.set_index("sample")
    for axes, (name, rows) in zip(grid[count - len(curves) :], curves, strict=True):
        title = textwrap.fill(str(name), 40)
        if cohorts is None:
            ends = by_sample.loc[str(name), ["Z", "Z_lower", "Z_upper"]]
            title += ": " if len(title) < 14 else "\n"
            title += "Z = {:.3g} ({:.3g} to {:.3g})".format(*ends)  # type: ignore[misc]
        _curve(axes, rows, title)
    if summary:
        _with_limits(grid[0], range(len(rates)), rates, "Z")
        sample_axis(grid[0], list(rates["sample"]))
        grid[0].set(ylabel=f"Z per year, {limits}", ylim=(0, None))
    if cohorts is not None:
        grid[0].set_xlabel("Years")
        _with_limits(grid[1], cohorts["year_class"], cohorts, "strength")
        grid[1].axhline(1, color=GUIDE, linestyle="--", linewidth=0.8)
        grid[1].set(xlabel="Year class", ylabel=f"Strength, {limits}", ylim=(0, None))
        grid[1].locator_params("x", nbins=5, integer=True)
    if curves:
        keys = {line.get_label(): line for axes in grid[-len(curves) :] for line in axes.lines}
        handles = [line for name, line in keys.items() if not str(name).startswith("_")]
        figure.legend(
            handles=handles, frameon=False, ncols=5, fontsize="small", loc="outside lower center"
        )
    return figure


def _limits(_: None, row: tuple[Mixture, Any]) -> Any:
    return averaging.limits_of(*row)


def _draw(shared: tuple[Any, Any], row: tuple[Any, ...]) -> Any:
    return draw_counts(*shared, replicate_key(row[2]), *row[:2])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MortalityFit(ModelFit):
    """Estimates of total mortality, with a row for each sample, or for each period of a joint fit.

    The limits of `to_frame` allow for the uncertain variance of recruitment, and for hauls. Those
    of `profile_interval` and `bootstrap` do not, so they are too narrow.

    Attributes:
        model: the `Mortality` that was fitted.
        options: the settings of the search.
        solution: the optimiser's arrays.
    """

    setup: MortalitySetup

    @functools.cached_property
    def _distribution(self) -> tuple[Mixture, np.ndarray]:
        """Each member's mixture of log Z and of log ratios, and their degrees of freedom."""
        logs = limits.mixtures(self.setup.problem, self.solution)
        if self.model.unit is None:
            return logs, np.full(logs.means[:, 0].shape, np.inf)
        among, within, freedom = clustering(self.setup, len(self.model._rates))
        variances = logs.variances + np.maximum(among - within, 0)[:, None]
        total = (logs.weights[..., None] * variances).sum(1)
        # Satterthwaite's rule: only the part that the hauls measure has few degrees of freedom.
        freedom = freedom[:, None] * np.maximum(total / np.maximum(among, within), 1) ** 2
        return logs._replace(variances=variances), freedom

    def _normal_level(self, freedom: np.ndarray) -> np.ndarray:
        """Return the level at which normal limits are as wide as Student's at the model's."""
        reach = student(freedom, self.model.level)
        return np.asarray(2 * ndtr(np.minimum(reach, 7)) - 1)

    @property
    def _labels(self) -> list[str]:
        if not self.model.periods:
            return list(self.setup.samples)
        first, last = self.setup.samples[0].rsplit("-", 1)
        edges = [int(first), *self.model.periods, int(last) + self.model.settled]
        return [f"{a}-{b - 1}" if a < b else f"before {b}" for a, b in itertools.pairwise(edges)]

    def _by_row(self) -> tuple[Mixture, np.ndarray, np.ndarray]:
        """Return each row's mixture of log Z, its degrees of freedom, and its estimate of Z."""
        (logs, freedom), each = self._distribution, len(self.model._rates)
        parts = (x[..., :each].swapaxes(1, 2).reshape(-1, x.shape[1], 1) for x in logs[1:])
        Z = np.where(self.solution.ok[:, None], self.solution.values[:, :each], np.nan)
        return Mixture(logs.weights.repeat(each, 0), *parts), freedom[:, :each].ravel(), Z.ravel()

    def _rates(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add what follows from Z, after its own columns."""
        Z, lower, upper = (frame[name] for name in ("Z", "Z_lower", "Z_upper"))
        added = {"S": np.exp(-Z), "S_lower": np.exp(-upper), "S_upper": np.exp(-lower)}
        added |= {"A": -np.expm1(-Z), "A_lower": -np.expm1(-lower), "A_upper": -np.expm1(-upper)}
        if (M := self.model.M) is not None:
            ends = {"": Z, "_lower": lower, "_upper": upper}
            added |= {f"F{end}": (x - M).clip(lower=0) for end, x in ends.items()}
            added |= {f"F/Z{end}": 1 - M / x.clip(lower=M) for end, x in ends.items()}
            remark = " Z is below M, so F is given as 0."
            frame.loc[Z < M, "message"] = (frame["message"] + remark).str.strip()
        after = list(frame).index("Z_upper") + 1
        return pd.concat(
            [frame.iloc[:, :after], pd.DataFrame(added), frame.iloc[:, after:]], axis=1
        )

    @functools.cached_property
    def _frame(self) -> pd.DataFrame:
        setup, solution, (logs, freedom, Z) = self.setup, self.solution, self._by_row()
        rows = (logs, self._normal_level(freedom))
        se, lower, upper = (x[:, 0] for x in map_rows(limits.summarise, None, rows, width=64))
        member, message = np.arange(len(self)).repeat(len(Z) // len(self)), self._messages()
        # The limits allow for a variance that is near zero, so that bound needs no remark.
        message[solution.ok & ~solution.undetermined.any(1)] = ""
        remarks = doubts.doubts(setup, solution)
        flat = np.asarray((Z < 2 * LEAST_Z).reshape(len(self), -1).any(1))
        remarks[_NO_LIMITS] = solution.ok & np.isnan(se).reshape(len(self), -1).any(1)
        remarks = {text: rows & ~flat for text, rows in remarks.items()} | {doubts.FLAT: flat}
        Z, se, lower, upper = (np.where(Z < 2 * LEAST_Z, np.nan, x) for x in (Z, se, lower, upper))
        for remark, concerned in remarks.items():
            add_remark(message, concerned, remark)
        columns, data = self._columns(), setup.problem.data.data
        fish = sum(x.reshape(len(self), -1).sum(1) for x in (data.counts, data.rest.count))
        shown = [n for n in self._names if not n.startswith(("Z", "intercept"))]
        others = {name: columns[name] for name in (*shown, "nll", "parameters", "aic", "aicc")}
        others |= {"n": np.where(setup.problem.valid, fish, np.nan), **solution.flags()}
        estimates = {"sample": self._labels, "Z": Z, "Z_se": se, "Z_lower": lower, "Z_upper": upper}
        rest = {name: column[member] for name, column in (others | {"message": message}).items()}
        return self._rates(pd.DataFrame(estimates | rest))

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates, with a row for each sample, or for each period of a joint fit.

        - `Z` is total mortality per year, with `Z_se`. `S` is annual survival, and `A` = 1 - S is
          annual mortality. If M was given, `F` and `F/Z` follow. Each has `_lower` and `_upper`
          limits.
        - `sigma` is the sd of log year-class strength, which runs low where there are few ages, and
          `rho` is its autocorrelation.
        - Half the fish are selected at `age50`, and 95% are `rise` years later.
        - `noise`, in a joint fit, is the CV that no cohort explains.
        - `n` is the number of fish. In a joint fit it counts those of all the years.
        - `nll`, from which `aic` and `aicc` come, includes the priors.
        - `status` says how the search ended. `message` says what is doubtful, such as a last age
          that looks like an unmarked plus group.
        """
        return self._frame.copy()

    def __repr__(self) -> str:
        frame = self.to_frame()
        shown = [
            "sample",
            "Z",
            "Z_se",
            "Z_lower",
            "Z_upper",
            "S",
            "A",
            "F",
            "F/Z",
            "sigma",
            "status",
        ]
        table = frame[[name for name in shown if name in frame]]
        remarks = zip(frame["sample"], frame["message"], strict=True)
        return printed(f"Fit of {self.model!r}", table, self.notes, remarks)

    def strengths(self) -> pd.DataFrame:
        """Return each year class's `strength`, as a multiple of the median one's, with limits.

        A row is one age or length in one sample, or in a joint fit one `year_class`.
        """
        return strengths(self.setup, self.solution, self.model.level)

    def fitted(self) -> pd.DataFrame:
        """Return the fish caught and expected, with a row for each sample and age or length.

        `observed` is the catch, `curve` what steady recruitment would give, and `expected` that
        times the year class's strength. A row marked `plus_group` has no strength of its own, so it
        is expected at the mean of the year classes.
        """
        return fitted_table(self.setup, self.solution)

    def regression(self) -> pd.DataFrame:
        """Return Z by Pauly's length-converted regression, for each sample of a fit to lengths.

        The line runs from the model's `first_length`, or else from one class past the peak. The
        rates are named as in `to_frame`, and `first_length` and `last_length` give the classes
        used. Its Student limits are too narrow, so report those of `to_frame`.
        """
        if self.model.growth is None:
            raise DataError("That regression is for lengths. For ages, use estimate_survival.")
        return self._rates(length_converted(self.model, self.setup.found))

    def ratio(self, numerator: object, denominator: object) -> pd.DataFrame:
        """Return one row with the `ratio` of two values of Z, and its `lower` and `upper` limits.

        Separate samples are taken as independent. If they share year classes, fit them jointly.

        Args:
            numerator: a sample's label, or a period's, such as "2021-2023".
            denominator: the label of the sample or period to divide by.
        """
        names, (logs, freedom, Z) = self._labels, self._by_row()
        for name in (numerator, denominator):
            if label(name) not in names:
                raise unknown("sample", label(name), names)
        i, j = names.index(label(numerator)), names.index(label(denominator))
        for row in (i, j):
            if i == j or np.isnan(self._frame["Z_se"][row]):
                cause = "Name two samples." if i == j else self._frame["message"][row]
                raise DataError(f"{names[row]} gives no ratio. {cause}")
        if self.model.joint:
            pairs = list(itertools.combinations(range(len(names)), 2))
            k, (whole, every) = len(names) + pairs.index((min(i, j), max(i, j))), self._distribution
            means = np.sign(i - j) * whole.means[..., k, None]
            both, df = Mixture(whole.weights, means, whole.variances[..., k, None]), every[:, k]
        else:
            a, b = take(logs, i), take(logs, j)
            parts = (np.outer(a[0], b[0]), a.means - b.means.T, a.variances + b.variances.T)
            both = Mixture(parts[0].reshape(1, -1), *(x.reshape(1, -1, 1) for x in parts[1:]))
            df = freedom[[i, j]].min(keepdims=True)
        found = np.exp(map_rows(_limits, None, (both, self._normal_level(df)), width=1))[0]
        return pd.DataFrame({
            "numerator": names[i], "denominator": names[j], "ratio": Z[i] / Z[j],
            "lower": found[0], "upper": found[1],
        })  # fmt: skip

    def _refitted(self, **changes: Any) -> Any:
        model = dataclasses.replace(self.model, **changes)
        search = {key: self.options[key] for key in ("max_iterations", "optimizer")}
        return model._fit(
            problem.set_up(model, self.setup.found), self.options["starts"], None, **search
        )

    def test(self) -> pd.DataFrame:
        """Test a joint fit's periods against one common Z, by the ratio of their likelihoods.

        Returns:
            A row for each of the two models. The second has the `statistic`, its `df` and the
            `p_value`, which is small if the periods differ.
        """
        if not self.model.periods:
            raise DataError(
                f"The test is between periods: give {spelled('joint', True)} and "
                f"{either('periods=[YEAR]', '--periods YEAR')}."
            )
        common = self._refitted(periods=(), settled=False)
        fits, df = (common.solution, self.solution), len(self.model.periods)
        nll = np.array([fit.nll[0] if fit.ok[0] else np.nan for fit in fits])
        statistic, logs = np.maximum(2 * (nll[0] - nll[1]), 0), self._distribution[0]
        # The limits are wider than the likelihood alone would make them, and so the test is too.
        sums = limits.contrasts(df + 1)[df + 1 :] / self.solution.values[0, : df + 1]
        plain = ((sums @ self.solution.covariance[0, : df + 1, : df + 1]) * sums).sum(1)
        inflation = np.fmax((logs.weights[0] @ logs.variances[0, :, df + 1 :] / plain).mean(), 1)
        return pd.DataFrame({
            "model": ["one Z", "Z by period"], "nll": nll, "df": [np.nan, df],
            "statistic": [np.nan, statistic / inflation],
            "p_value": [np.nan, chdtrc(df, statistic / inflation)],
            "status": [fit.status[0] for fit in fits],
        })  # fmt: skip

    def simulate(
        self, replicates: int = 1, *, seed: int | None = None, sample: object | None = None
    ) -> Compositions:
        """Return samples drawn from one sample's fit, each with new year classes.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            sample: the sample's label, which is needed only if there are several.
        """
        self.setup.check_simulable()
        row, setup, axis = self._fitted_row(sample), self.setup, self.setup.found.axis
        index = np.arange(check_replicates(replicates))
        ids = replicate_ids(resolve_seed(seed), setup.samples[row], index)
        rows = take((self.solution.values, setup.problem.data), np.full(len(ids), row))
        counts = map_rows(_draw, (setup.design.objective, axis.grid), (*rows, ids), width=64)
        kept = len(axis.labels) if not axis.grid.plus.any() else axis.grid.plus.argmax() + 1
        return Compositions(
            counts[:, :kept], axis.labels[:kept], index, kind=self.data.kind,
            plus_group=bool(axis.grid.plus.any()),
        )  # fmt: skip

    def _estimates(self) -> pd.DataFrame:
        """Return `to_frame`, and for lengths the row of Pauly's regression below each sample's."""
        frame = self.to_frame()
        if self.model.growth is None:
            return frame
        frame = pd.concat({"likelihood": frame, "regression": self.regression()}, names=["method"])
        frame = frame.sort_index(level=1, kind="stable").reset_index(0).reset_index(drop=True)
        frame.insert(0, "sample", frame.pop("sample"))
        return frame

    def _view(self, table: str = "estimates", ratio: Sequence[str] = ()) -> View:
        frame = self._estimates()
        tables = {"estimates": frame}
        if self.model.periods:
            tables["test"] = self.test()
        if ratio:
            tables["ratio"] = self.ratio(*ratio)
        if table not in tables:
            tables[table] = getattr(self, table)()
        shown = ["sample", "method", "n", "Z", "Z_se", "Z_lower", "Z_upper", "S", "A"]
        shown += ["F", "F_lower", "F_upper", "F/Z", "sigma", "rho", "status"]
        brief = frame.assign(n=rounded(frame["n"]))[[name for name in shown if name in frame]]
        limits = f", with {self.model.level * 100:g}% limits"
        blocks: Blocks = []
        for name, rows in (tables | {"estimates": brief}).items():
            blocks += ["", Titled(TABLES[name] + limits * (name not in ("fitted", "test")), rows)]
        caption = "The fish caught and the fitted curves, with the estimates of Z and their limits."
        plots, notes = [Plot(caption, self.plot)], [_method(self.model)]
        return View(tables[table], lambda: blocks[1:], plots, notes)

    def plot(self, sample: object | None = None) -> "Figure":
        """Draw each sample's catches on a log scale, with its fitted curve.

        Several samples also get a panel of Z with its limits, and a joint fit gets one of
        year-class strengths. The curves are left out if there are more than 24.

        Args:
            sample: the label of one sample to draw. The default draws them all.

        Returns:
            A Matplotlib figure.
        """

        fitted, frame = self.fitted(), self.to_frame()
        if sample is not None:
            if label(sample) not in self.setup.found.labels:
                raise unknown("sample", label(sample), self.setup.found.labels)
            fitted, frame = (
                fitted[fitted["sample"] == label(sample)],
                frame[frame["sample"].isin([label(sample)]) | self.model.joint],
            )
        return plot_mortality(
            fitted, frame, self.strengths() if self.model.joint else None, self.model.level
        )

    @classmethod
    def _score(cls, fits: Sequence[Any]) -> Any:
        if any(fit.model.joint for fit in fits):
            raise DataError("Joint fits are not ranked: use the test method of one with periods.")
        return super()._score(fits)

    def _state(self) -> dict[str, Any]:
        logs, freedom = self._distribution
        return {
            "model": fields_of(self.model), "options": self._saved_options(), "data": self.data,
            "solution": self.solution, "distribution": [*logs, freedom],
        }  # fmt: skip

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        model = public_class("Mortality")(**state["model"])
        with warnings.catch_warnings(action="ignore", category=JaxccWarning):
            fit = cls(model, state["options"], state["solution"], model.set_up(state["data"]))
        *logs, freedom = state["distribution"]
        vars(fit)["_distribution"] = Mixture(*logs), freedom
        return fit


def _method(model: MortalityOptions) -> str:
    """Say what was fitted, and what it assumes."""
    curve = "catch curve" if model.growth is None else "length-converted catch curve"
    estimated = model.first_age is None and model.first_length is None
    selectivity = "logistic selectivity" if estimated else "full selection"
    return (
        f"The method is a {'joint ' * model.joint}{curve} with {selectivity} and random year-class "
        "strengths. It assumes no trend in recruitment, and the same mortality at every age and in "
        f"every year{' of a period' * bool(model.periods)}."
    )
