"""What fits give: the solution of a batch, and the estimates of a pure fit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxcc.status import Status, labels, reached_optimum, tally

ByName = dict[str, Float[Array, "*batch"]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Estimates for each member of a batch. A NaN in them is always explained by `status`.

    Users get NumPy arrays. Inside the pure fit they are JAX's.

    Attributes:
        names: the parameters, in the order of the arrays' last axes.
        values: the estimates.
        covariance: the inverse Hessian. Rows are NaN for a parameter that is fixed, at a bound or
            undetermined, and for a fit that reached no optimum.
        nll: the minimum of the objective.
        codes: each fit's `Status`.
        iterations: evaluations of the objective by the best start.
        free: which parameters were estimated.
        at_bound: which estimates lie on a bound.
        undetermined: which estimates are arbitrary, because the likelihood is flat in them.
        states: the mode of the latent states, for a model that has them.
    """

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: Float[Any, "fits p"]
    covariance: Float[Any, "fits p p"]
    nll: Float[Any, " fits"]
    codes: Int[Any, " fits"]
    iterations: Int[Any, " fits"]
    free: Bool[Any, "fits p"]
    at_bound: Bool[Any, "fits p"]
    undetermined: Bool[Any, "fits p"]
    states: Float[Any, "fits steps k"] | None = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def unfitted(cls, names: tuple[str, ...], fits: int, states: Any = None) -> "Solution":
        """Return a solution in which every member has invalid data, to be filled in."""
        size = len(names)
        return cls(
            names,
            np.full((fits, size), np.nan),
            np.full((fits, size, size), np.nan),
            np.full(fits, np.nan),
            np.full(fits, int(Status.INVALID_DATA)),
            np.zeros(fits, int),
            *(np.zeros((fits, size), bool) for _ in range(3)),
            states=None if states is None else np.full(states.shape, np.nan),
        )

    def put(self, rows: Any, part: "Solution") -> None:
        """Fill some rows from the solution of a part, which may lack the last parameters."""
        for field in dataclasses.fields(Solution)[1:]:
            whole, values = getattr(self, field.name), getattr(part, field.name)
            if whole is not None:
                whole[(rows, *map(slice, values.shape[1:]))] = values

    def __len__(self) -> int:
        return len(self.nll)

    def __repr__(self) -> str:
        return f"Solution of {len(self)} fits {tally(self.codes)}\n{self.to_frame()!r}"

    @property
    def status(self) -> np.ndarray:
        """Each fit's status, by name."""
        return labels(self.codes)

    @property
    def ok(self) -> Bool[np.ndarray, " fits"]:
        """Which fits reached a maximum: `converged`, `at_bound` or `singular`."""
        return reached_optimum(self.codes)  # type: ignore[no-any-return]

    @property
    def standard_errors(self) -> Float[np.ndarray, "fits p"]:
        """The square roots of the covariances' diagonals."""
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    def named(self, flags: Bool[np.ndarray, "fits p"]) -> np.ndarray:
        """Turn each row of flags, such as `at_bound`, into a string of parameter names."""
        words = np.full(len(flags), "", dtype=object)
        for name, column in zip(self.names, flags.T, strict=True):
            words[column] += np.where(words[column] == "", name, f" {name}").astype(object)
        return words

    def messages(self) -> np.ndarray:
        """Return the reason why each fit did not simply converge, or "" where it did."""
        words = np.full(len(self), "", dtype=object)
        bound, flat = self.named(self.at_bound), self.named(self.undetermined)
        for i in np.flatnonzero(self.codes != Status.CONVERGED):
            parts = [] if self.ok[i] else [Status(self.codes[i]).advice]
            if flat[i]:
                parts.append(f"Not determined: {flat[i]}. {Status.SINGULAR.advice}")
            if bound[i] and self.ok[i]:
                parts.append(f"At a bound: {bound[i]}. {Status.AT_BOUND.advice}")
            words[i] = " ".join(parts)
        return words

    def columns(self) -> dict[str, Any]:
        """Return each estimate beside its standard error, as the columns of a table."""
        errors = self.standard_errors
        table = {}
        for column, name in enumerate(self.names):
            table[name], table[f"{name}_se"] = self.values[:, column], errors[:, column]
        return table

    def flags(self) -> dict[str, Any]:
        """Return the columns that say how each fit ended."""
        return {
            "status": self.status,
            "at_bound": self.named(self.at_bound),
            "undetermined": self.named(self.undetermined),
            "iterations": self.iterations,
        }

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each fit: the estimates with their `_se`, the `nll` and the `status`."""
        return pd.DataFrame({**self.columns(), "nll": self.nll, **self.flags()})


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
