"""A model's maximum-likelihood fits, with their profiles and bootstrap."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.errors import DataError, confidence_level, listing, warn, whole_number
from jaxcc.inference.datasets import SavedSetup, simulate_sets
from jaxcc.inference.results.bootstrap import (
    Bootstrap,
    check_replicates,
    run_replicates,
    warn_of_failed_refits,
)
from jaxcc.inference.results.comparison import aic, aicc
from jaxcc.inference.results.fit import Fit, Scores, printed
from jaxcc.inference.results.profile import column_of, interval_columns, profile, profile_limits
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Solution
from jaxcc.messages import spelled
from jaxcc.runtime.keys import replicate_ids, resolve_seed
from jaxcc.runtime.settings import current
from jaxcc.status import tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Fit):
    """The maximum-likelihood fits of one `Model` to one or more samples.

    Methods that take `sample` need its label only where there are several.

    Attributes:
        model: the model that was fitted. It is its description in words if a file was loaded
            without it.
        options: the settings of the search.
        solution: the optimiser's arrays, with a row for each sample.
        setup: the data, as they were prepared for the optimiser.
        version: the version of jaxcc that made the fit.
    """

    model: Any
    options: dict[str, Any]
    solution: Solution
    setup: Setup
    version: str = __version__

    @property
    def data(self) -> Any:
        """The data that were fitted."""
        return self.setup.data

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out or pooled."""
        return self.setup.notes

    def __len__(self) -> int:
        return len(self.solution)

    def __repr__(self) -> str:
        frame = self.to_frame()
        return printed(
            f"Fit of {self.model if isinstance(self.model, str) else repr(self.model)}",
            frame[["sample", *self._shown(), "nll", "aicc", "status"]],
            self.notes,
            zip(frame["sample"], frame["message"], strict=True),
        )

    @property
    def _names(self) -> list[str]:
        """The parameters that some sample's model has."""
        used = np.asarray(self.setup.active.any(0))
        return [name for name, on in zip(self.solution.names, used, strict=True) if on]

    def _shown(self) -> list[str]:
        return [column for name in self._names for column in (name, f"{name}_se")]

    @property
    def _reported(self) -> Solution:
        """The solution whose covariances are reported, which a family may correct."""
        return self.solution

    def _messages(self) -> np.ndarray:
        return np.where(self.setup.problems != "", self.setup.problems, self.solution.messages())

    def _columns(self) -> dict[str, Any]:
        setup, solution = self.setup, self.solution
        nll = solution.nll + setup.constant()
        free = (setup.problem.lower < setup.problem.upper).sum(1)
        every, estimates = self._reported.columns(), {}
        for name in self._names:
            on = setup.active[:, solution.names.index(name)]
            estimates[name] = np.where(on, every[name], np.nan)
            estimates[f"{name}_se"] = every[f"{name}_se"]
        return {
            "sample": setup.samples,
            **estimates,
            "nll": nll,
            "parameters": free,
            "aic": aic(nll, free),
            "aicc": aicc(nll, free, setup.observations),
            **solution.flags(),
        }

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates, with a row for each sample.

        - Each parameter has a column, and another ending in `_se` for its standard error.
        - `nll` is the negative log-likelihood. `aic` and `aicc` come from it, the number of
          `parameters` that were estimated and the number of `observations`.
        - `status` says how the search ended (see `Status`), and `message` what is wrong, if
          anything is. `iterations` counts the best start's steps.
        - `at_bound` and `undetermined` name the parameters that have no standard error for those
          reasons.
        """
        extra = {"observations": self.setup.observations, "message": self._messages()}
        return pd.DataFrame(self._columns() | extra)

    def _fitted_row(self, sample: object | None) -> int:
        row = self.setup.row(sample)
        if not self.solution.ok[row]:
            raise DataError(
                self.setup.problems[row] or f"{self.setup.place(row)}: {self._messages()[row]}"
            )
        return row

    def parameters(self, sample: object | None = None) -> dict[str, float]:
        """Return one sample's estimates by name, in the form that `nll` and `draw` take.

        Args:
            sample: the sample's label, which is needed only if there are several.
        """
        row = self._fitted_row(sample)
        values = zip(self.solution.names, self.solution.values[row].tolist(), strict=True)
        return dict(pair for pair, on in zip(values, self.setup.active[row], strict=True) if on)

    def covariance(self, sample: object | None = None) -> pd.DataFrame:
        """Return one sample's covariance matrix, over the parameters that have standard errors.

        Args:
            sample: the sample's label, which is needed only if there are several.
        """
        matrix = self._reported.covariance[self._fitted_row(sample)]
        known = np.isfinite(matrix.diagonal())
        names = np.array(self.solution.names)[known]
        return pd.DataFrame(matrix[np.ix_(known, known)], names, names)

    def _with_model(self) -> Setup:
        if isinstance(self.setup, SavedSetup):
            raise DataError("This needs the model: use jaxcc.load_fit(path, model).")
        return self.setup

    def _critical(self, name: str, level: float) -> Float[np.ndarray, "samples 2"] | None:
        """Return the root deviance at a parameter's profile limits, or None for the normal one."""
        return None

    def profile_interval(
        self, parameters: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return profile-likelihood intervals, with a row for each sample and parameter.

        Each row has the `estimate` and its `lower` and `upper` limits. `lower_at_bound` and
        `upper_at_bound` mark a limit that is only the parameter's bound, and `message` explains a
        limit that is missing or doubtful.

        Args:
            parameters: a name or several. The default is all that were estimated.
            level: the level of the intervals.
        """
        setup, solution = self._with_model(), self.solution
        if parameters is None:
            estimated = zip(solution.names, solution.free.any(0), strict=True)
            parameters = [name for name, free in estimated if free] or self._names
        frames, starts = [], setup.problem.starts(self.options["starts"])
        for name in [parameters] if isinstance(parameters, str) else parameters:
            critical = self._critical(name, confidence_level(level))
            found = profile_limits(setup.problem, solution, name, starts, level, critical)
            frame = pd.DataFrame(
                {"sample": setup.samples, **interval_columns(solution, name, found)}
            )
            frame.loc[~setup.active[:, solution.names.index(name)], "estimate"] = np.nan
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def profile(
        self, parameter: str, values: Sequence[float], sample: object | None = None
    ) -> pd.DataFrame:
        """Hold one parameter at each of several values, and fit the others again.

        Args:
            parameter: its name.
            values: the values to hold it at, which must lie within its bounds.
            sample: the sample's label, which is needed only if there are several.

        Returns:
            A row for each value, with the rise in the negative log-likelihood (`delta_nll`) and the
            refit's `status`.
        """
        row, problem = self._fitted_row(sample), self._with_model().problem
        column, points = column_of(problem, parameter), np.asarray(values, float).ravel()
        low, high = problem.lower[row, column], problem.upper[row, column]
        if not (len(points) and ((points >= low) & (points <= high)).all()):
            raise DataError(f"Give values of {parameter} within its bounds, {low:g} to {high:g}.")
        others = problem.starts(self.options["starts"])[row]
        starts = np.concatenate([self.solution.values[row, None], others])[None]
        found = profile(problem, np.full(len(points), row), column, points, starts)
        rise = found.nll - self.solution.nll[row]
        return pd.DataFrame({parameter: points, "delta_nll": rise, "status": found.status})

    def simulate(
        self, replicates: int = 1, *, seed: int | None = None, sample: object | None = None
    ) -> Any:
        """Return a list of data sets drawn from one sample's fit: those that `bootstrap` refits.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            sample: the sample's label, which is needed only if there are several.
        """
        row, setup = self._fitted_row(sample), self._with_model()
        index = np.arange(check_replicates(replicates))
        ids = replicate_ids(resolve_seed(seed), setup.samples[row], index)
        return simulate_sets(setup, row, self.solution.values, ids)

    def bootstrap(
        self, replicates: int = 1000, *, seed: int | None = None, starts: int = 1
    ) -> Bootstrap:
        """Run a parametric bootstrap: simulate each sample from its fit, and refit.

        Args:
            replicates: how many data sets to simulate from each fit.
            seed: the random seed. A replicate depends only on it, its index and its sample's label.
            starts: each refit begins at the estimate. More starts also look for other modes.

        Returns:
            The refits. Their `summary()` has each parameter's bias, sd and percentile interval.
        """
        setup, solution, seed = self._with_model(), self.solution, resolve_seed(seed)
        replicates = check_replicates(replicates, len(self), len(solution.names) ** 2 or 1)
        if len(self) == 1:
            self._fitted_row(None)
        search = {key: self.options[key] for key in ("max_iterations", "optimizer")}
        starts = whole_number("starts", starts, 1, 100_000)
        queue = setup.problem.queue(-(-replicates * len(self) // current().workers) * starts)
        refit = setup.refitter(solution, starts, queue, **search)
        size = max(queue.capacity // starts, 1)
        refits = run_replicates(refit, setup.samples, replicates, seed, size)
        warn_of_failed_refits(
            refits.ok[solution.ok.repeat(replicates)],
            f"More starts or {spelled('max_iterations')} may help.",
        )
        estimates = np.where(solution.free & solution.ok[:, None], solution.values, np.nan)
        options = {**search, "starts": starts, "precision": current().precision}
        return Bootstrap(self.model, setup.samples, estimates, refits, options, seed, fit=self)

    def plot(self, sample: object | None = None) -> "Figure":
        """Draw one sample's likelihood profile of each parameter, or several samples' estimates.

        Args:
            sample: the label of the sample to profile. Without it, a fit to several samples shows
                their estimates side by side.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.plotting.estimates import plot_estimates, plot_profiles

        if (sample is None and len(self) > 1) or isinstance(self.setup, SavedSetup):
            return plot_estimates(self.to_frame(), self._names)
        row, problem, curves = self._fitted_row(sample), self.setup.problem, {}
        for j in np.flatnonzero(self.solution.free[row]):
            name, best = self.solution.names[j], self.solution.values[row, j]
            low, high = problem.lower[row, j], problem.upper[row, j]
            rough = min(max(abs(best), 1), high - low) / 8
            reach = 3.5 * np.nan_to_num(self.solution.standard_errors[row, j], nan=rough)
            points = np.linspace(max(best - reach, low), min(best + reach, high), 41).tolist()
            curves[name] = (self.profile(name, points, sample), best)
        return plot_profiles(curves)

    @classmethod
    def _check_comparable(cls, fits: Sequence[Any]) -> None:
        for j, fit in enumerate(fits[1:], 1):
            if reason := fits[0].setup.mismatch(fit.setup):
                raise DataError(f"Fit {j} cannot be ranked against fit 0: {reason}")

    @classmethod
    def _score(cls, fits: Sequence[Any]) -> Scores:
        cls._check_comparable(fits)
        names = [fit.model if isinstance(fit.model, str) else repr(fit.model) for fit in fits]
        names = [name.removesuffix("()") for name in names]
        frames = [fit.to_frame().assign(name=name) for fit, name in zip(fits, names, strict=True)]
        return Scores(names, frames, ("name",), [name for fit in fits for name in fit._names])

    def _saved_options(self) -> dict[str, Any]:
        """A file holds no code, so a loaded fit refits with the default optimiser."""
        return {**self.options, "optimizer": None}

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model if isinstance(self.model, str) else repr(self.model),
            "options": self._saved_options(),
            "solution": self.solution,
            "setup": SavedSetup.state_of(self.setup),
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        saved, solution = SavedSetup.from_state(state["setup"]), state["solution"]
        if model is None:
            return cls(state["model"], state["options"], solution, saved)
        setup = model.set_up(saved.data, saved.samples)
        if not saved.is_solved_by(setup, solution):
            raise DataError(
                f"it was fitted with another model, {state['model']}, or other bounds. Give "
                "that one."
            )
        return cls(model, state["options"], solution, setup)


def warn_of_failures(fits: Sequence[ModelFit]) -> None:
    """Warn once if any fit reached no optimum, so that its NaN is never silent."""
    codes = np.concatenate([fit.solution.codes[~fit.solution.ok] for fit in fits])
    if len(codes):
        counts = listing(f"{count} {status}" for status, count in tally(codes).items())
        warn(
            f"{len(codes)} of {sum(map(len, fits))} fits reached no optimum ({counts}): see their "
            "status and message."
        )
