"""The design matrix of a checked formula, for the data and for new rows."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.labels import label, parse_numbers
from jaxcc.errors import DataError, listing, unknown
from jaxcc.logits.formula import Factor, Formula, term_name

MAX_COLUMNS, MAX_ENTRIES = 2500, 50_000_000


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

    def _width(self, part: Factor) -> int:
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
