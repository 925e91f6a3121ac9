"""A catch curve's options (the paper's design vector), their checks, and its parameter table."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcc import likelihoods
from jaxcc.catchcurve.curve import CurveLayout
from jaxcc.data.compositions import check_min_proportion
from jaxcc.data.labels import MAX_AGE, label
from jaxcc.errors import DataError, whole_number
from jaxcc.inference.solve.parameters import Parameter, adjust
from jaxcc.messages import spelled
from jaxcc.runtime.sizes import bucket

MAX_ANOMALIES = 50
ANOMALY_WINDOW = 3.0  # years either way that an estimated anomaly age may move by default
_REACH = 7  # spreads from an anomaly, beyond which its bump is under 3e-11 of its height
# Below this the model has no value (tau between whole ages; sigma), or no meaning.
_LEAST = {"alpha": 1e-3, "n": 1e-3, "sigma": 1e-6, "tau": 0.1}


def _ages(given: Any) -> tuple[float, ...]:
    ages = (given,) if isinstance(given, numbers.Real) else tuple(given)
    if not all(isinstance(age, numbers.Real) and math.isfinite(age) for age in ages):
        raise DataError(f"anomalies must be ages, as in (11, 19), not {given!r}.")
    if len(set(ages)) < len(ages) or len(ages) > MAX_ANOMALIES:
        raise DataError(f"Give each anomaly once, and at most {MAX_ANOMALIES}, not {given!r}.")
    return tuple(sorted(int(age) if float(age).is_integer() else float(age) for age in ages))


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class CurveOptions:
    """The options of `CatchCurve`, which documents them."""

    first_age: int | None = None
    plus_age: int | None = None
    min_proportion: float = 0.01
    full_selectivity_age: int | None = None
    anomalies: Sequence[float] | Mapping[Any, Sequence[float]] = ()
    likelihood: str = "dirichlet"
    case: int | None = None
    last_age: int = 200
    cuts: Sequence[int] | None = None
    spread_per_anomaly: bool = False
    estimate_anomaly_ages: bool = False
    fixed: Mapping[str, float] | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        likelihoods.by_name(self.likelihood)
        store("min_proportion", check_min_proportion(self.min_proportion))
        store("last_age", whole_number("last_age", self.last_age, 1, MAX_AGE))
        for name in ("first_age", "plus_age", "full_selectivity_age"):
            if getattr(self, name) is not None:
                store(name, whole_number(name, getattr(self, name), 0, MAX_AGE))
                if getattr(self, name) > self.last_age:
                    raise DataError(
                        f"{spelled(name)} is beyond {spelled('last_age')} ({self.last_age}): "
                        f"raise {spelled('last_age')}."
                    )
        if isinstance(self.anomalies, Mapping):
            store("anomalies", {label(key): _ages(ages) for key, ages in self.anomalies.items()})
        else:
            store("anomalies", _ages(() if self.anomalies is None else self.anomalies))
        if self.cuts is not None:
            store(
                "cuts",
                tuple(
                    whole_number("Each cut", cut, 0, MAX_AGE)
                    for cut in np.ravel(self.cuts).tolist()
                ),
            )
        for name in ("fixed", "bounds"):
            store(name, dict(getattr(self, name)) if getattr(self, name) else None)
        for name in ("spread_per_anomaly", "estimate_anomaly_ages"):
            if getattr(self, name) and not self._anomaly_count:
                raise DataError(f"{spelled(name)} needs anomalies: give their ages.")
        if self.case is not None:
            store("case", whole_number("case", self.case, 1, 4))
            if self.case not in self.cases:
                needs = {2: spelled("full_selectivity_age"), 3: spelled("anomalies")}
                raise DataError(
                    f"Case {self.case} needs {needs.get(self.case, ' and '.join(needs.values()))}. "
                    f"The options given allow case {' or '.join(map(str, self.cases))}."
                )
        self.table()
        if self.first_age is not None:
            self._check_ages(self.first_age)

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default or field.name == "likelihood"
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _check_ages(self, first_age: int) -> None:
        """Check the other ages against the first, which may have come from the data."""
        if self.plus_age is not None and self.plus_age <= first_age:
            raise DataError(
                f"{spelled('plus_age')} must be above the first age, {first_age}: raise it."
            )
        if self.full_selectivity_age is None or self.full_selectivity_age == first_age:
            return
        least = first_age + (1 if "alpha" in (self.fixed or {}) else 4)
        if self.full_selectivity_age < least:
            raise DataError(
                f"{spelled('full_selectivity_age')} is {self.full_selectivity_age}, but must be at "
                f"least {least} to estimate selectivity from age {first_age}. Raise it, lower "
                f"{spelled('first_age')}, fix alpha, or leave it out and start at the first fully "
                "selected age."
            )

    @property
    def selective(self) -> bool:
        """Whether the options describe selectivity."""
        return self.full_selectivity_age not in (None, self.first_age)

    @property
    def _anomaly_sets(self) -> list[Sequence[float]]:
        """Every set of anomaly ages: one, or one for each sample."""
        return (
            list(self.anomalies.values())
            if isinstance(self.anomalies, Mapping)
            else [self.anomalies]
        )

    @property
    def _anomaly_count(self) -> int:
        """The most anomalies that any sample has."""
        return max(map(len, self._anomaly_sets), default=0)

    @property
    def cases(self) -> tuple[int, ...]:
        """The cases that the options allow."""
        selectivity, recruitment = (
            (0, 1)[: 1 + self.selective],
            (0, 2)[: 1 + bool(self._anomaly_count)],
        )
        return tuple(1 + a + b for b in recruitment for a in selectivity)

    def layout(self, slots: int = 0, explicit: int = 0) -> CurveLayout:
        """Return the shape of the compiled program, given the padded sizes of its arrays."""
        return (
            dataclasses.replace(self._shape, slots=slots, explicit=explicit)
            if slots or explicit
            else self._shape
        )

    @functools.cached_property
    def _shape(self) -> CurveLayout:
        count = self._anomaly_count
        whole = all(float(age).is_integer() for ages in self._anomaly_sets for age in ages)
        return CurveLayout(
            likelihood=self.likelihood,
            selective=self.selective,
            anomalies=count,
            spreads=count if self.spread_per_anomaly else min(count, 1),
            moving=bool(self.estimate_anomaly_ages),
            whole_ages=whole and not self.estimate_anomaly_ages,
            slots=0,
            explicit=0,
        )

    def _sized_layout(self, first_age: int, plus_age: int) -> CurveLayout:
        """Size the arrays from the options and the range of ages, never from a sample's counts."""
        slots = bucket(max(plus_age, (self.full_selectivity_age or 0) - 1) - first_age + 1)
        if not self._anomaly_count:
            return self.layout(slots, slots)
        parts = self.layout().split(self.table())
        oldest = min(max(max(ages, default=0) for ages in self._anomaly_sets), plus_age)
        for row in parts.anomaly_ages:
            oldest = max(oldest, row.upper if math.isfinite(row.upper) else 0)
        oldest += ANOMALY_WINDOW * bool(parts.anomaly_ages)
        reach = min(oldest + _REACH * max(row.upper for row in parts.tau), self.last_age)
        return self.layout(slots, max(bucket(math.ceil(reach) - first_age + 1), slots + 8))

    def table(self) -> tuple[Parameter, ...]:
        """Return the parameters, with their default bounds unless the options change them.

        The last is the dispersion. The multinomial's is its sample size, which the data supply. An
        anomaly's age is unbounded here, because each sample sets its default window.
        """
        return self._table

    @functools.cached_property
    def _objectives(self) -> dict[tuple[int, int], Any]:
        """The objectives built so far, by range of ages, which a loop of single fits reuses."""
        return {}

    @functools.cached_property
    def _table(self) -> tuple[Parameter, ...]:
        layout = self.layout()
        numbers = range(1, layout.anomalies + 1)
        rows = [("Z", 0, 5), *([("beta_k", 0, 1), ("alpha", 2, 25)] if layout.selective else [])]
        limits: list[tuple[str, float, float]] = [*rows, *((f"rho{h}", 0, 20) for h in numbers)]
        taus = [f"tau{h}" for h in numbers] if self.spread_per_anomaly else ["tau"] * layout.spreads
        limits += [(name, 0, 5) for name in taus]
        limits += [(f"anomaly_age{h}", -math.inf, math.inf) for h in numbers if layout.moving]
        dispersion = likelihoods.by_name(self.likelihood).DISPERSION
        limits.append((dispersion, *{"n": (10, 1000), "sigma": (0, 3)}.get(dispersion, (1, 1))))
        table = [
            Parameter(name, float(lower), float(upper), transform=transform)
            for (name, lower, upper), transform in zip(limits, layout.transforms, strict=True)
        ]
        known = table[-1:] if dispersion == "sample_size" else []
        chosen = adjust(table[: len(table) - len(known)], self.fixed, self.bounds)
        changed = {*(self.fixed or ()), *(self.bounds or ())}
        return (*(_admissible(row, layout, row.name in changed) for row in chosen), *known)


def _admissible(row: Parameter, layout: CurveLayout, changed: bool) -> Parameter:
    """Check that a parameter's bounds lie where the model is defined."""
    most = 1 if row.name == "beta_k" else math.inf
    if changed and not (row.lower >= 0 and row.upper <= most and np.isfinite(row.upper)):
        allowed = "from 0 to 1" if most == 1 else "finite and at least 0"
        raise DataError(f"{row.name} must be {allowed}: change its bounds or its fixed value.")
    family = row.name.rstrip("0123456789")
    least = 0 if family == "tau" and layout.whole_ages else _LEAST.get(family, -math.inf)
    if row.upper < least:
        raise DataError(f"{row.name} cannot be below {least} in this model: raise it.")
    return dataclasses.replace(row, lower=max(row.lower, least))
