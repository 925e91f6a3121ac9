"""The likelihoods of the paper's Table 2: their parameters, and which can be compared."""

import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import Any

from jaxcc.errors import DataError, unknown
from jaxcc.inference.parameters import Log, Parameter
from jaxcc.likelihoods import (
    autoregressive,
    correlated_normal,
    dirichlet,
    dirichlet_multinomial,
    logistic_normal_multinomial,
    lognormal,
    multinomial,
    robust_normal,
)

DENSITIES, COUNTS = "densities", "counts"


@dataclasses.dataclass(frozen=True)
class Form:
    """One likelihood, with its rule for weighting years.

    Attributes:
        kernel: the module with its density and simulator.
        scale: the likelihoods with which it shares a scale, so that AIC can compare them.
        takes_zeros: whether it is given the data as they are, with their zeros.
        weight: its one parameter, unless it has none or is a logistic-normal.
        dispersion: the kernel's dispersion for each year, from that parameter, n, and n / mean n.
        correlation: a logistic-normal's correlation parameters, or None for another likelihood.
    """

    kernel: Any
    scale: str = ""
    takes_zeros: bool = False
    weight: Parameter | None = None
    dispersion: Callable[[Any, Any, Any], Any] = lambda value, n, relative: n
    correlation: tuple[str, ...] | None = None

    @property
    def proper(self) -> str:
        """What the kernel declares: "yes", "partly" or "no"."""
        return str(self.kernel.PROPER)

    def arguments(self, n: Any) -> dict[str, Any]:
        """Return what the kernel needs besides its dispersion."""
        return {"n": n} if self.proper == "partly" else {}


def _positive(name: str, lower: float, upper: float, start: float) -> Parameter:
    return Parameter(name, lower, upper, start, transform=Log())


def _series(*names: str) -> Form:
    return Form(autoregressive, DENSITIES, correlation=names)


def _compound(kernel: Any, weight: Parameter, per_fish: bool = False) -> Form:
    def dispersion(value: Any, n: Any, relative: Any) -> Any:
        return value * n if per_fish else value + 0 * n

    return Form(kernel, COUNTS, True, weight, dispersion)


FORMS = {
    "dirichlet": Form(
        dirichlet, DENSITIES, False, _positive("alpha0", 1e-3, 1e7, 50),
        lambda value, n, relative: value * relative,
    ),
    "LN1": _series(),
    "LN2": _series("phi"),
    "LN3": _series("phi1", "phi2"),
    "LN3m": _series("phi", "psi"),
    "LN-user": Form(correlated_normal, DENSITIES, correlation=()),
    "multinomial": Form(multinomial, COUNTS, True),
    "DM-linear": _compound(dirichlet_multinomial, _positive("theta", 1e-6, 1e3, 1), per_fish=True),
    "DM-saturating": _compound(dirichlet_multinomial, _positive("beta", 1e-3, 1e6, 50)),
    "LN-multinomial": _compound(logistic_normal_multinomial, _positive("sigma", 1e-2, 20, 0.5)),
    "robust-normal": Form(robust_normal, "", True),
    "lognormal": Form(
        lognormal, "", False, _positive("sigma", 1e-4, 100, 1),
        lambda value, n, relative: value / relative**0.5,
    ),
}  # fmt: skip
DEFAULT = ("dirichlet", "LN1", "LN2", "LN3", "LN3m")


def resolve(names: str | Iterable[str] | None, covariance: bool) -> tuple[str, ...]:
    """Return likelihoods' proper names, from any letter case. "all" stands for every one."""
    known, own = {name.lower(): name for name in FORMS}, ("LN-user",) if covariance else ()
    if names is None:
        return DEFAULT + own
    found: list[str] = []
    for given in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
        for word in re.split(r"\s*,\s*", str(given).strip()):
            if word.lower() == "all":
                found += [name for name in FORMS if name != "LN-user" or covariance]
            elif word.lower() in known:
                found.append(known[word.lower()])
            else:
                raise unknown("likelihood", word, [*FORMS, "all"])
    if not found:
        raise DataError("Name at least one likelihood.")
    if "LN-user" in found and not covariance:
        raise DataError("LN-user needs a covariance: give the matrix.")
    return tuple(dict.fromkeys([*found, *own]))
