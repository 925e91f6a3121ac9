"""What every pure fit returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.status import reached_optimum

ByName = dict[str, Float[Array, "*batch"]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """One fit as JAX arrays, from `model.estimate`. Under `vmap` or `scan` each gains an axis.

    Nothing here raises, so look at `status` or `ok` before you use a value. Under `jit`, a field
    that you do not use costs nothing. `found.Z` and `found.Z_se` are short for `found.values["Z"]`
    and `found.se["Z"]`.

    Derivatives of `values`, `se` and `nll` with respect to the data are exact at the optimum. A
    parameter at a bound stays there, and a fit that failed has derivatives of 0.

    Attributes:
        values: the estimates, by name. They are NaN where there was no fit.
        se: their standard errors. One is NaN if its parameter is fixed, at a bound or undetermined,
            or if the fit reached no optimum.
        nll: the negative log-likelihood at the estimates, or NaN for a method that has none.
        status: a `jaxcc.Status` code.
        lower: the lower limits, where the method has limits of its own.
        upper: the upper limits.
        details: whatever else the method reports, such as `iterations`.
        names: the keys of `values` and then of `details`, in order, since JAX sorts a dictionary.
    """

    values: ByName
    se: ByName
    nll: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    lower: ByName = dataclasses.field(default_factory=dict)
    upper: ByName = dataclasses.field(default_factory=dict)
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def __post_init__(self) -> None:
        if not self.names:
            object.__setattr__(self, "names", (*self.values, *self.details))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the fit reached a maximum: `converged`, `at_bound` or `singular`."""
        return reached_optimum(self.status)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The keys of `values`, in the model's order."""
        return tuple(name for name in self.names if name in self.values)

    def columns(self) -> dict[str, Any]:
        """Return every field but `nll` under the name that it has in a table, such as `Z_se`."""
        parts = {"": self.values, "_se": self.se, "_lower": self.lower, "_upper": self.upper}
        found = {
            name + suffix: part[name]
            for name in self.parameters
            for suffix, part in parts.items()
            if name in part
        }
        details = {name: self.details[name] for name in self.names if name in self.details}
        return {**found, "status": self.status, **details}

    # The survival kernels' result is also a named tuple of those columns.
    _asdict = columns

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (columns := self.columns()):
            raise AttributeError(f"These estimates have no {name!r}.")
        return columns[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.columns().values())

    def __getitem__(self, index: str | int | slice) -> Any:
        return self.columns()[index] if isinstance(index, str) else tuple(self)[index]
