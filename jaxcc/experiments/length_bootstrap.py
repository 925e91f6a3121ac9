"""Rindorf and Lewy's checks of standard errors and bias: a fitted length model is the truth."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.data.labels import label
from jaxcc.errors import DataError
from jaxcc.logits import variance
from jaxcc.logits.continuation import conditional_binomials, log_proportions
from jaxcc.logits.design import whitening
from jaxcc.logits.example import example_hauls
from jaxcc.logits.lengths import LengthFit, LengthModel
from jaxcc.logits.newton import regress
from jaxcc.logits.regression import Regression
from jaxcc.logits.table import Names, Source, describe
from jaxcc.status import Status, reached_optimum
from jaxcc.studies.outputs import Estimate
from jaxcc.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult

METHODS = ("delta", "independent", "multinomial")
LEVEL = 0.95
_FIELDS = ("proportion", "se", "lower", "upper")


@dataclasses.dataclass(frozen=True)
class LengthSimulator:
    """Draws each stratum's counts. Under a dispersion d, fish come in clusters of d."""

    fish: tuple[float, ...]
    proportions: tuple[tuple[float, ...], ...]

    def __call__(
        self, key: PRNGKeyArray, scenario: dict[str, Any]
    ) -> Float[Array, "strata classes"]:
        rounding, counting = jax.random.split(key)
        size, p = scenario["dispersion"], jnp.array(self.proportions)
        clusters = jnp.array(self.fish) / size + jax.random.uniform(rounding, (len(p),), p.dtype)
        return size * jax.random.multinomial(counting, jnp.floor(clusters), p, dtype=p.dtype)


@dataclasses.dataclass(frozen=True)
class Refit:
    """Refits the model at a known dispersion, and gives each proportion three standard errors."""

    names: tuple[str, ...]
    regression: Regression = dataclasses.field(repr=False)

    def __call__(self, counts: Array, scenario: dict[str, Any]) -> dict[Any, Estimate]:
        model, options = self.regression, self.regression.options
        design, start = (jnp.asarray(part, counts.dtype) for part in (model.matrix, model.estimate))
        y, n = (part.ravel() for part in conditional_binomials(counts))
        member = (y, n, start, jnp.ones(len(start), bool))
        beta, _, code, _ = regress((design, options.max_iterations), member, bool(options.penalty))
        code = jnp.where(n.any(), code, int(Status.INVALID_DATA))
        logits = (design @ beta).reshape(len(counts), -1)
        root = whitening(design, n / scenario["dispersion"], logits.ravel())
        loadings = (design @ root).reshape(*logits.shape, -1)
        tables = [variance.from_logits(logits, loadings, np.inf, LEVEL, k) for k in (False, True)]
        return {
            (method, self.names): Estimate(
                *(jnp.where(reached_optimum(code), table[f].ravel(), jnp.nan) for f in _FIELDS)
            )._replace(status=code)
            for method, table in zip(
                METHODS, [*tables, variance.multinomial(counts, LEVEL)], strict=True
            )
        }


def true_fit(
    data: Source | None,
    formula: str | None,
    width: float | None,
    penalty: str | None,
    **reading: Any,
) -> LengthFit:
    """Fit the model that the study takes for the truth, by default to the simulated example."""
    if data is None:
        data = example_hauls().lengths
        formula, width = formula or "poly(length, 5) * area", width or 2
    model = LengthModel(formula or LengthModel.formula, width=width, penalty=penalty)
    return model.fit(data, **reading)


def study(
    data: Source | LengthFit | None = None,
    *,
    formula: str | None = None,
    unit: Names | None = None,
    where: Mapping[str, Any] | None = None,
    width: float | None = None,
    penalty: str | None = None,
    overdispersion: bool = False,
    **reading: Any,
) -> Study:
    """Build the study: 1,000 data sets from a fitted length model, each refitted.

    A parameter is the proportion in one stratum and length, named like "north: 20".

    Args:
        data: lengths by haul, or a fit to them. The default is the simulated example, in 2 cm
            classes, with a polynomial of degree 5 for each area.
        formula, width, penalty: as in `LengthModel`.
        unit, where, **reading: as in its `fit`.
        overdispersion: simulate the fitted dispersion, which the paper does not.
    """
    if not isinstance(data, LengthFit):
        fit = true_fit(data, formula, width, penalty, unit=unit, where=where, **reading)
    elif any(option is not None for option in (formula, unit, where, width, penalty)):
        raise DataError("A fit already has its model and data: give it with no other options.")
    else:
        fit = data
    if not fit.ok:
        raise DataError(f"A fit that did not converge cannot be simulated. {fit.message}")
    summed = fit.samples.summed
    truth = np.exp(log_proportions(fit.regression.logits.reshape(len(summed), -1)))
    names = tuple(
        f"{stratum}: {label(length)}"
        for stratum in describe(fit.cells())
        for length in fit.samples.classes
    )
    by_name = dict(zip(names, truth.ravel(), strict=True))
    return Study(
        {"dispersion": [round(fit.regression.scale, 3) if overdispersion else 1.0]},
        LengthSimulator(tuple(summed.sum(1).tolist()), tuple(map(tuple, truth.tolist()))),
        {"refit": Refit(names, fit.regression)},
        truth=lambda scenario: by_name,
        level=LEVEL,
        chunk_size=512,
        name="length-bootstrap",
        settings={
            "formula": fit.model.formula,
            "penalty": fit.model.penalty,
            "counts": hashlib.sha256(summed.tobytes()).hexdigest()[:16],
        },
    )


def relative_errors(result: "StudyResult") -> pd.DataFrame:
    """Return the mean standard errors over the smooth fit's sd, less 1."""
    summary = result.summary()
    smooth = summary[summary["estimator"] == "delta"].set_index("parameter")
    se = summary.pivot(index="parameter", columns="estimator", values="mean_se").loc[smooth.index]
    parts = smooth.index.to_series().str.rsplit(": ", n=1, expand=True)
    table = pd.DataFrame({"stratum": parts[0], "length": parts[1].astype(float)})
    ratios = se[list(METHODS)].div(smooth["sd"].where(smooth["sd"] > 0), axis=0) - 1
    return table.join([smooth[["truth", "bias", "bias_mcse", "sd"]], ratios]).reset_index(drop=True)


def plot(result: "StudyResult") -> "Figure":
    """Draw each method's standard errors against the true spread, and the bias."""
    from jaxcc.logits.plots import plot_variances

    return plot_variances(relative_errors(result))
