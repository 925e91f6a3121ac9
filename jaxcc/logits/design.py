"""The design matrix of a checked formula, and what it can determine."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float
from scipy import linalg

from jaxcc.data.labels import label, parse_numbers
from jaxcc.errors import DataError, listing, unknown
from jaxcc.logits.formula import Formula, FormulaFactor, term_name
from jaxcc.logits.table import open_table, read_covariates
from jaxcc.runtime.arrays import is_traced, namespace, special_functions

MAX_COLUMNS, MAX_ENTRIES = 2500, 50_000_000
_ALIASED = 1e-9
# The functions that need nothing from the column as a whole, such as its levels or knots.
_PLAIN = {"I": lambda x: x, "log": jnp.log, "exp": jnp.exp, "sqrt": jnp.sqrt}


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


class DesignMatrix:
    """A formula with the levels, knots and polynomials that it took from a table.

    Attributes:
        formula: the checked formula.
        matrix: the table's design matrix.
        columns: the names of the matrix's columns.
        term_of: for each column, the position of its term in the formula.
    """

    def __init__(self, formula: Formula, frame: pd.DataFrame) -> None:
        import formulaic

        self.formula = formula
        for name in formula.variables:
            if name not in frame:
                raise unknown("column in the formula:", name, frame.columns)
        self._frame = frame[list(formula.variables)]
        widths = {part: self._width(part) for term in formula.terms for part in term}
        size = sum(math.prod(widths[part] for part in term) for term in formula.terms)
        if size > MAX_COLUMNS or size * len(frame) > MAX_ENTRIES:
            raise DataError(
                f"The formula {formula.text!r} needs up to {size:,} columns for {len(frame):,} "
                "rows, which is too many. Use fewer interactions, levels or classes."
            )
        self._levels = {
            name: self._frame[name].unique()
            for name in formula.variables
            if _is_factor(frame[name]) or f"C({name})" in (part.text for part in widths)
        }
        names = [term_name(term) for term in formula.terms]
        made = self._evaluate(formulaic.ModelSpec(formula=names, output="numpy"), self._frame)
        self._spec = made.model_spec
        self.matrix: Float[np.ndarray, "rows columns"] = np.asarray(made, float)
        self.columns: tuple[str, ...] = tuple(self._spec.column_names)
        counts = [len(part.columns) for part in self._spec.structure]
        self.term_of = np.repeat(np.arange(len(counts)), counts)

    def _width(self, part: FormulaFactor) -> int:
        """Bound a factor's columns, having checked that its variables suit it."""
        used = self._frame[sorted(part.variables)]
        text = [name for name in used if _is_factor(used[name])]
        distinct = len(used.drop_duplicates())
        if part.function == "C" or (text and not part.function):
            return distinct
        if text:
            raise DataError(
                f"{part.text} needs numbers, but {text[0]} holds text "
                f"({listing(used[text[0]].cat.categories, 4)}). Use it as a factor, or correct it."
            )
        if part.function == "poly" and part.power >= distinct:
            raise DataError(
                f"{part.text} needs at least {part.power + 1} distinct values to fit, and there "
                f"are {distinct}. Lower the degree."
            )
        return part.width

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                made = spec.update(na_action="raise").get_model_matrix(
                    frame, context={"sqrt": np.sqrt}
                )
            if not np.isfinite(np.asarray(made, float)).all():
                raise ValueError("some of its values are not finite")
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            reason = str(error.__cause__ or error).splitlines()[0]
            remedy = "Check that each function suits its column's values."
            if "bound" in reason:
                reason = "a value lies outside the range of a spline"
                remedy = "Widen its lower_bound and upper_bound, or use cr(), which extends."
            raise DataError(
                f"The formula {self.formula.text!r} cannot be evaluated: {reason.rstrip('.')}. "
                f"{remedy}"
            ) from None
        return made

    def at(self, frame: pd.DataFrame) -> Float[np.ndarray, "rows columns"]:
        """Return the design matrix of new rows."""
        new = pd.DataFrame(index=range(len(frame)))
        for name, old in self._frame.items():
            if name not in frame:
                raise DataError(f"The formula {self.formula.text!r} needs a value for {name}.")
            if name in self._levels:
                known = {label(level): level for level in self._levels[str(name)]}
                codes, given = pd.factorize(frame[name], use_na_sentinel=False)
                if strange := [label(value) for value in given if label(value) not in known]:
                    raise unknown(f"{name} (the model was not fitted to it)", strange[0], known)
                values = np.array([known[label(value)] for value in given], object)[codes]
                new[name] = pd.Series(values).astype(old.dtype)
            else:
                new[name] = parse_numbers(frame[name].to_numpy())[0]
                if not np.isfinite(new[name]).all():
                    raise DataError(f"Every {name} to predict at must be a finite number.")
        return np.asarray(self._evaluate(self._spec, new), float)


