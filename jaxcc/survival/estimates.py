"""Survival and mortality from the descending limb of each sample, by any of nine methods."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxcc._version import __version__
from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.inference.results.assumptions import warn_of_contradictions
from jaxcc.inference.results.fit import Fit, printed
from jaxcc.inference.solve.solution import Estimates
from jaxcc.io.contents import Plot, Titled, View, rounded
from jaxcc.messages import spelled, worded
from jaxcc.runtime.arrays import refuse_traced
from jaxcc.runtime.settings import current
from jaxcc.runtime.tiling import map_rows
from jaxcc.status import Status, labels
from jaxcc.survival.curve import JEFFREYS, OVERDISPERSIONS, Curve, Options
from jaxcc.survival.kernels import KERNELS
from jaxcc.survival.limbs import (
    LEAVE_OUT_PLUS,
    REGRESSIONS,
    TRUNCATED,
    UNRELIABLE,
    Checks,
    Limbs,
    check_limbs,
    check_pair,
    cut_limbs,
    failures,
    remarks,
    saved_limbs,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATES = ("S", "S_se", "S_lower", "S_upper", "Z", "Z_se", "Z_lower", "Z_upper")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SurvivalEstimates(Fit):
    """What `estimate_survival` returns: an estimate for each sample and method.

    Attributes:
        options: the methods and settings used.
        limbs: the ages of each sample that were used.
        version: the version of jaxcc that made the estimates.
    """

    options: dict[str, Any]
    limbs: Limbs
    _frame: pd.DataFrame
    version: str = __version__

    @property
    def data(self) -> Compositions:
        """The compositions that were used."""
        return self.limbs.data

    @property
    def notes(self) -> tuple[str, ...]:
        """How the first age was chosen, and what was left out, pooled or rescaled."""
        return self.limbs.notes

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        frame = self._frame
        shown = ["sample", "method", "first_age", "n", "S", "S_se", *ESTIMATES[4:], "status"]
        title = f"Survival estimates, with {self.options['level'] * 100:g}% limits"
        remarks = zip(frame["sample"] + ", " + frame["method"], frame["message"], strict=True)
        return printed(title, frame[shown], self.notes, remarks)

    def _view(self) -> View:
        frame = self.to_frame()
        shown = ["sample", "method", "first_age", "n", "S", "S_se", "Z", "Z_se"]
        shown += ["Z_lower", "Z_upper", "status"]
        title = f"Survival estimates, with {self.options['level'] * 100:g}% limits"
        if frame["method"].nunique() == 1:
            title += f", by {frame[shown.pop(1)].iloc[0]}"
        caption = "Catch at age on a log scale, with the line that each method fits."
        brief = Titled(title, frame.assign(n=rounded(frame["n"]))[shown])
        return View(frame, lambda: [brief], [Plot(caption, self.plot)])

    def _state(self) -> dict[str, Any]:
        return {
            "options": self.options,
            "data": self.data,
            "notes": self.notes,
            "table": self._frame,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        return cls(state["options"], saved_limbs(state), state["table"])

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates, with a row for each `sample` and `method`.

        - `S` is annual survival and `Z` total mortality, each with `_se`, `_lower` and `_upper`.
        - `n` is the number of fish used, from `first_age` to `last_age`. `censored` is the number
          in the plus group.
        - `intercept` is the log of the fitted catch at the first age.
        - `dispersion` multiplies the variances if it exceeds 1, in the methods that have one.
          `sigma` is the sd of the random intercepts.
        - `status` is `unreliable` for a flat or rising curve, or for fish of one age, and
          `at_bound` if `sigma` is 0.
        - `message` says what was left out, and warns of a rising limb or of overdispersion.
        """
        return self._frame.copy()

    def plot(self, sample: object | None = None) -> "Figure":
        """Draw the catch at age on a log scale, with each method's line.

        Args:
            sample: the label of one sample to draw. The default draws them all.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.survival.plots import plot_log_catch

        chosen = self.data.samples if sample is None else self.data.select(sample).samples
        return plot_log_catch(self.limbs, self._frame, chosen)


@functools.cache
def _row_function(method: str) -> Callable[[Options, Curve], Estimates]:
    return lambda options, curve: KERNELS[method](curve, options)


def _check_methods(method: str | Sequence[str]) -> tuple[str, ...]:
    names: Any = method if isinstance(method, list | tuple) and method else [method]
    for name in names:
        if not isinstance(name, str) or name not in (*KERNELS, "all"):
            raise unknown("method", name, [*KERNELS, "all"])
    return tuple(KERNELS if "all" in names else dict.fromkeys(names))


def _apply(
    limbs: Limbs, method: str, options: Options, doubts: np.ndarray, checks: Checks
) -> pd.DataFrame:
    """Run one method on every sample."""
    found = map_rows(_row_function(method), options, limbs.curves, width=32, tiles=64, label=method)
    failed = failures(limbs, method, found)
    ok = failed == ""
    # A regression's own slope has judged the ages that it used.
    doubts = np.where(method in REGRESSIONS, "", doubts)
    status = labels(np.where(ok, found.status, Status.INVALID_DATA))
    status[(doubts != "") & ok & (found.status <= Status.SINGULAR)] = UNRELIABLE

    def known(values: np.ndarray) -> np.ndarray:
        return np.where(ok, values, np.nan)

    said = remarks(limbs, method, found, doubts, checks)
    return pd.DataFrame({
        "sample": limbs.data.samples,
        "method": method,
        "n": np.where(limbs.counted & (limbs.problems == ""), found.n, np.nan),
        **{name: known(getattr(found, name)) for name in ESTIMATES},
        "status": status,
        "first_age": np.where(limbs.placed, limbs.first_age, np.nan),
        "last_age": known(limbs.first_age + found.last),
        "censored": known(limbs.censored * (method not in LEAVE_OUT_PLUS)),
        **{name: known(getattr(found, name)) for name in ("intercept", "dispersion", "sigma")},
        "message": pd.Series(np.where(ok, said, failed), dtype=object),  # which keeps their kinds
    })  # fmt: skip


def _warn_of_trouble(frame: pd.DataFrame) -> None:
    poor = frame[~frame["status"].isin(["converged", "at_bound"])]
    if len(poor):
        counts = listing(f"{n} {status}" for status, n in poor["status"].value_counts().items())
        warn(
            f"{len(poor)} of {len(frame)} estimates are missing or doubtful ({counts}): see their "
            f"status and message. The first: {poor['message'].iloc[0]}"
        )
    if frame["message"].str.contains(worded(TRUNCATED), regex=False).any():
        warn(worded(TRUNCATED))
    warn_of_contradictions(frame["sample"].tolist(), frame["message"].tolist())


def estimate_survival(
    data: Any,
    method: str | Sequence[str] = "chapman-robson-corrected",
    *,
    first_age: int | str = "peak-plus-one",
    last_age: int | None = None,
    plus_age: int | None = None,
    level: float = 0.95,
    prior: Sequence[float] = JEFFREYS,
    min_count: float = 0,
    overdispersion: str = "fishmethods",
) -> SurvivalEstimates:
    """Estimate annual survival S and total mortality Z = -log S from each sample's ages.

    Every method assumes a random sample, steady recruitment, and one survival rate and catchability
    from the first age on. Where selectivity or strong cohorts matter, use `Mortality`.

    Below, ages are recoded so that the first is 0. N is the number of fish of known age, and T is
    the sum of all their recoded ages.

    - "mle" is S = T / (N + T).
    - "chapman-robson" is the unbiased S = T / (N + T - 1).
    - "chapman-robson-corrected" also corrects the bias of Z, and widens the limits for
      overdispersion.
    - "regression" is least squares on log catch, without the zero catches.
    - "weighted-regression" weights each age by that line's log catch.
    - "heincke" is the share of fish that are older than the first age.
    - "poisson" is a Poisson regression, with limits widened for overdispersion.
    - "poisson-random-intercept" is Millar's model, with a normal effect at each age.
    - "bayes" is the exact Beta posterior of S.

    The two regressions have Student limits, "heincke" Jeffreys's binomial ones and "bayes"
    equal-tailed ones. The rest are normal on Z. The two regressions and "poisson-random-intercept"
    leave a plus group out, and the rest take it as censored.

    Args:
        data: `Compositions`, or a table or array that makes them. Only the two regressions take
            catch rates or proportions. The others need whole counts, or a `sample_size`.
        method: one of the names above, a list of them, or "all".
        first_age: the first fully selected age, or a rule for each sample: "peak", the youngest age
            with its largest catch, or "peak-plus-one".
        last_age: leave out older fish. The regressions and Poisson models allow for this. It biases
            the other methods' Z upwards, so they warn.
        plus_age: in place of `last_age`, pool this age and older into a censored class. The default
            is the table's own plus group, if any.
        level: the level of the limits.
        prior: the Beta prior on S of "bayes". The default is Jeffreys's; (0, 0) gives the
            maximum-likelihood S, and (0, -1) Chapman and Robson's.
        min_count: the regressions stop before the first age with fewer fish than this. Chapman and
            Robson advise 5.
        overdispersion: how "chapman-robson-corrected" measures it. "fishmethods" follows that
            package, "fsa" is FSA's `Smithetal`, and "none" corrects only the bias, as FSA's
            `Hoenigetal` does.

    Returns:
        The estimates, whose `to_frame()` has a row for each sample and method.

    Raises:
        DataError: if the options are bad, or there is one sample and no method can use it.

    Examples:
        The example data have strong year classes, so this also warns of overdispersion.

        >>> ages = jaxcc.example_data().select(2024)
        >>> found = jaxcc.estimate_survival(ages, ["chapman-robson", "regression"], first_age=12)
        >>> found.to_frame()[["method", "S", "Z"]].round(2)
                   method     S     Z
        0  chapman-robson  0.87  0.14
        1      regression  0.85  0.16
    """
    refuse_traced(data, "estimate_survival", "jaxcc.survival.kernels.KERNELS")
    methods = _check_methods(method)
    if overdispersion not in OVERDISPERSIONS:
        raise unknown("overdispersion", overdispersion, OVERDISPERSIONS)
    if not (isinstance(min_count, numbers.Real) and 0 <= float(min_count) < np.inf):
        raise DataError(
            f"{spelled('min_count')} must be a number of at least 0, not {min_count!r}."
        )
    alpha, beta = check_pair("prior", prior, (0, -1), 1e9)
    settings = Options(
        confidence_level(level),
        (alpha, beta),
        float(min_count),
        OVERDISPERSIONS.index(overdispersion),
    )
    for name, changed, users in (
        ("prior", settings.prior != JEFFREYS, ("bayes",)),
        ("min_count", settings.min_count > 0, REGRESSIONS),
        ("overdispersion", settings.overdispersion > 0, ("chapman-robson-corrected",)),
    ):
        if changed and not set(users) & set(methods):
            raise DataError(
                f"{spelled(name)} applies only to {' and '.join(users)}: choose that method."
            )

    limbs = cut_limbs(data, first_age, last_age, plus_age)
    if len(limbs.data) == 1 and limbs.problems[0]:
        raise DataError(limbs.problems[0])
    doubts, checks = limbs.doubts(), check_limbs(limbs)
    frame = pd.concat([_apply(limbs, name, settings, doubts, checks) for name in methods])
    frame = frame.sort_index(kind="stable").reset_index(drop=True)
    frame = frame.astype({"first_age": "Int64", "last_age": "Int64"})
    if len(limbs.data) == 1 and (frame["status"] == "invalid_data").all():
        raise DataError(frame["message"].iloc[0])
    _warn_of_trouble(frame)
    frame["message"] = [str(text) for text in frame["message"]]
    options = {
        "method": methods,
        "first_age": first_age,
        "last_age": last_age,
        "plus_age": plus_age,
        **settings._asdict(),
        "overdispersion": overdispersion,
        "precision": current().precision,
    }
    return SurvivalEstimates(options, limbs, frame)
