"""jaxcc's own estimators, and a user's functions, in the form that a study runs."""

import dataclasses
import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcc.catchcurve.model import CatchCurve
from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError, unknown, whole_number
from jaxcc.messages import spelled
from jaxcc.mortality.model import Mortality
from jaxcc.studies.outputs import Batched, Estimate, by_parameter
from jaxcc.survival.curve import Curve, Options
from jaxcc.survival.kernels import KERNELS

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
                    f"{spelled('first_age')} {first} is outside the ages simulated: choose one of "
                    "them."
                )
            curve = Curve(counts[skip:], None, self.plus_group, False, self.youngest + skip)
        found = KERNELS[self.options.method](
            curve, Options(self.level, self.options.prior, self.options.min_count)
        )
        own = by_parameter(found)[self.parameter]
        return own if self.options.limits else own._replace(lower=None, upper=None)


@dataclasses.dataclass(frozen=True)
class _DataOnly:
    function: Any

    def __call__(self, data: Any, scenario: dict[str, Any]) -> Any:
        return self.function(data)


@dataclasses.dataclass(frozen=True)
class _Curves:
    """Catch curves that differ only in their case, and so share one queue of searches."""

    models: tuple[CatchCurve, ...] = dataclasses.field(compare=False)
    described: tuple[str, ...]
    names: tuple[str, ...]
    ages: tuple[Any, ...] | None
    parameter: str
    level: float

    def __call__(self, data: Any, scenario: dict[str, Any]) -> dict[Any, Estimate]:
        if np.ndim(data) != 1 or (self.ages is not None and len(data) != len(self.ages)):
            raise DataError(
                "For a CatchCurve, simulate must return one count for each of the ages."
            )
        cases = [model.case or max(model.cases) for model in self.models]
        fits = self.models[0].estimate_cases(
            data, list(dict.fromkeys(cases)), ages=self.ages, level=self.level
        )
        absent = Estimate(np.nan, np.nan)  # a smaller case may lack the parameter
        return {
            (name, self.parameter): by_parameter(fits[case]).get(self.parameter, absent)
            for name, case in zip(self.names, cases, strict=True)
        }


def _curves(
    models: dict[str, CatchCurve], parameter: str, ages: Sequence[Any] | None, level: float
) -> _Curves:
    name, model = next(iter(models.items()))
    if ages is None and None in (model.first_age, model.plus_age):
        raise DataError(
            f"The estimator {name!r} needs the ages that are simulated: give the study ages."
        )
    if parameter not in (known := [row.name for row in model.table()]):
        raise unknown("catch-curve parameter", parameter, known)
    every, labels = tuple(models.values()), None if ages is None else tuple(ages)
    return _Curves(every, tuple(map(repr, every)), tuple(models), labels, parameter, level)


def _survival(name: str, item: Any, parameter: str, ages: Any, level: float) -> _Survival:
    if parameter not in ("S", "Z"):
        raise unknown("parameter of a survival method", parameter, ("S", "Z"))
    options = SurvivalEstimator(item) if isinstance(item, str) else item
    if ages is None:
        return _Survival(options, 0, None, False, parameter, level)
    bins = Compositions(np.zeros(len(ages)), ages)
    if (np.diff(bins.bins) != 1).any() or [*map(str, ages)] != [*bins.bin_labels]:
        raise DataError(f"The estimator {name!r} needs ages that rise by 1, as in range(1, 21).")
    return _Survival(options, int(bins.bins[0]), len(bins.bins), bins.plus_group, parameter, level)


@dataclasses.dataclass(frozen=True)
class _MortalityEstimator:
    model: Mortality
    ages: tuple[Any, ...] | None
    parameter: str

    def __call__(self, data: Any, scenario: dict[str, Any]) -> Estimate:
        found = by_parameter(self.model.estimate(data, ages=self.ages))
        if self.parameter not in found:
            raise unknown("parameter of Mortality", self.parameter, found)
        return found[self.parameter]


def corrected_since_release(estimator: Any) -> bool:
    """Tell whether a folder from the first release holds other errors or limits for this one."""
    if isinstance(estimator, SurvivalEstimator):
        estimator = estimator.method
    if isinstance(estimator, str):
        return estimator in ("heincke", "chapman-robson-corrected")
    return isinstance(estimator, CatchCurve)


def adapt_all(
    estimators: Mapping[str, Any], parameter: str, ages: Sequence[Any] | None, level: float
) -> dict[str, Any]:
    """Return each estimator as a `Batched`, or as a pure function of data and scenario."""

    def family(name: str) -> Any:
        item = estimators[name]
        return dataclasses.replace(item, case=None) if type(item) is CatchCurve else name

    ready: dict[str, Any] = {}
    for _, group in itertools.groupby(estimators, family):
        name, *others = group
        item = estimators[name]
        pure = None if isinstance(item, type) else getattr(item, "estimate", None)
        if isinstance(item, Batched):
            ready[name] = Batched(_with_scenario(item.function))
        elif isinstance(item, CatchCurve):
            ready[name] = _curves(
                {n: estimators[n] for n in (name, *others)}, parameter, ages, level
            )
        elif isinstance(item, Mortality):
            model = dataclasses.replace(item, level=level)
            ready[name] = _MortalityEstimator(
                model, None if ages is None else tuple(ages), parameter
            )
        elif isinstance(item, str | SurvivalEstimator):
            ready[name] = _survival(name, item, parameter, ages, level)
        elif callable(pure):
            ready[name] = _DataOnly(pure)
        elif callable(item) and not isinstance(item, type):
            ready[name] = _with_scenario(item)
        else:
            raise DataError(
                f"The estimator {name!r} must be a function, a survival method's name, or a model "
                "such as CatchCurve(...)."
            )
    return ready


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
