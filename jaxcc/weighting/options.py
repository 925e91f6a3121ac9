"""The likelihoods of the paper's Table 2, and the options of a comparison of them."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.data.sets import CompositionSet
from jaxcc.data.zeros import Treated, Zeros
from jaxcc.errors import DataError, unknown
from jaxcc.inference.solve.parameters import Log, Parameter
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
DEFAULT = ("dirichlet", "LN1", "LN2", "LN3", "LN3m")
SEXES = ("independent", "bin-order", "lag-plus-one", "separable", "split")
MAX_MATRIX_CELLS = 20_000_000
# The parameters that options add to every logistic-normal.
EXTRAS = {
    "sigma_slope": Parameter("sigma_slope", -1.98, 1.98, 0.0),
    "process_share": Parameter("process_share", 0.0, 1.0, 0.3),
    "sex_correlation": Parameter("sex_correlation", -0.999, 0.999, 0.2),
}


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


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class WeightingOptions:
    """The options of `Weighting`, checked."""

    likelihoods: tuple[str, ...]
    zeros: Zeros
    sexes: str
    weight_years: bool
    sigma_by_bin: bool
    process_error: bool
    covariance: Any

    def __init__(
        self,
        likelihoods: str | Iterable[str] | None = None,
        *,
        zeros: str | Zeros = "default",
        sexes: str = "independent",
        weight_years: bool = True,
        sigma_by_bin: bool = False,
        process_error: bool = False,
        covariance: Any = None,
    ) -> None:
        if sexes not in SEXES:
            raise unknown("structure for two sexes", sexes, SEXES)
        if process_error and not weight_years:
            raise DataError(
                "Process error is told from observation error by the years' weights: keep them."
            )
        if isinstance(covariance, Mapping):
            covariance = {name: _checked(matrix) for name, matrix in covariance.items()}
        elif covariance is not None:
            covariance = _checked(covariance)
        vars(self).update(
            likelihoods=resolve(likelihoods, covariance is not None),
            zeros=zeros if isinstance(zeros, Zeros) else Zeros(zeros),
            sexes=sexes,
            weight_years=bool(weight_years),
            sigma_by_bin=bool(sigma_by_bin),
            process_error=bool(process_error),
            covariance=covariance,
        )

    def __repr__(self) -> str:
        plain = vars(WeightingOptions())
        shown = [
            f"{key}={'...' if key == 'covariance' else repr(value)}"
            for key, value in vars(self).items()
            if (value is not None if key == "covariance" else value != plain[key])
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _structure(self, name: str, data: CompositionSet) -> str:
        """Return how a logistic-normal correlates this set's bins: "user", or as in `sexes`."""
        if name == "LN-user":
            return "user"
        return self.sexes if self.sexes != "split" and data.sexed else "bin-order"

    def _extras(self, structure: str) -> tuple[str, ...]:
        """Return the parameters that the options add to a logistic-normal."""
        wanted = (self.sigma_by_bin, self.process_error, structure == "separable")
        return tuple(name for name, on in zip(EXTRAS, wanted, strict=True) if on)

    def parameters(self, name: str, data: CompositionSet | None = None) -> tuple[str, ...]:
        """Return the names of a likelihood's parameters, for one set or for any."""
        form = FORMS[name]
        if form.correlation is None:
            return () if form.weight is None else (form.weight.name,)
        fullest = "user" if name == "LN-user" else self.sexes
        structure = fullest if data is None else self._structure(name, data)
        return ("sigma", *form.correlation, *self._extras(structure))

    def _relative_sizes(self, data: CompositionSet) -> Float[np.ndarray, " years"]:
        """Return each year's n over the mean, which is the paper's 1 / W**2."""
        return data.n * (len(data.n) / data.n.sum()) if self.weight_years else np.ones(len(data.n))

    def _matrix(self, data: CompositionSet) -> np.ndarray | None:
        """Return the user's covariance for a set."""
        given = self.covariance
        return given.get(data.name) if isinstance(given, dict) else given

    def _prepare(self, data: CompositionSet, takes_zeros: bool) -> Treated:
        """Return the set as a likelihood will see it."""
        if not takes_zeros:
            done = self.zeros.apply(data)
        else:
            data = self.zeros.restore(data)
            done = Zeros("none").apply(data)._replace(data=data)
            if not data.problem and (bad := (data.observed > 0) & (data.expected <= 0)).any():
                problem = (
                    f"{data.place(bad)}: fish were observed where none are expected. Pool that "
                    "bin, or give the expected value with more digits."
                )
                return Treated(dataclasses.replace(data, problem=problem))
            if not data.problem and (data.mask & (data.expected <= 0)).any():
                note = (
                    "Bins with no fish observed or expected were left out where zeros are allowed."
                )
                mask, notes = data.expected > 0, (*data.notes, note)
                done = done._replace(data=dataclasses.replace(data, mask=mask, notes=notes))
        if done.data.problem:
            return done
        # Pooling has already left such years out, so `target` keeps its rows.
        return done._replace(data=done.data.keeping(done.data.mask.sum(1) > 1, "with one bin"))

    def _obstacle(self, name: str, data: CompositionSet) -> str:
        """Say why a likelihood cannot describe a prepared set, or return ""."""
        if data.problem or FORMS[name].correlation is None:
            return data.problem
        structure, (years, bins) = self._structure(name, data), data.mask.shape
        if structure == "user" and getattr(self._matrix(data), "shape", None) != (bins, bins):
            return f"The covariance needs a row and a column for each of this set's {bins} bins."
        if (
            structure in ("user", "separable", "lag-plus-one")
            and years * bins**2 > MAX_MATRIX_CELLS
        ):
            return f"{years} years of {bins} bins are too many for a full covariance: pool bins."
        return ""


def _checked(covariance: Any) -> np.ndarray:
    try:
        matrix = np.array(covariance, float)
        if matrix.ndim == 2 and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T):
            np.linalg.cholesky(matrix)
            return matrix
    except (TypeError, ValueError):
        pass
    raise DataError(
        "The covariance must be a square, symmetric and positive definite matrix of numbers, with "
        "a row for each bin."
    )
