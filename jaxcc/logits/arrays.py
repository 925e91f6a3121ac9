"""A formula's design from a dictionary of arrays, any of which JAX may be tracing."""

import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcc.errors import DataError, listing, unknown
from jaxcc.logits.basis import orthonormalise
from jaxcc.logits.design_matrix import DesignMatrix
from jaxcc.logits.formula import Formula, term_name
from jaxcc.logits.table import open_table, read_covariates
from jaxcc.runtime.arrays import is_traced

# The functions that need nothing from the column as a whole, such as its levels or knots.
_PLAIN = {"I": lambda x: x, "log": jnp.log, "exp": jnp.exp, "sqrt": jnp.sqrt}


class Columns(NamedTuple):
    """A design's columns that are not aliased, an orthonormal basis of them, and the map back."""

    names: tuple[str, ...]
    matrix: Float[Any, "rows p"]
    basis: Float[Any, "rows p"]
    to_columns: Float[Any, "p p"]


def _on_device(formula: Formula, values: dict[str, Any], rows: int) -> Columns:
    given = {name: jnp.asarray(column) * 1.0 for name, column in values.items()}
    sound = jnp.isfinite(jnp.stack(list(given.values()))).all()
    # The selection keeps a missing value's NaN out of the derivatives of a fit that fails.
    names = {
        **_PLAIN,
        **{name: jnp.where(sound, column, jnp.nan) for name, column in given.items()},
    }
    columns = []
    for term in formula.terms:
        try:
            # `parse` has allowed nothing but arithmetic on columns.
            parts = [eval(part.text, {"__builtins__": {}}, names) for part in term]
        except NameError as error:
            raise DataError(
                f"{error.name}() needs the values of its column, which JAX is tracing. Close over "
                f"the covariates as NumPy arrays, or use only {listing(_PLAIN)} and arithmetic."
            ) from None
        columns.append(functools.reduce(operator.mul, parts, jnp.ones(rows)))
    matrix = jnp.stack(columns, 1)
    basis, upper = jnp.linalg.qr(matrix)
    least = 1e3 * jnp.finfo(matrix.dtype).eps * jnp.linalg.norm(matrix, axis=0)
    inverse = solve_triangular(upper, jnp.eye(len(upper), dtype=matrix.dtype))
    inverse = jnp.where((jnp.abs(jnp.diag(upper)) > least).all(), inverse, jnp.nan)
    labels = tuple(term_name(term) if term else "Intercept" for term in formula.terms)
    return Columns(labels, matrix, basis, inverse)


def columns_of(formula: Formula, data: Mapping[str, Any], rows: int) -> Columns:
    """Evaluate a formula. Aliased columns are dropped, or if traced make `to_columns` NaN."""
    for name in formula.variables:
        if name not in data:
            raise unknown("column in the formula:", name, data)
        if np.shape(data[name]) != (rows,):
            raise DataError(f"{name} must have one value for each of the {rows} rows of successes.")
    values = {name: data[name] for name in formula.variables}
    if is_traced(values):
        return _on_device(formula, values, rows)
    plain = {name: c if isinstance(c, pd.Series) else np.asarray(c) for name, c in values.items()}
    frame = pd.DataFrame(plain) if plain else pd.DataFrame(index=range(rows))
    design = DesignMatrix(
        formula, read_covariates(open_table(frame), list(plain)) if plain else frame
    )
    basis = orthonormalise(design.matrix)
    return Columns(
        tuple(np.array(design.columns)[basis.kept].tolist()),
        design.matrix[:, basis.kept],
        design.matrix @ basis.to_columns,
        basis.to_columns[basis.kept],
    )
