"""The parametric bootstrap of length distributions and keys."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc._version import __version__
from jaxcc.errors import DataError
from jaxcc.inference.replicates import (
    check_replicates,
    run_replicates,
    summarise_replicates,
    warn_of_failed_refits,
)
from jaxcc.inference.reportable import Reportable
from jaxcc.inference.status import Status, labels, reached_optimum, tally
from jaxcc.io.contents import Blocks, Titled
from jaxcc.logits.continuation import log_proportions
from jaxcc.logits.ordinal import OrdinalFit, Surface
from jaxcc.logits.simulation import simulate
from jaxcc.runtime.keys import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def percentiles(draws: Float[np.ndarray, "replicates *shape"], level: float) -> dict[str, Any]:
    """Return the standard deviation and percentile interval of replicates."""
    found = summarise_replicates(draws, 0, level)
    if len(draws) < 2:
        raise DataError("Fewer than two replicates converged: raise max_iterations.")
    return {"se": found["sd"], "lower": found["lower"], "upper": found["upper"]}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogitBootstrap(Reportable):
    """Refits to samples simulated from a fitted length model or key.

    A replicate with separation is `singular`. Its proportions have a limit, so it is used.

    Attributes:
        fit: the fit that was simulated.
        coefficients: each regression's refits, on its orthonormal design.
        codes: each replicate's worst `Status`.
        iterations: each replicate's Newton steps.
        options: the settings of the simulation and refits.
        seed: the seed, which was drawn at random if none was given.
    """

    fit: OrdinalFit
    coefficients: list[Float[np.ndarray, "replicates _p"]]
    codes: Int[np.ndarray, " replicates"]
    iterations: Int[np.ndarray, " replicates"]
    options: dict[str, Any]
    seed: int
    version: str = __version__

    @property
    def replicates(self) -> int:
        """How many replicates there are."""
        return len(self.codes)

    @property
    def ok(self) -> Bool[np.ndarray, " replicates"]:
        """Which replicates reached their maximum."""
        return reached_optimum(self.codes)

    def __repr__(self) -> str:
        kind = "with" if self.options["overdispersion"] else "without"
        return (
            f"Bootstrap of {self.fit.model!r}\n{self.replicates:,} replicates {kind} "
            f"overdispersion, seed {self.seed}: {tally(self.codes)}"
        )

    def _report_tables(self) -> tuple[Blocks, pd.DataFrame, str]:
        title = f"Proportions, with 95% limits from {self.replicates:,} replicates"
        return [Titled(title, self.summary().drop(columns="seed"))], self.to_frame(), "to_frame"

    def proportions(
        self, surface: Surface | None = None
    ) -> Float[np.ndarray, "replicates cells classes"]:
        """Return every replicate's proportions, in the order of the fit's `to_frame`.

        Args:
            surface: the design of other cells than the fit's. Leave it out, and use the `cells`
                of `summary` to choose other strata.
        """
        surface = surface or self.fit._surface(self.fit.cells())
        check_replicates(self.replicates, each=5 * surface.estimable.size)
        with np.errstate(invalid="ignore"):  # a replicate with no fish has no coefficients
            return self.fit._widen(np.exp(log_proportions(surface.logits(self.coefficients))), 0)

    def to_frame(self) -> pd.DataFrame:
        """Return one row per replicate, with its coefficients and status, failures included."""
        columns: dict[str, Any] = {"replicate": np.arange(self.replicates)}
        for i, (prefix, part) in enumerate(self.fit._parts.items()):
            values = part.basis.to_columns @ self.coefficients[i].T
            for j in np.flatnonzero(part.basis.kept):
                columns[prefix + part.design.columns[j]] = values[j]
        return pd.DataFrame(
            {**columns, "iterations": self.iterations, "status": labels(self.codes)}
        )

    def summary(self, level: float = 0.95, cells: pd.DataFrame | None = None) -> pd.DataFrame:
        """Return the fit's table with bootstrap standard errors and percentile intervals.

        `bias` is the replicates' mean less the estimate, and `bias_se` its Monte Carlo error.
        Replicates that `failed` are counted and left out.

        Args:
            level: the level of the intervals.
            cells: other strata than the fit's own, as a table like that of its `cells()`.
        """
        cells = self.fit.cells() if cells is None else cells
        draws = self.proportions(self.fit._surface(cells))[self.ok]
        draws = draws.reshape(len(draws), len(cells) * len(self.fit.modelled))
        table = self.fit._predict(cells, "delta", level)
        for name, values in percentiles(draws, level).items():
            table[name] = np.where(table["estimable"], values, np.nan)
        return table.assign(
            bias=draws.mean(0) - table["proportion"],
            bias_se=table["se"] / np.sqrt(len(draws)),
            used=len(draws),
            failed=self.replicates - len(draws),
            seed=self.seed,
        )

    def compare_variances(self) -> pd.DataFrame:
        """Return each method's standard error over the bootstrap's, less 1.

        The methods are `independent`, which takes the conditional probabilities as independent;
        `multinomial`, of the raw proportions; and `delta`. The first two are Rindorf and Lewy's
        equations 1 and 2. The first and last are given the dispersion that was simulated.
        """
        fit, table = self.fit, self.summary()
        if not self.options["overdispersion"]:
            fit = fit.with_dispersion(1)
        sd = table["se"].where(table["se"] > 0)
        return table[[*fit.cells(), fit.kind, "proportion", "bias", "bias_se"]].assign(
            sd=table["se"],
            independent=fit.to_frame("independent")["se"] / sd - 1,
            multinomial=fit.raw()["se"] / sd - 1,
            delta=fit.to_frame("delta")["se"] / sd - 1,
        )

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the fitted proportions with their percentile intervals.

        Args:
            level: the level of the intervals.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_key, plot_lengths

        draw = plot_lengths if self.fit.kind == "length" else plot_key
        return draw(self.fit, self.summary(level))

    def plot_variances(self) -> "Figure":
        """Draw how far each method's standard errors are from the bootstrap's, by class.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.logits.plots import plot_variances

        return plot_variances(self.compare_variances(), self.fit.kind)


