"""What every logit fit gets from the engine: profiles, a posterior, AIC and a saved state.

Every deviance here is a maximum-likelihood one. It has a finite limit under separation, so a
penalised fit's tests need no penalty.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.inference.results.comparison import aic, aicc
from jaxcc.inference.results.fit import Fit, Scores
from jaxcc.inference.results.model_fit import ModelFit
from jaxcc.inference.solve.parameters import Linear, Parameter, bounds_of
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Solution
from jaxcc.logits.design import DesignMatrix
from jaxcc.logits.formula import SPLINES, Formula, FormulaFactor, Term, from_terms, term_name
from jaxcc.logits.likelihood import LogitObjective
from jaxcc.logits.regression import Regression, log_ways
from jaxcc.messages import spelled
from jaxcc.status import Status, reached_optimum

if TYPE_CHECKING:
    from jaxcc.inference.sampling.posterior import Posterior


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
            "Some nested models did not converge, so their tests are missing: raise "
            f"{spelled('max_iterations')}."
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


def _lowered(part: FormulaFactor) -> FormulaFactor:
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


def _solution(parts: Mapping[str, Regression]) -> Solution:
    tables = [part.coefficients()[part.basis.kept] for part in parts.values()]
    names = [prefix + c for prefix, t in zip(parts, tables, strict=True) for c in t["column"]]
    table, found = pd.concat(tables), Solution.unfitted(tuple(names), 1)
    known = table["se"].notna().to_numpy()
    covariance = linalg.block_diag(*(part.covariance() for part in parts.values()))
    found.values[0], found.free[0] = table["estimate"], True
    found.covariance[0] = np.where(known[:, None] & known, covariance, np.nan)
    found.undetermined[0] = table["note"] == "separated"
    found.codes[0] = max(part.code for part in parts.values())
    return found


def _log_likelihood(parts: Sequence[Regression]) -> float:
    """Return it without the binomial coefficients, so that it ignores how fish were summed."""
    return sum(
        float(p.successes @ special.log_expit(p.logits))
        + float((p.trials - p.successes) @ special.log_expit(-p.logits))
        for p in parts
    )


class LogitFit(Fit):
    """The base of fits that are made of binomial regressions."""

    model: Any
    _setup_type: type[Setup] = Setup

    @property
    @abc.abstractmethod
    def _parts(self) -> dict[str, Regression]:
        """The regressions, by the prefix of their coefficients' names."""

    @property
    @abc.abstractmethod
    def _fish(self) -> np.ndarray:
        """Totals that any fit to the same fish shares, however they were summed."""

    @functools.cached_property
    def _engine(self) -> ModelFit:
        parts, solution = list(self._parts.values()), _solution(self._parts)
        # A coefficient's working unit is near its standard error, whatever its column's unit.
        units = 2 ** np.round(np.log2(np.nan_to_num(solution.standard_errors[0], nan=0.25) * 4))
        table = tuple(
            Parameter(name, start=float(value), transform=Linear(float(unit)))
            for name, value, unit in zip(solution.names, solution.values[0], units, strict=True)
        )
        objective = LogitObjective(
            tuple(row.transform for row in table),
            parts[0].options.penalty == "firth",
            tuple(part.design.matrix[:, part.basis.kept] for part in parts),
            tuple(part.scale for part in parts),
        )
        member = tuple((part.successes[None], part.trials[None]) for part in parts)
        problem = Problem(objective, table, member, *bounds_of(table, 1), np.ones(1, bool))
        solution.nll[:] = problem.evaluate(solution.values)
        setup = self._setup_type(
            problem=problem,
            data=parts,
            samples=("all",),
            problems=np.array([""], object),
            active=solution.free,
            observations=np.array([sum(part.rows for part in parts)]),
        )
        options = {
            "starts": 1,
            "max_iterations": parts[0].options.max_iterations,
            "optimizer": None,
        }
        return ModelFit(self.model, options, solution, setup)

    def profile_interval(
        self, parameters: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return coefficients' profile-likelihood intervals, widened by the dispersion in use.

        Args:
            parameters: a column of `coefficients()` or several, by default all. A key's are named
                like "age 2: length".
            level: the level of the intervals.
        """
        return self._engine.profile_interval(parameters, level).drop(columns="sample")

    def profile(self, parameter: str, values: Sequence[float]) -> pd.DataFrame:
        """Return the rise in `nll`, over the dispersion, with a coefficient held at each value.

        The table is that of `ModelFit.profile`.

        Args:
            parameter: the coefficient, named as in `profile_interval`.
            values: the values to hold it at.
        """
        return self._engine.profile(parameter, values)

    def sample(
        self, *, priors: Mapping[str, Any] | None = None, seed: int | None = None, **options: Any
    ) -> "Posterior":
        """Sample the coefficients' posterior, with the likelihood divided by the dispersion in use.

        Args:
            priors: NumPyro distributions by coefficient. The others' are flat, or under
                `penalty="firth"` Jeffreys's.
            seed: the random seed.
            **options: `chains`, `draws` and the rest of `SamplerOptions`.

        Returns:
            A `Posterior`, which holds the draws and their diagnostics.
        """
        from jaxcc.inference.sampling.bounded import sample_setup

        solution = self._engine.solution
        flat = np.array(solution.names)[solution.undetermined[0]]
        if lacking := [name for name in flat.tolist() if name not in (priors or {})]:
            raise DataError(
                f"Under separation a flat prior gives no posterior for {listing(lacking, 4)}. "
                f"Give them priors, or use {spelled('penalty', 'firth')}."
            )
        return sample_setup(
            self._engine.setup, solution, repr(self.model), priors, seed=seed, **options
        )

    @classmethod
    def _score(cls, fits: Sequence["LogitFit"]) -> Scores:
        for j, fit in enumerate(fits):
            if fit._fish.shape != fits[0]._fish.shape or not np.allclose(fit._fish, fits[0]._fish):
                raise DataError(
                    f"Fit {j} cannot be ranked against fit 0: it has other fish or classes. Fit "
                    "every model to one table."
                )
        parts = [[unpenalised(part) for part in fit._parts.values()] for fit in fits]
        sizes, rows = np.array([[(p.parameters, p.rows) for p in own] for own in parts]).sum(1).T
        # Models with other covariates sum other hauls, so all take the constant of the finest.
        ways = sum(log_ways(p.data.successes, p.data.trials) for p in parts[rows.argmax()])
        nll = -np.array([_log_likelihood(own) for own in parts]) - ways
        largest = parts[sizes.argmax()]
        scale = np.average([p.scale for p in largest], weights=[p.rows for p in largest])
        counted = sizes + any(np.isfinite(p.scale_df) for p in largest)
        names = [listing(dict.fromkeys(p.formula for p in own)) for own in parts]
        table = pd.DataFrame({
            "sample": "all", "formula": names, "nll": nll, "parameters": sizes, "dispersion": scale,
            "aic": aic(nll / scale, counted),
            "aicc": aicc(nll / scale, counted, rows.max()),
            "status": [max(p.code for p in own).label for own in parts],
            "message": [next(filter(None, (p.message for p in own)), "") for own in parts],
        })  # fmt: skip
        note = (
            f"The criteria are quasi-AICs: nll is divided by {scale:.3g}, the dispersion of the "
            "largest model."
        )
        frames = [table.iloc[[j]].reset_index(drop=True) for j in range(len(fits))]
        return Scores(names, frames, ("formula",), notes=(note,) * bool(scale != 1))
