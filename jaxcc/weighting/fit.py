"""Likelihoods fitted to data sets, and their ranking."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxcc._version import __version__
from jaxcc.data.sets import CompositionSet, CompositionSets, with_fleet_names
from jaxcc.data.zeros import MOST_REPLACED, Treated
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.inference.results import comparison
from jaxcc.inference.results.bootstrap import Bootstrap
from jaxcc.inference.results.comparison import akaike_weights
from jaxcc.inference.results.fit import Fit, fields_of, printed, public_class
from jaxcc.inference.solve.solution import Solution
from jaxcc.io.contents import Plot, View
from jaxcc.messages import spelled
from jaxcc.runtime.keys import resolve_seed
from jaxcc.status import Status
from jaxcc.weighting import pages
from jaxcc.weighting.distribution import has_whole_counts
from jaxcc.weighting.error_model import ErrorModel
from jaxcc.weighting.inputs import notes_of
from jaxcc.weighting.likelihood_fit import LikelihoodFit, likelihood_fit, set_up
from jaxcc.weighting.options import COUNTS, DEFAULT, DENSITIES, FORMS, WeightingOptions
from jaxcc.weighting.sample_sizes import effective_sample_sizes
from jaxcc.weighting.tables import readable
from jaxcc.weighting.tuning import tuning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OWN, BEST = "assessment", "best"
_AIC_MOVE = 10  # a difference in AIC that would settle a comparison
_VARIANCE_MOVE = 2.0
_NOT_PROPER = "It is not proper for these data, so it has no AIC and is not ranked."
_AT_BOUND = "At a bound, and so without a standard error: {}. The other errors treat it as known."
_DRIFTING = " With phi there the errors have no steady variance, so sigma reflects the bound."
_NOT_DEFINITE = (
    "The lag-plus-one correlations are not positive definite beyond about these values: use "
    "another structure for the sexes."
)
_AS_MULTINOMIAL = (
    "The data vary no more than a multinomial sample of n, so the value shown is the bound and "
    "not an estimate: raise n if more fish were sampled."
)


def assessment_error_model(model: WeightingOptions, data: CompositionSet) -> ErrorModel:
    """Return the likelihood that the assessment used for a set, at its own parameter."""
    if not data.problem and data.likelihood not in FORMS:
        raise DataError(
            f"{data.name}: the input does not show the assessment's likelihood. Name one instead."
        )
    treated = model._prepare(data, True)
    if treated.data.problem or data.origin is None:
        raise DataError(f"{data.name}: {treated.data.problem}")
    names = model.parameters(data.likelihood)
    return ErrorModel(model, data.likelihood, treated, dict.fromkeys(names, data.origin.parameter))


def models_to_diagnose(
    model: WeightingOptions,
    sets: CompositionSets,
    likelihood: str | None,
    select: Callable[[str, str | None], ErrorModel],
) -> list[ErrorModel]:
    """Return a likelihood for every set that has one, and warn of those with none.

    The default is the assessment's own, unless that is not known or the model was given its
    likelihoods by name. Then it is the best. `select` is called only where a fit is needed.
    """
    distributions, failed = [], {}
    wanted = str(likelihood).lower()
    for item in sets:
        usual = likelihood is None and model.likelihoods == DEFAULT and item.likelihood in FORMS
        try:
            own = usual or wanted == OWN
            distributions.append(
                assessment_error_model(model, item) if own else select(item.name, likelihood)
            )
        except DataError as error:
            failed[item.name] = error
    if not distributions:
        raise next(iter(failed.values()))
    if failed:
        warn(f"These data sets have no such fit, and were left out: {listing(failed)}.")
    return distributions


def joined(
    distributions: Iterable[ErrorModel], table: Callable[[ErrorModel], pd.DataFrame]
) -> pd.DataFrame:
    """Return the tables of several likelihoods, one below another."""
    distributions = list(distributions)
    frame = pd.concat(map(table, distributions), ignore_index=True)
    return with_fleet_names(frame, (distribution.data for distribution in distributions))


def _change(rows: pd.DataFrame) -> str:
    now, then = rows["delta_aic"].to_numpy(), rows["delta_aic_without"].to_numpy()
    names, best = rows["likelihood"].to_numpy(), now.argmin()
    if now[then.argmin()] > 2 and then[best] > 2:
        return f"{names[then.argmin()]} is best in place of {names[best]}"
    if (moved := (np.maximum(now, then) > _AIC_MOVE) & (np.minimum(now, then) < 2)).any():
        i = moved.argmax()
        return f"{names[i]} is {then[i]:.1f} from the best AIC, not {now[i]:.1f}"
    # The first is usually the simplest. A correlated form's sigma can move with phi alone.
    key, power = ("alpha0", 1) if names[0] == "dirichlet" else ("sigma", 2)
    first, second = rows[[key, f"{key}_without"]].to_numpy()[0]
    if abs(np.log(first / second)) * power > np.log(_VARIANCE_MOVE):
        return f"{key} of {names[0]} is {second:.3g}, not {first:.3g}"
    return ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WeightingFit(Fit):
    """The fits of some likelihoods to some data sets.

    Methods that take `dataset` need its name only where there are several. A `likelihood` is one
    that was fitted, "best", or "assessment" for the assessment's own. Residuals and their plots use
    the assessment's own if it is known and the likelihoods to fit were not named, or else the best.

    Attributes:
        model: the `Weighting` that was fitted.
        data: the sets, before zeros were treated.
        prepared: the sets as likelihoods that take zeros (True) and the rest (False) saw them.
        solutions: the optimiser's arrays for each likelihood, with a row for each set.
        problems: why each likelihood could not be fitted to each set, or "".
        options: the settings of the search.
    """

    model: WeightingOptions
    data: CompositionSets
    prepared: dict[bool, Sequence[Treated]]
    solutions: dict[str, Solution]
    problems: dict[str, np.ndarray]
    options: dict[str, Any]
    version: str = __version__

    _random_plots: ClassVar[bool] = True

    @property
    def notes(self) -> tuple[str, ...]:
        """What was rescaled, pooled, replaced or left out."""
        seen = (treated.data for group in self.prepared.values() for treated in group)
        return (*self.data.notes, *notes_of(seen))

    def __repr__(self) -> str:
        frame = self._frame
        estimates = [column for column in frame if f"{column}_se" in frame]
        shown = frame[["dataset", "likelihood", *estimates, "nll", "aic", "delta_aic", "status"]]
        remarks = zip(frame["dataset"] + ", " + frame["likelihood"], frame["message"], strict=True)
        return printed(f"Fit of {self.model!r}", shown, self.notes, remarks, digits=5)

    def _messages(self, name: str, unranked: np.ndarray) -> np.ndarray:
        solution, form = self.solutions[name], FORMS[name]
        words = np.where(self.problems[name] != "", self.problems[name], solution.messages())
        for row in np.flatnonzero(solution.codes == Status.AT_BOUND):
            held = [
                key for key, on in zip(solution.names, solution.at_bound[row], strict=True) if on
            ]
            words[row] = _AT_BOUND.format(" ".join(held)) + (_DRIFTING if "phi" in held else "")
        if form.scale == COUNTS and form.weight is not None:
            end = form.weight.lower if form.weight.name == "sigma" else form.weight.upper
            words[solution.ok & (solution.values[:, 0] == end)] = _AS_MULTINOMIAL
        if form.correlation and self.model.sexes == "lag-plus-one":
            stuck = np.isin(solution.codes, (Status.STALLED, Status.MAX_ITERATIONS))
            for row in np.flatnonzero(stuck & [item.sexed for item in self.data]):
                if self._error_model(int(row), name)._nearly_singular():
                    words[row] = _NOT_DEFINITE
        rows = unranked & solution.ok
        words[rows] = [f"{text} {_NOT_PROPER}".strip() for text in words[rows]]
        return words

    @functools.cached_property
    def _frame(self) -> pd.DataFrame:
        facts = {zeros: _facts(group) for zeros, group in self.prepared.items()}
        whole = np.array([has_whole_counts(t.data) for t in self.prepared.get(True, ())], bool)
        parts, estimates = [], {}
        for name in self.model.likelihoods:
            solution, form = self.solutions[name], FORMS[name]
            proper = whole if form.scale == COUNTS else np.full(len(solution), form.proper == "yes")
            free, columns = solution.free.sum(1), solution.columns()
            if "process_share" in columns:
                columns["sigma_observation"] = columns["sigma"] * np.sqrt(
                    1 - columns["process_share"]
                )
                columns["sigma_process"] = columns["sigma"] * np.sqrt(columns["process_share"])
            estimates.update(dict.fromkeys(columns))
            parts.append(pd.DataFrame({
                "dataset": self.data.names,
                "likelihood": name,
                **columns,
                "nll": solution.nll,
                "parameters": free,
                "aic": np.where(proper, comparison.aic(solution.nll, free), np.nan),
                "proper": np.where(proper, "yes", form.proper),
                "ranked_with": np.where(proper & solution.ok, form.scale, ""),
                **solution.flags(),
                **facts[form.takes_zeros],
                "message": self._messages(name, ~proper),
            }))  # fmt: skip
        frame = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
        ranking = _ranking(frame, len(parts))
        first = ["dataset", "likelihood", *estimates, "nll", "parameters", "aic"]
        frame = pd.concat([frame[first], ranking, frame.drop(columns=first)], axis=1)
        return with_fleet_names(frame, self.data)

    def to_frame(self) -> pd.DataFrame:
        """Return the ranking, with a row for each `dataset` and `likelihood`.

        - Each parameter has a column, and a standard error in `_se`. With process error,
          `sigma_observation` and `sigma_process` are the two parts of sigma.
        - `nll` has every constant. `aic` is missing unless the likelihood is `proper` for these
          data.
        - `delta_aic`, `weight` (Akaike's) and `rank` compare only the rows of one set that share
          `ranked_with`, which is `densities` or `counts`.
        - `years` and `bins` give the set's size. `pooled` counts the cells that were pooled to
          remove zeros, and `replaced` is the share of values for which the `constant` stands.
        - `status` says how the search ended, and `message` what is doubtful.
        """
        return self._frame.copy()

    def _error_model(self, row: int, name: str) -> ErrorModel:
        treated, solution = self.prepared[FORMS[name].takes_zeros][row], self.solutions[name]
        names = self.model.parameters(name, treated.data)
        return ErrorModel(
            self.model, name, treated, dict(zip(names, solution.values[row].tolist(), strict=False))
        )

    def select(self, dataset: object | None = None, likelihood: str | None = None) -> ErrorModel:
        """Return one likelihood of one set as an `ErrorModel`, for residuals and simulations.

        Args:
            dataset: the set's name, which is needed only if there are several.
            likelihood: one that was fitted, "best" (the default), or "assessment" for the
                assessment's own.
        """
        row, names = self.data.row(dataset), self.model.likelihoods
        if str(likelihood).lower() == OWN:
            return assessment_error_model(self.model, self.data[row])
        rows = self._frame.iloc[row * len(names) : (row + 1) * len(names)]
        if likelihood is None or str(likelihood).lower() == BEST:
            usable = np.array([self.solutions[name].ok[row] for name in names])
            # Densities come before counts, and either before what is not ranked.
            keys = (
                rows["rank"].fillna(len(names) + 1).to_numpy(int),
                rows["ranked_with"] == COUNTS,
                rows["ranked_with"] == "",
                ~usable,
            )
            column = int(np.lexsort(keys)[0])
        elif str(likelihood).lower() in (lower := [name.lower() for name in names]):
            column = lower.index(likelihood.lower())
        else:
            raise unknown("fitted likelihood", likelihood, names)
        if not self.solutions[names[column]].ok[row]:
            raise DataError(
                f"{self.data.names[row]}, {names[column]}: {rows['message'].iloc[column]}"
            )
        return self._error_model(row, names[column])

    def of(self, likelihood: str | None = None) -> LikelihoodFit:
        """Return one likelihood's fits as a `ModelFit`, with a sample for each data set.

        Args:
            likelihood: one that was fitted. It may be left out if there is only one, or if there is
                only one data set, whose best is then used.
        """
        names = self.model.likelihoods
        if likelihood is None and len(names) > 1 and len(self.data) > 1:
            raise DataError(f"Several likelihoods were fitted: name one of {listing(names)}.")
        name = likelihood or (names[0] if len(names) == 1 else self.select().likelihood)
        if (name := {n.lower(): n for n in names}.get(str(name).lower(), name)) not in names:
            raise unknown("fitted likelihood", name, names)
        sets = [treated.data for treated in self.prepared[FORMS[name].takes_zeros]]
        setup = set_up(self.model, name, sets, self.problems[name])
        return likelihood_fit(setup, self.solutions[name], self.options)

    def profile_interval(
        self,
        parameters: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        likelihood: str | None = None,
    ) -> pd.DataFrame:
        """Return one likelihood's profile intervals, for each data set and parameter.

        The columns are those of `ModelFit.profile_interval`.

        Args:
            parameters: a name or several. The default is all that were estimated.
            level: the level of the limits, such as 0.95 for 95%.
            likelihood: one that was fitted. It may be left out if there is only one, or if there is
                only one data set, whose best is then used.
        """
        fit = self.of(likelihood)
        table = fit.profile_interval(parameters, level).rename(columns={"sample": "dataset"})
        table.insert(1, "likelihood", fit.setup.name)
        return table

    def bootstrap(
        self, replicates: int = 1000, *, seed: int | None = None, likelihood: str | None = None
    ) -> Bootstrap:
        """Simulate every data set from one likelihood's fit, and refit.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            likelihood: one that was fitted. It may be left out if there is only one, or if there is
                only one data set, whose best is then used.

        Returns:
            The refits. Their `summary()` has each parameter's bias, sd and percentile interval.
        """
        return self.of(likelihood).bootstrap(replicates, seed=seed)

    def _candidates(self) -> list[LikelihoodFit]:
        return [self.of(name) for name in self.model.likelihoods]

    def _state(self) -> dict[str, Any]:
        return {
            "model": fields_of(self.model),
            "data": [list(self.data), self.data.notes, self.data.reading],
            "prepared": {key: [t._asdict() for t in group] for key, group in self.prepared.items()},
            **{name: getattr(self, name) for name in ("solutions", "problems", "options")},
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        data = CompositionSets(*state["data"])
        prepared: Any = {
            key: [Treated(**t) for t in group] for key, group in state["prepared"].items()
        }
        own = (state[name] for name in ("solutions", "problems", "options"))
        return cls(public_class("Weighting")(**state["model"]), data, prepared, *own)

    def _each(self, likelihood: str | None) -> list[ErrorModel]:
        return models_to_diagnose(self.model, self.data, likelihood, self.select)

    def residuals(
        self,
        likelihood: str | None = None,
        *,
        seed: int | None = None,
        omit_bin: str | float = "last",
    ) -> pd.DataFrame:
        """Return the table of `ErrorModel.residuals` for every set.

        Args:
            likelihood: one that was fitted, "best", or "assessment" for the assessment's own. The
                default is the assessment's own if it is known and you did not name the likelihoods
                to fit, and otherwise the best.
            seed: the random seed. The default draws a new one.
            omit_bin: the bin that has no one-step residual: "last", "first", "largest" (in expected
                value), or an age or length.
        """
        options: dict[str, Any] = {"seed": resolve_seed(seed), "omit_bin": omit_bin}
        return joined(
            self._each(likelihood), lambda distribution: distribution.residuals(**options)
        )

    def correlations(
        self, likelihood: str | None = None, *, seed: int | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return the table of `ErrorModel.correlations` for every set.

        Args:
            likelihood: one that was fitted, "best", or "assessment" for the assessment's own. The
                default is the assessment's own if it is known and you did not name the likelihoods
                to fit, and otherwise the best.
            seed: the random seed. The default draws a new one.
            **options: `by` ("lag" or "pair"), `replicates` and `level`, as in that method.
        """
        options["seed"] = resolve_seed(seed)
        return joined(
            self._each(likelihood), lambda distribution: distribution.correlations(**options)
        )

    def sample_sizes(self, **options: Any) -> pd.DataFrame:
        """Return the table of `jaxcc.effective_sample_sizes` for every set.

        Args:
            **options: its `replicates`, `seed` and `level`.
        """
        return effective_sample_sizes(self.data, **options)

    def tuning(self, **options: Any) -> pd.DataFrame:
        """Return the table of `jaxcc.tuning`, which has a weight for each fleet and kind of data.

        Args:
            **options: its `seasons`, `method`, `replicates`, `seed` and `level`.
        """
        if self.model.sexes == "split":
            raise DataError(
                "Weights are for the sets as the model has them: use jaxcc.tuning(data)."
            )
        return tuning(self.data, **options)

    def plot(
        self,
        likelihood: str | None = None,
        *,
        seed: int | None = None,
        omit_bin: str | float = "last",
    ) -> "Figure":
        """Draw a row for each set: bubbles and a QQ plot of residuals, and correlations by lag.

        Args:
            likelihood: one that was fitted, "best", or "assessment" for the assessment's own. The
                default is the assessment's own if it is known and you did not name the likelihoods
                to fit, and otherwise the best.
            seed: the random seed. The default draws a new one.
            omit_bin: the bin that has no one-step residual: "last", "first", "largest" (in expected
                value), or an age or length.

        Returns:
            A Matplotlib figure.
        """
        if len(self.data) > pages.TALLEST:
            warn(f"This is the first {pages.TALLEST} data sets: pages() or save_plots() has all.")
        options: dict[str, Any] = {"seed": seed, "omit_bin": omit_bin, "rows": pages.TALLEST}
        return next(self.pages("residuals", likelihood, **options))

    def _view(self, seed: int | None = None) -> View:
        from jaxcc.weighting.pages import PAGES

        frame, draw = self.to_frame(), functools.partial(self.pages, seed=seed)
        plots = [Plot(text, functools.partial(draw, kind)) for kind, text in PAGES.items()]
        return View(frame, lambda: readable("fits", frame, self.sample_sizes(seed=seed)), plots)

    def pages(
        self,
        plots: str | Iterable[str] = "all",
        likelihood: str | None = None,
        *,
        seed: int | None = None,
        **options: Any,
    ) -> Iterator["Figure"]:
        """Yield the plots of every set, a page at a time.

        Args:
            plots: one name, several, or "all". "summed" shows observed against expected proportions
                over all samples, and "years" does so for each. "means" shows the mean age or length
                by year, with Francis's intervals at the present and the tuned n. "bubbles" shows
                the Pearson and one-step-ahead residuals, and "residuals" is `plot`.
            likelihood: the likelihood of the residuals, as in `residuals`.
            seed: the seed of the residuals and simulations.
            **options: `omit_bin` as in `residuals`, and `seasons` and `level` as in `tuning`.

        Yields:
            A Matplotlib figure for each page.
        """
        distributions = functools.partial(self._each, likelihood)
        return pages.pages(self.data, distributions, plots, seed=resolve_seed(seed), **options)

    def save_plots(self, path: str | os.PathLike[str], *args: Any, **options: Any) -> list[Path]:
        """Save the plots of `pages` as one PDF, or as numbered PNG or SVG files.

        Args:
            path: the file, whose ending sets the format. Images continue in `name-2.png` and so on.
            *args: `plots` and `likelihood`, as in `pages`.
            **options: `seed` and the other keywords of `pages`.

        Returns:
            The paths of the files written.
        """
        return pages.save_pages(self.pages(*args, **options), path)


def _facts(group: Sequence[Treated]) -> dict[str, Any]:
    sets: list[CompositionSet] = [treated.data for treated in group]
    return {
        "years": [len(item.years) for item in sets],
        "bins": [int(item.mask.sum(1).max()) for item in sets],
        **{key: [getattr(t, key) for t in group] for key in ("pooled", "replaced", "constant")},
    }


def _ranking(frame: pd.DataFrame, likelihoods: int) -> pd.DataFrame:
    """Compare the likelihoods of each set that share a scale, and so their data and constants."""
    aic, scales = (frame[key].to_numpy().reshape(-1, likelihoods) for key in ("aic", "ranked_with"))
    found = np.full((3, *aic.shape), np.nan)
    for scale in set(scales.ravel()) - {""}:
        values = np.where(scales == scale, aic, np.nan)
        rank = np.argsort(np.argsort(values, 1, stable=True), 1) + 1
        found = np.where(scales == scale, [*akaike_weights(values), rank], found)
    table = pd.DataFrame(found.reshape(3, -1).T, columns=["delta_aic", "weight", "rank"])
    return table.astype({"rank": "Int64"})


def warn_of_constants(fit: WeightingFit) -> None:
    """Warn where a constant stands for many values, or where the assessment's decides the fits."""
    treated, sentences = fit.prepared.get(False, ()), []
    if many := [t for t in treated if t.replaced > MOST_REPLACED]:
        shares = listing([f"{t.data.name} ({t.replaced:.1%})" for t in many], 6)
        sentences.append(
            f"A constant stands for over 5% of the observed values in {shares}. The Dirichlet and "
            "logistic-normal fits depend on it, and it can reverse their ranking: see the "
            "sensitivity table, or pool more bins."
        )
    # A few zeros are enough, if the constant is tiny. Only a refit without it can tell.
    rows = [
        row
        for row, t in enumerate(treated)
        if t.data.added_constant and t.replaced > 0 and not t.data.problem
    ]
    if rows and (changes := _changes(fit, rows)):
        sentences.append(
            "The constant that the assessment added to its zeros decides these fits: "
            f"{listing(changes, 4)}. Take it out with {spelled('remove_added', True)} before you "
            "rely on their ranking or their estimates."
        )
    if sentences:
        warn(" ".join(sentences))


def _changes(fit: WeightingFit, rows: list[int]) -> list[str]:
    """Refit some sets without their added constant, and describe each that changes much."""
    names = tuple(name for name in fit.model.likelihoods if FORMS[name].scale == DENSITIES)
    if not names:
        return []
    zeros = dataclasses.replace(fit.model.zeros, remove_added=True)
    model: Any = dataclasses.replace(fit.model, likelihoods=names, zeros=zeros)
    sets = CompositionSets([fit.data[row] for row in rows])
    again = model._fit_sets(sets, fit.options["starts"], fit.options["max_iterations"])
    keys = ["dataset", "likelihood"]
    both = fit.to_frame().merge(again.to_frame(), on=keys, suffixes=("", "_without"))
    both = both[(both["ranked_with"] != "") & (both["ranked_with_without"] != "")]
    found = ((name, _change(part)) for name, part in both.groupby("dataset", sort=False))
    return [f"{name} (without it, {change})" for name, change in found if change]
