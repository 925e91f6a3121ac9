"""Analysis of deviance: sequential tests, nested models and backward elimination.

Every deviance here is a maximum-likelihood one. It has a finite limit under separation, so a
penalised fit's tests need no penalty.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcc.errors import DataError, unknown, warn
from jaxcc.inference.status import Status, reached_optimum
from jaxcc.logits.design_matrix import DesignMatrix
from jaxcc.logits.formula import SPLINES, Factor, Formula, Term, from_terms, term_name
from jaxcc.logits.regression import Regression


def unpenalised(fit: Regression) -> Regression:
    """Return the maximum-likelihood fit of a regression, or say why there is none."""
    if fit.options.penalty is not None:
        options = dataclasses.replace(fit.options, penalty=None)
        fit = Regression(fit.data, fit.design.formula, options)
    if fit.code > Status.SINGULAR:
        raise DataError(f"The model {fit.formula!r} cannot be tested. {fit.message}")
    return fit


def _f_test(deviance: float, df: int, larger: Regression) -> dict[str, float]:
    """Test a fall in deviance. With a known dispersion, this is the chi-squared test."""
    if not df:
        return {"F": np.nan, "p_value": np.nan}
    ratio = deviance / df / larger.scale
    if math.isinf(larger.scale_df):
        return {"F": ratio, "p_value": float(special.chdtrc(df, ratio * df))}
    return {"F": ratio, "p_value": float(special.fdtrc(df, larger.scale_df, ratio))}


def anova(fit: Regression) -> pd.DataFrame:
    """Add the terms one at a time, all in one batch (the paper's Tables 2 and 3)."""
    fit = unpenalised(fit)
    terms = fit.design.formula.terms
    first = int(terms[0] == ())
    free = fit.design.term_of[fit.basis.kept] < np.arange(first, len(terms) + 1)[:, None]
    nested = fit.refit(fit.successes[None], fit.trials[None], free=free)
    reached = reached_optimum(nested.codes)
    if not reached.all():
        warn(
            "Some nested models did not converge, so their tests are missing: raise max_iterations."
        )
    # The summed rows' deviance differs from the hauls' by a constant.
    left = np.where(reached, nested.deviance - nested.deviance[-1] + fit.deviance, np.nan)
    used, total = free.sum(1), left[0] if left[0] > 0 else np.nan
    rows: list[dict[str, Any]] = [{"term": "Total", "df": fit.rows - used[0], "deviance": left[0]}]
    for i, term in enumerate(terms[first:]):
        df, gain = int(used[i + 1] - used[i]), float(np.maximum(left[i] - left[i + 1], 0))
        rows.append({
            "term": term_name(term), "df": df, "deviance": gain, **_f_test(gain, df, fit),
            "r_squared": gain / total, "cumulative_r_squared": 1 - left[i + 1] / total,
        })  # fmt: skip
    rows.append({"term": "Residual", "df": fit.residual_df, "deviance": fit.deviance})
    columns = ["term", "df", "deviance", "F", "p_value", "r_squared", "cumulative_r_squared"]
    return pd.DataFrame(rows, columns=columns)


def _contains(larger: Regression, smaller: DesignMatrix) -> bool:
    live = larger.trials > 0
    basis, columns = larger.matrix[live], smaller.matrix[live]
    rest = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return bool((rest <= 1e-6 * np.linalg.norm(columns, axis=0)).all())


def _difference(larger: Regression, smaller: Regression) -> dict[str, Any]:
    df, gain = larger.parameters - smaller.parameters, max(smaller.deviance - larger.deviance, 0)
    names = {"smaller": smaller.formula, "larger": larger.formula}
    return {**names, "df": df, "deviance": gain, **_f_test(gain, df, larger)}


def compare(fit: Regression, other: Formula) -> pd.DataFrame:
    """Test a fit against another formula for its data. One must be a special case of the other."""
    fit = unpenalised(fit)
    pair = [fit, unpenalised(Regression(fit.data, other, fit.options))]
    smaller, larger = sorted(pair, key=lambda one: one.parameters)
    if not _contains(larger, smaller.design):
        raise DataError(
            f"{smaller.formula!r} is not a special case of {larger.formula!r}, so no F test "
            "compares them. Test each against a model that holds both."
        )
    return pd.DataFrame([_difference(larger, smaller)])


def without(formula: Formula, names: Sequence[str]) -> Formula:
    """Pool over some columns: take their factors out of every term."""
    for name in names or [""]:
        if name not in formula.variables:
            raise unknown("column to pool over", name, formula.variables)
    terms = [tuple(f for f in term if f.variables.isdisjoint(names)) for term in formula.terms]
    return from_terms(list({frozenset(term): term for term in terms}.values()))


def _powers(term: Term) -> dict[str, float]:
    """Return each variable's highest power in a term. A spline outranks every power."""
    powers: dict[str, float] = {}
    for part in term:
        name = part.inner if part.function in ("poly", "I", *SPLINES) else part.text
        powers[name] = powers.get(name, 0) + (math.inf if part.function in SPLINES else part.power)
    return powers


def _is_margin(term: Term, of: Term) -> bool:
    low, high = _powers(term), _powers(of)
    return low != high and all(high.get(name, 0) >= power for name, power in low.items())


def _lowered(part: Factor) -> Factor:
    return part._replace(text=f"poly({part.inner}, {part.power - 1})")


def simplifications(formula: Formula) -> list[tuple[str, Formula]]:
    """List the steps that respect marginality: drop a term, or a polynomial's highest degree."""
    steps, terms = [], list(formula.terms)
    for i, term in enumerate(terms):
        if not term or len(terms) == 1 or any(_is_margin(term, other) for other in terms):
            continue
        curved = [part for part in term if part.function == "poly" and part.power > 1]
        for part in curved:
            lower = tuple(_lowered(part) if one == part else one for one in term)
            name = f"degree {part.power} of {term_name(term)}"
            steps.append((name, from_terms([*terms[:i], lower, *terms[i + 1 :]])))
        if not curved:
            steps.append((term_name(term), from_terms(terms[:i] + terms[i + 1 :])))
    return steps


def eliminate(fit: Regression, significance: float) -> tuple[Formula, pd.DataFrame]:
    """Take the least significant step until all are significant. Returns the formula and steps."""
    if not (isinstance(significance, float) and 0 < significance < 1):
        raise DataError(f"significance must lie between 0 and 1, not {significance!r}.")
    fit, taken = unpenalised(fit), []
    while steps := simplifications(fit.design.formula):
        fits = [unpenalised(Regression(fit.data, formula, fit.options)) for _, formula in steps]
        tests = [_difference(fit, smaller) for smaller in fits]
        # A term that is wholly aliased has no test, and goes first.
        p_values = np.nan_to_num([test["p_value"] for test in tests], nan=2)
        best = int(p_values.argmax())
        if p_values[best] <= significance:
            break
        fit = fits[best]
        taken.append({"dropped": steps[best][0], **tests[best], "formula": fit.formula})
    columns = ["dropped", "df", "deviance", "F", "p_value", "formula"]
    return fit.design.formula, pd.DataFrame(taken, columns=columns)
