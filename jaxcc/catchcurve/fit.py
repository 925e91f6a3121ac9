"""A fitted catch curve."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc import likelihoods
from jaxcc._version import __version__
from jaxcc.catchcurve import replicates as simulation
from jaxcc.catchcurve.components import component_table
from jaxcc.catchcurve.objective import predict
from jaxcc.catchcurve.options import CurveOptions
from jaxcc.catchcurve.problem import Setup, default_start_count, set_up, starting_points
from jaxcc.catchcurve.samples import Grouped
from jaxcc.data.compositions import Compositions
from jaxcc.data.grouping import leaders, sum_in_place
from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing, warn, whole_number
from jaxcc.inference import criteria
from jaxcc.inference.bootstrap import Bootstrap
from jaxcc.inference.profile import column_of, interval_columns, profile, profile_limits
from jaxcc.inference.solution import Solution
from jaxcc.inference.status import tally
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.settings import current
from jaxcc.runtime.tiling import map_rows, take

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CatchCurveFit:
    """The maximum-likelihood fits of one catch curve to one or more samples.

    Methods that take `sample` need its label only where there are several.

    Attributes:
        model: the `CatchCurve` that was fitted.
        options: the settings of the search.
        solution: the optimiser's arrays. Its `nll` is the paper's form, without constants.
    """

    model: CurveOptions
    options: dict[str, Any]
    solution: Solution
    grouped: Grouped
    setup: Setup
    version: str = __version__

    @property
    def data(self) -> Compositions:
        """The compositions that were fitted."""
        return self.grouped.data

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out or pooled."""
        return self.grouped.notes

    def __len__(self) -> int:
        return len(self.solution)

    def __repr__(self) -> str:
        frame = self.to_frame()
        shown = ["sample", "case", "groups", "Z", "Z_se", *self._names[1:], "nll", "aicc", "status"]
        table = frame[shown].to_string(index=False, float_format="{:.4g}".format, max_rows=40)
        remarks = [
            f"{row.sample}: {row.message}" for row in frame[frame.message != ""][:5].itertuples()
        ]
        return "\n".join([f"Fit of {self.model!r}", table, *self.notes, *remarks])

    @property
    def _names(self) -> list[str]:
        """The parameters that some sample's model has."""
        return [
            n for n, on in zip(self.solution.names, self.setup.active.T, strict=True) if on.any()
        ]

    def _messages(self, aicc: np.ndarray) -> np.ndarray:
        words = np.where(self.setup.problems != "", self.setup.problems, self.solution.messages())
        span = self.model.last_age - self.grouped.first_age
        # The paper's equation 3: the model's last age should be one that almost no fish reach.
        cut_short = (self.solution.values[:, 0] * span < np.log(100)) & (self.model.last_age >= 200)
        for rows, remark in (
            (np.isinf(aicc), "AICc is infinite: it needs three more groups than parameters."),
            (
                cut_short,
                "Z is so low that over 1% of fish reach last_age, so it depends on last_age.",
            ),
        ):
            words[rows] = [f"{text} {remark}".strip() for text in words[rows]]
        return words

    def to_frame(self) -> pd.DataFrame:
        """Return one row per sample: estimates, standard errors, criteria, status and message."""
        grouped, solution = self.grouped, self.solution
        valid, nll = self.setup.problem.valid, solution.nll.copy()
        nll[valid] += likelihoods.by_name(self.model.likelihood).nll_constant(
            grouped.observed[valid], grouped.sample_size[valid], grouped.begins[valid]
        )
        groups = np.where(grouped.at_age.any(1), grouped.begins.sum(1), 0)
        free = (self.setup.problem.lower < self.setup.problem.upper).sum(1)
        every, estimates = solution.columns(), {}
        for name in self._names:
            on = self.setup.active[:, solution.names.index(name)]
            estimates[name], estimates[f"{name}_se"] = (
                np.where(on, every[name], np.nan),
                every[f"{name}_se"],
            )
        anomalies = self.setup.anomaly_ages.tolist()
        aicc = criteria.aicc(nll, free, groups - 1)
        return pd.DataFrame({
            "sample": self.data.samples,
            "case": self.setup.cases,
            "likelihood": self.model.likelihood,
            "groups": groups,
            **estimates,
            "nll": nll,
            "nll_kernel": solution.nll,
            "parameters": free,
            "aic": criteria.aic(nll, free),
            "aicc": aicc,
            **solution.flags(),
            "first_age": grouped.first_age,
            "plus_age": grouped.plus_age,
            "anomalies": [" ".join(label(age) for age in row if age == age) for row in anomalies],
            "sample_size": grouped.sample_size,
            "excluded": grouped.excluded,
            "message": self._messages(aicc),
        })  # fmt: skip

    def _fitted_row(self, sample: object | None) -> int:
        row = self.grouped.row(sample)
        if not self.solution.ok[row]:
            raise DataError(
                self.setup.problems[row]
                or f"{self.data.place(row)}: {self.solution.messages()[row]}"
            )
        return row

    def parameters(self, sample: object | None = None) -> dict[str, float]:
        """Return one sample's estimates, in the form that `CatchCurve.simulate` takes."""
        row = self._fitted_row(sample)
        values = zip(
            self.solution.names,
            self.solution.values[row].tolist(),
            self.setup.active[row],
            strict=True,
        )
        return {name: value for name, value, on in values if on}

    def covariance(self, sample: object | None = None) -> pd.DataFrame:
        """Return one sample's covariance matrix, over the parameters that have standard errors."""
        matrix = self.solution.covariance[self._fitted_row(sample)]
        known = np.isfinite(matrix.diagonal())
        names = np.array(self.solution.names)[known]
        return pd.DataFrame(matrix[np.ix_(known, known)], names, names)

    def expected_at_age(self) -> np.ndarray:
        """Return fitted proportions, samples by ages to the plus age. Unfitted samples are NaN."""
        ok, ages = self.solution.ok[:, None], self.grouped.at_age.shape[1]
        rows = (np.where(ok, self.solution.values, 1), self.setup.problem.data)
        slots = map_rows(predict, self.setup.objective, rows, width=64)
        return np.where(ok, np.add.reduceat(slots, np.arange(ages), axis=1), np.nan)

    def fitted(self, by: str = "age") -> pd.DataFrame:
        """Return observed and expected proportions, with a row per sample and "age" or "group"."""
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
        """Return one sample's fitted survival, selectivity, recruitment and proportion at age."""
        row = self._fitted_row(sample)
        values, ages = self.solution.values[row], self.setup.problem.data.anomaly_ages[row]
        return component_table(self.setup.objective, values, ages, self.grouped.plus_age)

    def _starts(self) -> np.ndarray:
        layout = self.setup.objective.layout
        return starting_points(
            layout, self.setup.problem, self.grouped.at_age, self.options["starts"]
        )

    def profile_interval(
        self, parameters: str | Sequence[str] = "Z", level: float = 0.95
    ) -> pd.DataFrame:
        """Return profile-likelihood intervals, with a row for each sample and parameter."""
        frames, starts = [], self._starts()
        for name in [parameters] if isinstance(parameters, str) else parameters:
            found = profile_limits(self.setup.problem, self.solution, name, starts, level)
            frame = pd.DataFrame(
                {"sample": self.data.samples, **interval_columns(self.solution, name, found)}
            )
            frame.loc[~self.setup.active[:, self.solution.names.index(name)], "estimate"] = np.nan
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def profile(
        self, parameter: str, values: Sequence[float], sample: object | None = None
    ) -> pd.DataFrame:
        """Return how far one sample's best `nll` rises when a parameter is held at each value."""
        row, problem = self._fitted_row(sample), self.setup.problem
        column, points = column_of(problem, parameter), np.asarray(values, float).ravel()
        low, high = problem.lower[row, column], problem.upper[row, column]
        if not (len(points) and ((points >= low) & (points <= high)).all()):
            raise DataError(f"Give values of {parameter} within its bounds, {low:g} to {high:g}.")
        starts = np.concatenate([self.solution.values[row, None], self._starts()[row]])[None]
        found = profile(problem, np.full(len(points), row), column, points, starts)
        rise = found.nll - self.solution.nll[row]
        return pd.DataFrame({parameter: points, "delta_nll": rise, "status": found.status})

    def simulate(
        self, replicates: int = 1, *, seed: int | None = None, sample: object | None = None
    ) -> Compositions:
        """Simulate one sample's groups from its fit: the data that `bootstrap` refits."""
        row = self._fitted_row(sample)
        values, data = take((self.solution.values, self.setup.problem.data), [row])
        name = self.data.samples[row]
        return simulation.simulate_one(
            self.setup.objective, values, data, name, replicates, resolve_seed(seed)
        )

    def bootstrap(
        self, replicates: int = 1000, *, seed: int | None = None, starts: int = 1
    ) -> Bootstrap:
        """Run a parametric bootstrap of every sample, each in the groups it was fitted in.

        Args:
            replicates: how many data sets to simulate from each fit.
            seed: the random seed. A replicate depends only on it, its index and its sample's label.
            starts: each refit begins at the estimate. More starts also look for other modes.
        """
        replicates, seed = simulation.check_replicates(replicates, len(self)), resolve_seed(seed)
        if len(self) == 1:
            self._fitted_row(None)
        search = {key: self.options[key] for key in ("max_iterations", "optimizer")}
        search["starts"] = whole_number("starts", starts, 1, 100_000)
        refits = simulation.refit_replicates(
            self.setup, self.solution, self.data.samples, replicates, seed, **search
        )
        fitted = self.solution.ok
        if failed := int((~refits.ok & fitted.repeat(replicates)).sum()):
            warn(
                f"{failed:,} bootstrap refits reached no optimum. The summary counts them and "
                "leaves them out."
            )
        estimates = np.where(self.solution.free & fitted[:, None], self.solution.values, np.nan)
        options = {**search, "precision": current().precision}
        return Bootstrap(self.model, self.data.samples, estimates, refits, options, seed)

    def plot(self, sample: object | None = None) -> "Figure":
        """Draw the fit beside its cumulative curve (figure 5), for one sample or all."""
        from jaxcc.catchcurve.plots import plot_fits

        return plot_fits([self], [self.model.likelihood], sample)

    def plot_components(self, sample: object | None = None) -> "Figure":
        """Draw one sample's survival, selectivity, recruitment and proportions (figure 1)."""
        from jaxcc.catchcurve.plots import plot_components

        row = self._fitted_row(sample)
        known = {k: v for k, v in self.parameters(sample).items() if k.startswith("anomaly_age")}
        anomalies = list(known.values()) or self.setup.anomaly_ages[row]
        full = self.model.full_selectivity_age if self.setup.cases[row] in (2, 4) else None
        return plot_components(self.components(sample), full, anomalies)


def fit_grouped(
    design: CurveOptions, grouped: Grouped, starts: int | None, **search: Any
) -> CatchCurveFit:
    """Fit the design's case to every usable sample."""
    count = (
        default_start_count(design)
        if starts is None
        else whole_number("starts", starts, 1, 100_000)
    )
    setup = set_up(design, grouped)
    points = starting_points(setup.objective.layout, setup.problem, grouped.at_age, count)
    solution = setup.problem.solve(points, label="Fitting", **search)
    options = {"starts": count, **search, "precision": current().precision}
    return CatchCurveFit(design, options, solution, grouped, setup)


def warn_of_failures(fits: Sequence[CatchCurveFit]) -> None:
    """Warn once if any fit reached no optimum, so that its NaN is never silent."""
    codes = np.concatenate([fit.solution.codes[~fit.solution.ok] for fit in fits])
    if len(codes):
        counts = listing(f"{count} {status}" for status, count in tally(codes).items())
        total = sum(map(len, fits))
        warn(
            f"{len(codes)} of {total} fits reached no optimum ({counts}): see their status and "
            "message."
        )
