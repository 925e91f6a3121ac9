"""The options of `Mortality`, checked once, and the parameter table that they give."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcc.data.windows import check_one_end
from jaxcc.errors import DataError, confidence_level, listing, whole_number
from jaxcc.inference.solve.parameters import Correlation, Log, Parameter
from jaxcc.messages import either, spelled
from jaxcc.mortality.single import FULL

LEAST_Z = 0.001
_AGES, _LENGTHS = ("first_age", "last_age", "plus_age"), ("first_length", "last_length", "width")


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise DataError(f"{spelled(name)} must be a positive number, not {value!r}.")
    return float(value)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class MortalityOptions:
    """The checked options of `Mortality`, which documents them."""

    first_age: int | None = None
    last_age: int | None = None
    plus_age: int | None = None
    autocorrelated: bool | None = None
    M: float | None = None
    level: float = 0.95
    unit: str | None = None
    joint: bool = False
    periods: Sequence[int] = ()
    settled: bool = False
    growth: Sequence[float] | None = None
    first_length: float | None = None
    last_length: float | None = None
    width: float | None = None
    midpoints: bool | None = None

    def __post_init__(self) -> None:
        def given(*names: str) -> list[str]:
            return [name for name in names if getattr(self, name) is not None]

        checked: dict[str, Any] = {n: whole_number(n, getattr(self, n)) for n in given(*_AGES)}
        checked |= {name: _positive(name, getattr(self, name)) for name in given("M", *_LENGTHS)}
        years = {whole_number("Each year of periods", y) for y in np.ravel(self.periods).tolist()}
        checked |= {"periods": tuple(sorted(years)), "level": confidence_level(self.level)}
        if self.growth is not None:
            if np.shape(self.growth) != (2,):
                raise DataError("growth takes two numbers, Linf and K. No t0 is needed.")
            checked["growth"] = tuple(map(_positive, ("Linf", "K"), self.growth))
            if wrong := given(*_AGES) + ["joint"] * self.joint:
                raise DataError(
                    f"{listing(map(spelled, wrong))} is for ages, and growth is for lengths."
                )
        elif wrong := given(*_LENGTHS, "midpoints"):
            raise DataError(
                f"{listing(map(spelled, wrong))} is for lengths: give "
                f"{either('growth=(Linf, K)', '--growth Linf,K')} too."
            )
        check_one_end(self.last_age, self.plus_age)
        for low, high in (_AGES[:2], _AGES[::2], _LENGTHS[:2]):
            if checked.get(high, math.inf) <= checked.get(low, 0):
                least = spelled(low) if low in checked else 0
                raise DataError(f"{spelled(high)} must be above {least}.")
        if years and not self.joint:
            raise DataError(
                f"{either('periods=[YEAR]', '--periods YEAR')} is for several years fitted "
                f"together: add {spelled('joint', True)}."
            )
        if self.settled and not years:
            raise DataError(
                f"{spelled('settled', True)} describes periods: give "
                f"{either('periods=[YEAR]', '--periods YEAR')} too."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        own = ((f.name, getattr(self, f.name), f.default) for f in dataclasses.fields(self))
        return f"Mortality({', '.join(f'{k}={v!r}' for k, v, usual in own if v != usual)})"

    @property
    def _selective(self) -> bool:
        return self.first_age is None and self.first_length is None

    @property
    def _linked(self) -> bool:
        return self.growth is not None if self.autocorrelated is None else bool(self.autocorrelated)

    @property
    def _rates(self) -> list[str]:
        """The name of each period's Z."""
        return [f"Z{i + 1}" for i in range(len(self.periods) + 1)] if self.periods else ["Z"]

    def _table(self, years: Sequence[int] = ()) -> tuple[Parameter, ...]:
        rho = Parameter("rho", -0.95, 0.98, search=(0, 0.7), transform=Correlation())
        age50, rise = Parameter("age50"), Parameter("rise", 0, transform=Log())
        noise = Parameter("noise", 0.005, 5, search=(0.05, 0.5), transform=Log())
        intercepts = [f"intercept{year}" for year in years] or ["intercept"]
        return (
            *(Parameter(z, LEAST_Z, 100, search=(0.05, 2), transform=Log()) for z in self._rates),
            Parameter("sigma", 0.005, 8, search=(0.1, 1.5), transform=Log()),
            rho if self._linked else rho.fix(0),
            *((age50, rise) if self._selective else (age50.fix(FULL), rise.fix(1))),
            *[noise] * self.joint,
            *map(Parameter, intercepts),
        )
