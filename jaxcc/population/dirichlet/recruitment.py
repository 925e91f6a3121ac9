"""Stock-recruitment curves, their autocorrelated deviations, and the evidence for each form."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcc.errors import DataError, unknown, whole_number
from jaxcc.population.contract import FORMS
from jaxcc.population.dirichlet.parameters import (
    CORRELATION,
    NONNEGATIVE,
    POSITIVE,
    REAL,
    SHARE,
    Limits,
    Part,
    Value,
    check_shares,
    is_fixed,
    spread_to,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Recruitment(Part):
    """Median recruits as a function of eggs, with lognormal deviations.

    With x as the slope times the eggs, and K as the capacity, the forms are:

    - "beverton-holt", which is `x / (1 + x / K)`;
    - "ricker", which is `x * exp(-x / (e * K))`;
    - "hockey-stick", which is `min(x, K)`;
    - "shepherd", which is `x / (1 + (x / K)**power)`.

    Args:
        slope: recruits per egg in a small stock. This and the next four may differ by area.
        capacity: the highest median recruitment, in units of the model's `scale`.
        sd: the standard deviation of log recruitment about the curve.
        autocorrelation: between successive deviations.
        power: Shepherd's exponent; 1 is Beverton-Holt.
        forms: one or more of the names above. With several, the posterior averages over them.
        form_weights: their prior probabilities. The default is equal.
        covariates: an array [step, covariate], by the step at which the fish recruit.
        effects: each covariate's coefficient on log recruitment.
        delay: steps from spawning to recruitment. Default: the first age, or else one year.
        entry: the share of recruits that enters each class. Default: all in the first.
    """

    slope: Value
    capacity: Value
    sd: Value = 0.0
    autocorrelation: Value = 0.0
    power: Value = 1.0
    forms: Sequence[str] = ("beverton-holt",)
    form_weights: Value = None
    covariates: Value = None
    effects: Value = None
    delay: int | None = None
    entry: Value = None

    LIMITS: ClassVar[dict[str, Limits]] = {
        "slope": POSITIVE,
        "capacity": POSITIVE,
        "sd": NONNEGATIVE,
        "autocorrelation": CORRELATION,
        "power": POSITIVE,
        "form_weights": SHARE,
        "covariates": REAL,
        "effects": REAL,
        "entry": SHARE,
    }
    SPREADS = ("sd", "autocorrelation")

    def __post_init__(self) -> None:
        super().__post_init__()
        forms = (self.forms,) if isinstance(self.forms, str) else tuple(self.forms)
        object.__setattr__(self, "forms", forms)
        for form in forms:
            if not isinstance(form, str) or form not in FORMS:
                raise unknown("stock-recruitment form", form, FORMS)
        if not 0 < len(forms) == len(set(forms)):
            raise DataError("Name at least one stock-recruitment form, and each only once.")
        if self.form_weights is None:
            object.__setattr__(self, "form_weights", np.full(len(forms), 1 / len(forms)))
        if not is_fixed(self.form_weights) or self.form_weights.shape != (len(forms),):
            raise DataError(f"form_weights needs {len(forms)} numbers, one for each form.")
        check_shares("form_weights", self.form_weights, "They are prior probabilities.")
        check_shares("the recruits' entry", self.entry, "Every recruit enters some class.")
        if self.delay is not None:
            object.__setattr__(self, "delay", whole_number("Recruitment's delay", self.delay))
        if (self.covariates is None) != (self.effects is None):
            raise DataError("Give recruitment both covariates and their effects, or neither.")

    def by_area(self, name: str, areas: int) -> Float[Array, " areas"]:
        """Return a parameter for each area."""
        return spread_to(f"Recruitment's {name}", getattr(self, name), (areas,), "area")

    def log_medians(
        self, eggs: Float[Array, "steps areas"], scale: Float[Array, ""]
    ) -> Float[Array, "forms steps areas"]:
        """Return log median recruitment under each form, before covariates."""
        slope, capacity, power = (
            self.by_area(name, eggs.shape[1])[None] for name in ("slope", "capacity", "power")
        )
        x = jnp.log(eggs * (slope / (capacity * scale)) + 1e-100)
        return jnp.stack([FORMS[form](x, power) + jnp.log(capacity * scale) for form in self.forms])

    def shifts(self, steps: int, covariates: Value = None) -> Float[Array, " steps"]:
        """Return the effect on log recruitment of its own covariates, or of others, by step."""
        covariates = self.covariates if covariates is None else covariates
        if covariates is None:
            return jnp.zeros(steps)
        if jnp.ndim(covariates) not in (1, 2) or len(covariates) != steps:
            raise DataError(f"Recruitment's covariates need a row for each of the {steps} steps.")
        table = jnp.reshape(covariates, (steps, -1))
        return table @ spread_to(
            "Recruitment's effects", self.effects, table.shape[1:], "covariate"
        )

    def _spread(self, areas: int) -> tuple[Float[Array, "1 1 areas"], Float[Array, "1 1 areas"]]:
        sd, phi = (self.by_area(name, areas)[None, None] for name in ("sd", "autocorrelation"))
        return sd, phi

    def innovations(self, deviations: Float[Array, "forms events areas"]) -> Array:
        """Standardise each deviation, given the one before."""
        sd, phi = self._spread(deviations.shape[2])
        fresh = (deviations[:, 1:] - phi * deviations[:, :-1]) * lax.rsqrt(1 - phi**2)
        return jnp.concatenate([deviations[:, :1], fresh], 1) / sd

    def log_density(self, deviations: Float[Array, "forms events areas"]) -> Float[Array, " forms"]:
        """Return the stationary AR(1) log density of each form's deviations."""
        (sd, phi), events = self._spread(deviations.shape[2]), deviations.shape[1]
        squares = self.innovations(deviations) ** 2
        constant = events * jnp.log(2 * np.pi * sd**2) + (events - 1) * jnp.log1p(-(phi**2))
        return -0.5 * (squares.sum((1, 2)) + constant.sum())

    def deviations(
        self, normals: Float[Array, "events areas"], last: Float[Array, " areas"]
    ) -> Float[Array, "events areas"]:
        """Continue the AR(1) series from its `last` value, given standard normal innovations."""
        sd, phi = (self.by_area(name, len(last)) for name in ("sd", "autocorrelation"))

        def step(previous: Array, normal: Array) -> tuple[Array, Array]:
            value = phi * previous + sd * jnp.sqrt(1 - phi**2) * normal
            return value, value

        return lax.scan(step, last, normals)[1]
