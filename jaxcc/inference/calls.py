"""Calling a user's `Model`: its methods as functions of a vector, with their faults explained."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcc.errors import DataError, listing
from jaxcc.inference.frames import Columns
from jaxcc.inference.parameters import AnySize, Linear, Parameter, check_table
from jaxcc.inference.prepared import starting_at

_TABLE_COLUMNS = (
    "sample", "nll", "parameters", "aic", "aicc", "status", "at_bound", "undetermined",
    "iterations", "observations", "message", "rank", "name", "model", "weight", "replicate",
)  # fmt: skip


def _scaled(row: Parameter) -> Parameter:
    """Give a parameter that has no transform a working coordinate that suits its range."""
    low, high = row.search or (row.lower, row.upper)
    if row.transform != Linear() or high - low < 16:
        return row
    if high - low < 10 * max(low, -high):  # a narrow range far from zero, such as some years
        return dataclasses.replace(row, transform=Linear(2.0 ** int(math.log2((high - low) / 8))))
    return dataclasses.replace(row, transform=AnySize())


def snapshot(model: Any) -> Any:
    """Copy a model with its arrays and tables, which its owner may go on to change."""
    own = copy.copy(model)
    copied = {id(model): own}
    for name, value in vars(model).items():
        if not isinstance(value, jax.Array):
            with contextlib.suppress(Exception):  # such as a module, or an open file
                vars(own)[name] = copy.deepcopy(value, copied)
    return own


class Calls:
    """A model as it stands now. `absent` says why each column that the data lack is missing."""

    def __init__(self, model: Any, absent: Mapping[str, str]) -> None:
        self.model, self.absent = model, absent
        self.table = tuple(map(_scaled, check_table(model.table())))
        self.names = tuple(row.name for row in self.table)
        self.transforms = tuple(row.transform for row in self.table)
        if taken := [name for name in self.names if name in _TABLE_COLUMNS]:
            raise DataError(f"The results use the name {taken[0]!r}: rename that parameter.")

    def call(self, method: str, *inputs: Any) -> Any:
        where = f"{type(self.model).__name__}.{method}"
        try:
            return getattr(self.model, method)(*inputs)
        except KeyError as error:
            name, columns = error.args[0], listing(inputs[-1])
            known = (k for item in inputs[:-1] if isinstance(item, Mapping) for k in item)
            cause = self.absent.get(name) or (
                f"the data have only {columns}, and the table "
                f"{listing(dict.fromkeys([*self.names, *known]))}."
            )
            raise DataError(f"{where} asks for {name!r}, but {cause}") from error
        except jax.errors.JAXTypeError as error:
            error.add_note(
                f"JAX traces {where}: use jax.numpy in place of NumPy, SciPy and math, and "
                "jnp.where in place of if."
            )
            raise
        except (TypeError, IndexError) as error:
            if hasattr(self.model, "prior") and method != "start":
                error.add_note(f"{where} sees one row, and one unit's states, at a time.")
            raise

    def by_name(self, values: Array) -> dict[str, Array]:
        return {name: values[j] for j, name in enumerate(self.names)}

    def terms(self, values: Array, data: Any) -> Array:
        found = self.call("nll", self.by_name(values), widened(data))
        if found is None:
            raise DataError(f"{type(self.model).__name__}.nll returned nothing: add a return.")
        return jnp.asarray(found, values.dtype)

    def nll(self, values: Array, data: Any) -> Array:
        return self.terms(values, data).sum()

    def draw(self, key: Array, values: Array, data: Columns) -> Columns:
        return self.checked_draw(key, self.by_name(values), data)

    def checked_draw(self, key: Array, p: Mapping[str, Array], data: Columns) -> Columns:
        new = self.call("draw", key, p, widened(data))
        if not isinstance(new, Mapping) or any(
            name not in data or jnp.shape(column) != data[name].shape
            for name, column in new.items()
        ):
            raise DataError(
                f"{type(self.model).__name__}.draw must return a dictionary of some of the data's "
                f"columns ({listing(data)}), each with the shape that it has there."
            )
        return dict(new)

    def guess(self, data: Any) -> Float[Any, " p"]:
        blank = np.full((1, 1, len(self.names)), np.nan)
        return starting_at(blank, self.names, self.call("start", data))[0, 0]


def widened(data: Any) -> Any:
    """Give whole numbers JAX's widest type, so that the cube of a length cannot overflow."""
    return jax.tree.map(lambda a: a.astype(int) if a.dtype == np.int32 else a, data)


def without_overflow(function: Callable[[Any], Any], data: Any) -> Any:
    """Make floats of the 32-bit whole numbers that a function does not need whole, as an index."""
    leaves, tree = jax.tree.flatten(data)
    for i, leaf in enumerate(leaves):
        if leaf.dtype == np.int32:
            trial = [*leaves[:i], leaf * 1.0, *leaves[i + 1 :]]
            with contextlib.suppress(TypeError, IndexError, ValueError):
                jax.eval_shape(function, jax.tree.unflatten(tree, trial))
                leaves = trial
    return jax.tree.unflatten(tree, leaves)
