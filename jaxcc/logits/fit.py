"""What every logit fit gets from the engine: profiles, a posterior, AIC and a saved state."""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from jaxcc.errors import DataError, listing
from jaxcc.inference import criteria
from jaxcc.inference.fit import Fit, Scores
from jaxcc.inference.model_fit import ModelFit
from jaxcc.inference.parameters import Linear, Parameter, bounds_of
from jaxcc.inference.prepared import Setup
from jaxcc.inference.problem import Problem
from jaxcc.inference.solution import Solution
from jaxcc.logits.deviance import unpenalised
from jaxcc.logits.likelihood import LogitObjective
from jaxcc.logits.regression import Regression, log_ways

if TYPE_CHECKING:
    from jaxcc.inference.sampling.posterior import Posterior


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LogitSetup(Setup):
    """Regressions that are already fitted, as one sample in their columns' own coefficients."""

    solution: Solution

    def solve(self, starts: int, start: Mapping[str, Any] | None, **search: Any) -> Solution:
        return self.solution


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
    _setup_type = LogitSetup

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
            solution=solution,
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
                f"Under separation a flat prior gives no posterior for {listing(lacking, 4)}. Give "
                "them priors, or use penalty='firth'."
            )
        return sample_setup(self._engine.setup, repr(self.model), priors, seed=seed, **options)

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
            "aic": criteria.aic(nll / scale, counted),
            "aicc": criteria.aicc(nll / scale, counted, rows.max()),
            "status": [max(p.code for p in own).label for own in parts],
            "message": [next(filter(None, (p.message for p in own)), "") for own in parts],
        })  # fmt: skip
        note = (
            f"The criteria are quasi-AICs: nll is divided by {scale:.3g}, the dispersion of the "
            "largest model."
        )
        frames = [table.iloc[[j]].reset_index(drop=True) for j in range(len(fits))]
        return Scores(names, frames, ("formula",), notes=(note,) * bool(scale != 1))