@dataclasses.dataclass(frozen=True)
class Basis:
    """Orthonormal columns, of which the first k span the first k columns that were kept.

    Attributes:
        kept: which columns are not combinations of earlier ones.
        to_columns: turns coefficients of the basis into those of the columns.
        relations: combinations of the columns that are zero in every fitted row.
        sizes: the columns' norms, by which a relation is judged.
    """

    kept: Bool[np.ndarray, " columns"]
    to_columns: Float[np.ndarray, "columns p"]
    relations: Float[np.ndarray, "columns aliased"]
    sizes: Float[np.ndarray, " columns"]

    def estimable(self, matrix: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " rows"]:
        """Tell which rows have a prediction that is the same whichever columns were dropped."""
        scale = np.abs(matrix / self.sizes).max(1, keepdims=True)
        limit = 1e-6 * scale * (self.sizes @ np.abs(self.relations))
        return np.asarray((np.abs(matrix @ self.relations) <= limit).all(1))


def orthonormalise(matrix: Float[np.ndarray, "rows columns"]) -> Basis:
    """Find a basis by Gram-Schmidt, dropping each column that the earlier ones explain."""
    columns = matrix.shape[1]
    sizes = np.linalg.norm(matrix, axis=0)
    found, upper = np.zeros(matrix.shape[::-1]), np.zeros((columns, columns))
    kept, rank = np.zeros(columns, bool), 0
    for j in range(columns):
        rest = matrix[:, j].copy()
        for _ in range(2):  # the second pass removes what rounding left
            overlap = found[:rank] @ rest
            rest -= overlap @ found[:rank]
            upper[:rank, j] += overlap
        if (size := np.linalg.norm(rest)) > _ALIASED * sizes[j]:
            found[rank], upper[rank, j], kept[j] = rest / size, size, True
            rank += 1
    to_columns = np.zeros((columns, rank))
    to_columns[kept] = linalg.solve_triangular(upper[:rank, kept], np.eye(rank))
    relations = np.eye(columns)[:, ~kept] - to_columns @ upper[:rank, ~kept]
    return Basis(kept, to_columns, relations, np.where(sizes > 0, sizes, 1))


def whitening(
    design: Float[Any, "rows p"], trials: Float[Any, " rows"], logits: Float[Any, " rows"]
) -> Float[Any, "p p"]:
    """Return a square root of the inverse information. It is large but finite under separation."""
    xp, expit = namespace(logits), special_functions(logits).expit
    weights = trials * expit(logits) * expit(-logits)
    _, values, vectors = xp.linalg.svd(xp.sqrt(weights)[:, None] * design, full_matrices=False)
    return vectors.T / xp.maximum(values, 1e-8)[None]


def open_directions(design: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "p open"]:
    """Return the changes of the coefficients that move none of these rows."""
    p = design.shape[1]
    _, values, vectors = np.linalg.svd(np.vstack([design, np.zeros((p, p))]), full_matrices=False)
    return np.asarray(vectors[values < 1e-9].T)


def separated_rows(
    design: Float[np.ndarray, "rows p"],
    successes: Float[np.ndarray, " rows"],
    trials: Float[np.ndarray, " rows"],
    logits: Float[np.ndarray, " rows"],
) -> Bool[np.ndarray, " rows"]:
    """Find the rows whose fitted logit has no finite limit.

    A steep curve also has probabilities near 0 and 1, so those only name the suspects. A linear
    program then looks for a direction that improves some of them and harms no row.
    """
    pure = (trials > 0) & ((successes == 0) | (successes == trials))
    suspect = pure & (trials * np.exp(-np.abs(logits)) < 0.1)
    separated = np.zeros(len(trials), bool)
    if not suspect.any():
        return separated
    directions = open_directions(design[(trials > 0) & ~suspect])
    if not directions.size:
        return separated
    from scipy import optimize, sparse

    gains = np.where(successes > 0, 1, -1)[suspect, None] * (design[suspect] @ directions)
    sizes = np.linalg.norm(gains, axis=1, keepdims=True)
    gains /= np.where(sizes > 1e-8, sizes, np.inf)
    count, free = gains.shape
    answer = optimize.linprog(
        np.r_[np.zeros(free), -np.ones(count)],
        sparse.hstack([sparse.csr_array(-gains), sparse.eye_array(count)]),
        np.zeros(count),
        bounds=[(-1e6, 1e6)] * free + [(0, 1)] * count,
    )
    separated[suspect] = answer.x[free:] > 0.5 if answer.success else sizes[:, 0] > 1e-8
    return separated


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