def run(fit: OrdinalFit, replicates: int, seed: int | None, overdispersion: bool) -> LogitBootstrap:
    """Simulate and refit. A cell's hauls are simulated as their sum, which is all a refit sees."""
    parts, seed = fit.regressions, resolve_seed(seed)
    replicates = check_replicates(replicates, each=sum(part.parameters for part in parts), least=2)
    if not fit.ok:
        raise DataError(f"A fit that did not converge cannot be bootstrapped. {fit.message}")
    fish = fit.samples.summed.sum(1)
    logits = np.hstack([part.logits.reshape(len(fish), -1) for part in parts])
    steps = logits.shape[1] // len(parts)
    scales = np.repeat([part.scale if overdispersion else 1.0 for part in parts], steps)

    def refit(owner: np.ndarray, identities: np.ndarray) -> list[Any]:
        successes, trials = simulate(identities, fish, logits, scales)
        refits = []
        for i, part in enumerate(parts):
            y, n = (
                values[..., i * steps : (i + 1) * steps].reshape(len(values), -1)
                for values in (successes, trials)
            )
            found = part.refit(y, n, start=part.estimate)
            # Where no fish reaches an age, the replicate says nothing of how they would split.
            empty = ~n.any(1) & (i > 0)
            found.coefficients[empty], found.codes[empty] = part.estimate, Status.SINGULAR
            refits.append(found)
        return refits

    most = int(np.clip(2**21 // logits.size, 1, 512))
    refits = run_replicates(refit, [fit._stream], replicates, seed, most)
    result = LogitBootstrap(
        fit,
        [part.coefficients for part in refits],
        np.max([part.codes for part in refits], axis=0),
        np.sum([part.iterations for part in refits], axis=0),
        {"overdispersion": bool(overdispersion), **fit.options},
        seed,
    )
    warn_of_failed_refits(result.ok, "Use penalty='firth', a simpler model or more max_iterations.")
    return result
