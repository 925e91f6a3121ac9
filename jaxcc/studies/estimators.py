"""jaxcc's own estimators, and a user's functions, in the form that a study runs."""

import dataclasses
import inspect
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcc.catchcurve.fit import fit_grouped
from jaxcc.catchcurve.options import CurveOptions
from jaxcc.catchcurve.samples import group_samples
from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError, unknown, whole_number
from jaxcc.inference.problem import MAX_ITERATIONS
from jaxcc.studies.study import Batched, Estimate, Study
from jaxcc.survival.kernels import KERNELS, Curve, Options

_RULES = {"peak": 0, "peak-plus-one": 1}


@dataclasses.dataclass(frozen=True)
class SurvivalEstimator:
    """A survival method with its options, for a study that simulates counts at age.

    Attributes:
        method: a method of `estimate_survival`.
        first_age: an age, "peak" or "peak-plus-one". The default is the first simulated.
        prior: the Beta prior of `bayes`.
        min_count: the regressions stop before the first age with fewer fish than this.
        limits: False skips the method's own interval, which can be slow, for the normal one.
    """

    method: str
    first_age: int | str | None = None
    prior: tuple[float, float] = (0.5, 0.0)
    min_count: float = 0.0
    limits: bool = True

    def __post_init__(self) -> None:
        if self.method not in KERNELS:
            raise unknown("survival method", self.method, KERNELS)
        if isinstance(self.first_age, str) and self.first_age not in _RULES:
            raise unknown("rule for the first age", self.first_age, _RULES)
        if not isinstance(self.first_age, str | None):
            object.__setattr__(self, "first_age", whole_number("first_age", self.first_age))


@dataclasses.dataclass(frozen=True)
class _Survival:
    options: SurvivalEstimator
    youngest: int
    count: int | None
    plus_group: bool
    parameter: str
    level: float

    def __call__(self, data: Any, scenario: dict[str, Any]) -> Estimate:
        if np.ndim(data) != 1 or self.count not in (None, len(data)):
            raise DataError(
                f"For {self.options.method}, simulate must return one count for each of the ages."
            )
        counts, first = jnp.asarray(data), self.options.first_age
        if isinstance(first, str):
            single = counts[:-1] if self.plus_group else counts
            shift = jnp.argmax(single) + _RULES[first]
            mask = jnp.arange(len(counts)) < len(counts) - shift
            curve = Curve(
                jnp.roll(counts, -shift), mask, self.plus_group, False, self.youngest + shift
            )
        else:
            skip = 0 if first is None else first - self.youngest
            if not 0 <= skip < len(counts):
                raise DataError(
                    f"first_age {first} is outside the ages simulated: choose one of them."
                )
            curve = Curve(counts[skip:], None, self.plus_group, False, self.youngest + skip)
        found = KERNELS[self.options.method](
            curve, Options(self.level, self.options.prior, self.options.min_count)
        )
        suffixes = ("", "_se", "_lower", "_upper")[: 4 if self.options.limits else 2]
        return Estimate(*(getattr(found, self.parameter + end) for end in suffixes))._replace(
            status=found.status
        )


@dataclasses.dataclass(frozen=True)
class _DataOnly:
    function: Any

    def __call__(self, data: Any, scenario: dict[str, Any]) -> Any:
        return self.function(data)


def _catch_curve(model: CurveOptions, study: Study) -> Batched:
    names = [row.name for row in model.table()]
    if study.parameter not in names:
        raise unknown("catch-curve parameter", study.parameter, names)
    column, ages = names.index(study.parameter), study.ages

    def fit(data: Any, scenario: dict[str, Any]) -> Estimate:
        if np.ndim(data) != 2:
            raise DataError(
                "For a CatchCurve, simulate must return one count for each of the ages."
            )
        # A replicate with no number in it is read as empty, and so fails alone.
        counts = np.where((np.isfinite(data) & (data >= 0)).all(-1, keepdims=True), data, 0)
        grouped = group_samples(model, Compositions(counts, ages))
        found = fit_grouped(model, grouped, None, max_iterations=MAX_ITERATIONS).solution
        ok = ~found.undetermined[:, column]
        value = np.where(ok, found.values[:, column], np.nan)
        return Estimate(value, found.standard_errors[:, column], status=found.codes)

    return Batched(fit)


def adapt(name: str, item: Any, study: Study) -> Any:
    """Return an estimator as a `Batched`, or as a pure function of data and scenario."""
    if isinstance(item, Batched):
        return Batched(_with_scenario(item.function))
    if isinstance(item, CurveOptions):
        if study.ages is None:
            raise DataError(
                f"The estimator {name!r} needs the ages that are simulated: give the study ages."
            )
        return _catch_curve(item, study)
    if isinstance(item, str | SurvivalEstimator):
        if study.parameter not in ("S", "Z"):
            raise unknown("parameter of a survival method", study.parameter, ("S", "Z"))
        options = SurvivalEstimator(item) if isinstance(item, str) else item
        if study.ages is None:
            return _Survival(options, 0, None, False, study.parameter, study.level)
        bins = Compositions(np.zeros(len(study.ages)), study.ages)
        if (np.diff(bins.bins) != 1).any() or [*map(str, study.ages)] != [*bins.bin_labels]:
            raise DataError(
                f"The estimator {name!r} needs ages that rise by 1, as in range(1, 21)."
            )
        return _Survival(
            options,
            int(bins.bins[0]),
            len(bins.bins),
            bins.plus_group,
            study.parameter,
            study.level,
        )
    if not callable(item):
        raise DataError(
            f"The estimator {name!r} must be a function, a survival method's name or a CatchCurve."
        )
    return _with_scenario(item)


def _with_scenario(item: Any) -> Any:
    """Let a function of the data alone be called with the scenario too."""
    try:
        takes = inspect.signature(item).parameters.values()
    except ValueError:
        return _DataOnly(item)
    required = [
        p
        for p in takes
        if (p.default is p.empty or p.name == "scenario")
        and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    return item if len(required) > 1 else _DataOnly(item)
