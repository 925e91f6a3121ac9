"""What fitted length distributions and keys share: proportions, variances and raw estimates."""

import abc
import copy
import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from jaxcc._version import __version__
from jaxcc.errors import DataError, listing, warn
from jaxcc.inference.results.bootstrap import (
    check_replicates,
    run_replicates,
    summarise_replicates,
    warn_of_failed_refits,
)
from jaxcc.inference.results.fit import fields_of, public_class
from jaxcc.inference.results.result import Result
from jaxcc.inference.solve.optimum import as_estimates
from jaxcc.inference.solve.solution import Estimates
from jaxcc.io.contents import Plot, Titled, View
from jaxcc.logits import variance as variances
from jaxcc.logits.continuation import conditional_binomials, log_proportions, simulate
from jaxcc.logits.fit import LogitFit
from jaxcc.logits.formula import Formula, parse
from jaxcc.logits.likelihood import fit_counts
from jaxcc.logits.regression import Regression
from jaxcc.logits.samples import HaulCounts
from jaxcc.logits.table import describe
from jaxcc.messages import spelled
from jaxcc.runtime.keys import resolve_seed
from jaxcc.status import Status, labels, reached_optimum, tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 4_000_000  # loadings at a time


class Surface(NamedTuple):
    """The design of some cells: for each regression, cells by its logits by its parameters."""

    blocks: list[Float[np.ndarray, "cells _steps _p"]]
    estimable: Bool[np.ndarray, "cells steps"]

    def logits(self, coefficients: list[np.ndarray]) -> Float[np.ndarray, "*batch cells steps"]:
        """Return the logits, given each regression's coefficients or a batch of them."""
        pairs = zip(coefficients, self.blocks, strict=True)
        return np.concatenate([np.tensordot(b, block, (-1, -1)) for b, block in pairs], axis=-1)

    def loadings(
        self, root: Float[np.ndarray, "p errors"]
    ) -> Float[np.ndarray, "cells steps errors"]:
        """Return the logits' loadings, given those of all the regressions' coefficients."""
        variances.check_size(self.estimable.size, root.shape[1])
        roots = np.split(
            root, np.cumsum([block.shape[-1] for block in self.blocks[:-1]], dtype=int)
        )
        return np.concatenate([b @ own for b, own in zip(self.blocks, roots, strict=True)], axis=1)

    def chunks(self, errors: int) -> Iterator["Surface"]:
        """Yield a few cells at a time, so that many hauls need little memory."""
        size = max(_CHUNK // (self.estimable.shape[1] * errors), 1)
        for first in range(0, len(self.estimable), size):
            rows = slice(first, first + size)
            yield Surface([block[rows] for block in self.blocks], self.estimable[rows])


def tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Show factors as text, and whole numbers as integers."""
    frame = frame.reset_index(drop=True)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.astype(str)
        elif column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
            frame[name] = column.astype(int)
    return frame


def long_table(
    cells: pd.DataFrame, name: str, classes: np.ndarray, columns: Mapping[str, Any]
) -> pd.DataFrame:
    """Lay out arrays of cells by classes with a row for each pair."""
    keys = cells.iloc[np.arange(len(cells)).repeat(len(classes))]
    keys = tidy(keys.assign(**{name: np.tile(classes, len(cells))}))
    shape = (len(cells), len(classes))
    return keys.assign(**{key: np.broadcast_to(v, shape).ravel() for key, v in columns.items()})


class OrdinalFit(LogitFit):
    """Continuation-ratio logits fitted to ordered classes.

    Attributes:
        model: the model that was fitted.
        samples: the counts, by haul.
        regressions: the binomial GLMs. Lengths have one, and a key has one for each age.
        eliminated: the steps that `eliminate` took to reach this fit, if it did.
    """

    kind: str
    regressions: list[Regression]
    modelled: Bool[np.ndarray, " classes"]  # the other classes have no fish and no logit
    eliminated: pd.DataFrame | None = None
    _default = "auto"  # a file from before the sandwich was the default keeps the tables it had

    def __init__(self, model: Any, samples: HaulCounts, max_iterations: int) -> None:
        self.model, self.samples, self.reading = model, samples, samples.reading
        self.options = {"max_iterations": max_iterations}

    @abc.abstractmethod
    def _surface(self, cells: pd.DataFrame) -> Surface:
        """Return the design of some cells."""

    @abc.abstractmethod
    def cells(self) -> pd.DataFrame:
        """Return the cells that results are given for by default."""

    @property
    @abc.abstractmethod
    def message(self) -> str:
        """What is wrong with the fit and the remedy, or ""."""

    @property
    def status(self) -> str:
        """How the fit ended, at worst. Separation gives `singular`."""
        return max(part.code for part in self.regressions).label

    @property
    def separated(self) -> bool:
        """Whether some fitted logits have no finite limit."""
        return any(part.separated for part in self.regressions)

    @property
    def ok(self) -> bool:
        """Whether every regression reached its maximum."""
        return all(part.code <= Status.SINGULAR for part in self.regressions)

    @property
    def _stream(self) -> str:
        """The name of the bootstrap's random stream."""
        return self.kind

    def _own_notes(self) -> list[str]:
        terms = [term for part in self.regressions for term in part.design.formula.terms]
        plain = {factor.text for term in terms for factor in term if not factor.function}
        cells = self.samples.cells.select_dtypes("number")
        notes = [
            f"{name} holds numbers, so it has a slope. Write C({name}) to make it a factor."
            for name in cells
            if name in plain - {"length"} and (cells[name] % 1 == 0).all()
        ]
        if self._default == "delta" and self.samples.replicated:
            notes.append(
                "An earlier jaxcc saved this fit, so its default limits are the delta method's. "
                f"They are too narrow if fish school: use {spelled('variance', 'sandwich')}, or "
                "fit again."
            )
        return notes

    def _other_formula(self, other: Any) -> Formula:
        """Return a formula, or that of another fit to the same fish."""
        if not isinstance(other, OrdinalFit):
            return parse(self.samples.restate(parse(other).text))
        mine, theirs = (fit.samples.counts.sum(0) for fit in (self, other))
        if other.kind != self.kind or mine.shape != theirs.shape or not np.allclose(mine, theirs):
            raise DataError("The fits are to different fish or classes: fit both to one table.")
        if not isinstance(other.model.formula, str):
            raise DataError(
                "That key has a formula for each age: compare with one formula instead."
            )
        return other.regressions[0].design.formula

    @property
    def estimates(self) -> list[np.ndarray]:
        """Each regression's coefficients, on its orthonormal design."""
        return [part.estimate for part in self.regressions]

    def with_dispersion(self, dispersion: str | float) -> Self:
        """Return this fit with another dispersion for its variances and tests.

        Args:
            dispersion: "auto", "pearson", "fletcher" or a number, as in `LengthModel`.
        """
        other = copy.copy(self)
        for cached in ("notes", "_engine"):
            vars(other).pop(cached, None)
        other.model = dataclasses.replace(self.model, dispersion=dispersion)
        other.regressions = [copy.copy(part) for part in self.regressions]
        for part in other.regressions:
            vars(part).pop("_haul_roots", None)
            part.options = dataclasses.replace(part.options, dispersion=dispersion)
        return other

    def _widen(self, values: np.ndarray, fill: float, axis: int = -1) -> np.ndarray:
        """Put back the classes that have no logit."""
        if self.modelled.all():
            return values
        gaps = np.flatnonzero(~self.modelled)
        return np.insert(values, gaps - np.arange(len(gaps)), fill, axis=axis)

    def _variance(self, variance: str) -> str:
        """Settle "auto". The sandwich would ignore a dispersion that was chosen."""
        if variance == "auto":
            variance = self._default if self.model.dispersion == "auto" else "delta"
        return variances.resolve(variance, self.samples.haul is not None)

    def _errors(self, variance: str) -> tuple[Float[np.ndarray, "p errors"], variances.Runs]:
        """Return the loadings of all the coefficients, and their degrees of freedom."""
        parts = self.regressions
        df = sum(part.scale_df for part in parts if np.isfinite(part.scale_df)) or np.inf
        if self._variance(variance) != "sandwich":
            root = linalg.block_diag(*(part.root for part in parts))
            return root, ((root.shape[1], df),)
        pulls, own, leverages = zip(*(part._haul_roots for part in parts), strict=True)
        hauls, rest = max(pull.shape[1] for pull in pulls), linalg.block_diag(*own)
        # A haul's error is shared by all the ages.
        shared = np.vstack([np.pad(pull, ((0, 0), (0, hauls - pull.shape[1]))) for pull in pulls])
        leverage = np.mean([np.pad(each, (0, hauls - len(each))) for each in leverages], axis=0)
        return np.hstack([shared, rest]), ((hauls, leverage), (rest.shape[1], df))

    def _proportions(self, surface: Surface) -> Float[np.ndarray, "cells classes"]:
        return self._widen(np.exp(log_proportions(surface.logits(self.estimates))), 0)

    def _linearise(self, cells: pd.DataFrame, variance: str | None) -> variances.LogitSlopes:
        """Return the proportions in some cells, with their errors unless `variance` is None."""
        surface = self._surface(cells)
        values, known = self._proportions(surface), self._known(surface)
        if variance is None:
            return variances.LogitSlopes(values, np.zeros((*values.shape, 0)), None, (), known)
        root, runs = self._errors(variance)
        relative = variances.log_loadings(
            surface.logits(self.estimates), surface.loadings(np.eye(len(root)))
        )
        slopes = values[..., None] * self._widen(relative, 0, axis=1)
        return variances.LogitSlopes(values, slopes, root, runs, known)

    def _known(self, surface: Surface) -> Bool[np.ndarray, "cells classes"]:
        """Tell which proportions do not rest on a logit that the data leave open."""
        log_p = log_proportions(surface.logits(self.estimates))
        reached = conditional_binomials(np.exp(log_p))[1] > 1e-6
        doubtful = np.cumsum(~surface.estimable & reached, axis=1) > 0
        return self._widen(~np.c_[doubtful, doubtful[:, -1]], True)

    def _counts_at(self, cells: pd.DataFrame) -> Float[np.ndarray, "cells classes"]:
        """Return the fish that were sampled in some cells, pooled over any columns they lack."""
        shared = [name for name in self.samples.cells.columns if name in cells]
        sampled = pd.DataFrame(self.samples.summed).groupby(
            np.array(describe(self.samples.cells.filter(shared)))
        )
        return sampled.sum().reindex(describe(cells.filter(shared)), fill_value=0).to_numpy()

    def table(self, cells: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Lay out arrays of cells by classes with a row for each pair."""
        return long_table(cells, self.kind, self.samples.classes, columns)

    def _predict(self, cells: pd.DataFrame, variance: str, level: float) -> pd.DataFrame:
        surface = self._surface(cells)
        (root, runs), alone = self._errors(variance), variance == "independent"
        parts = [
            variances.from_logits(s.logits(self.estimates), s.loadings(root), runs, level, alone)
            for s in surface.chunks(root.shape[1])
        ]
        found = {k: self._widen(np.concatenate([part[k] for part in parts]), 0) for k in parts[0]}
        known = self._known(surface)
        if not known.all():
            warn(
                "The data do not determine the proportions at "
                f"{listing(describe(cells.iloc[np.flatnonzero(~known.all(1))]), 4)}: they are "
                "marked as not estimable, and have no interval. Use a formula with fewer "
                f"interactions, or under separation {spelled('penalty', 'firth')}."
            )
        for name in ("se", "lower", "upper"):
            found[name] = np.where(known & self.ok, found[name], np.nan)
        raw = variances.multinomial(self._counts_at(cells), level)
        extra = {"observed": raw["proportion"], "fish": raw["fish"], "estimable": known}
        return self.table(cells, {**found, **extra, "status": self.status})

    def to_frame(self, variance: str = "auto", level: float = 0.95) -> pd.DataFrame:
        """Return the proportions, with a row for each stratum and length, and in a key each age.

        `proportion` has a standard error (`se`) and `lower` and `upper` limits. `observed` is the
        raw proportion, out of a sample of `fish`. `estimable` is False, and there are no limits,
        where aliasing or separation leaves a proportion open.

        Args:
            variance: "sandwich" measures the errors from the differences between hauls, so it holds
                where fish school by size. "delta" uses the model's own covariance, times the
                dispersion. "auto" is the sandwich where hauls are named and no dispersion was
                chosen, and otherwise "delta". "independent" is Rindorf and Lewy's formula, which
                ignores the logits' covariances.
            level: the level of the intervals.
        """
        return self._predict(self.cells(), variance, level)

    def raw(self, level: float = 0.95) -> pd.DataFrame:
        """Return the unsmoothed `proportion` of each class, as its `count` out of the `fish`.

        `se`, `lower` and `upper` take the fish as one random sample, so they are too narrow if fish
        school. All are NaN where there are no fish.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        cells = self.cells()
        return self.table(cells, variances.multinomial(self._counts_at(cells), level))

    def conditional(self, variance: str = "auto", level: float = 0.95) -> pd.DataFrame:
        """Return the probability of each class given that class or above, which is what is fitted.

        The probability is the `proportion`, with `lower` and `upper` limits. Its `logit` has
        `logit_lower` and `logit_upper`. `observed` is the raw share, out of the `fish` in that
        class or above.

        Args:
            variance: how standard errors are found: "auto", "sandwich", "delta" or "independent",
                as in `to_frame`.
            level: the level of the limits, such as 0.95 for 95%.
        """
        cells = self.cells()
        surface = self._surface(cells)
        logits = np.where(surface.estimable, surface.logits(self.estimates), np.nan)
        root, runs = self._errors(variance)
        spreads = (variances.spread(s.loadings(root), runs) for s in surface.chunks(root.shape[1]))
        reach = np.concatenate([variances.multiplier(level, df) * se for se, df in spreads])
        reach = np.where(self.ok, reach, np.nan)
        count, at_risk = conditional_binomials(self._counts_at(cells)[:, self.modelled])
        return long_table(cells, self.kind, self.samples.classes[self.modelled][:-1], {
            "logit": logits, "logit_lower": logits - reach, "logit_upper": logits + reach,
            "proportion": special.expit(logits),
            "lower": special.expit(logits - reach), "upper": special.expit(logits + reach),
            "observed": count / np.where(at_risk > 0, at_risk, np.nan), "fish": at_risk,
            "estimable": surface.estimable,
        })  # fmt: skip

    def bootstrap(
        self, replicates: int = 1000, *, seed: int | None = None, overdispersion: bool = True
    ) -> "LogitBootstrap":
        """Simulate the samples from the fit and refit them, in one batch.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default is drawn, and kept in the result.
            overdispersion: give the counts the fitted dispersion. False draws plain multinomial
                samples.

        Returns:
            The refits. Their `summary()` has each proportion's bias and percentile limits, and
            their `to_frame()` has a row for each replicate.
        """

        return run(self, replicates, seed, overdispersion)

    def estimate(self, counts: Float[Any, "cells classes"]) -> Estimates:
        """Fit this model to other counts as a pure function, for `jit`, `vmap`, `scan` and `grad`.

        Args:
            counts: the fish in each class, with a row for each of `samples.cells`, as in
                `samples.summed`. Hauls are not told apart, so this fit's dispersion is used.

        Returns:
            The coefficients' `values` and `se`, with the fitted `proportions` among the `details`.
        """
        if np.shape(counts) != (shape := (len(self.samples.cells), len(self.modelled))):
            raise DataError(
                f"Give counts of shape {shape}, cells by classes, not {np.shape(counts)}."
            )
        pair = conditional_binomials(jnp.asarray(counts)[:, self.modelled])
        fits, logits = [], []
        split = zip(*(jnp.split(side, len(self.regressions), 1) for side in pair), strict=True)
        for (prefix, part), (y, n) in zip(self._parts.items(), split, strict=True):
            kept, options = (
                part.basis.kept,
                dataclasses.replace(part.options, dispersion=part.scale),
            )
            found = fit_counts(
                part.matrix, part.basis.to_columns[kept], (y.ravel(), n.ravel()), options
            )[0]
            fits.append(
                as_estimates(found, [prefix + c for c in np.array(part.design.columns)[kept]])
            )
            logits.append((part.design.matrix[:, kept] @ found.values).reshape(y.shape))
        fitted = jnp.exp(log_proportions(jnp.concatenate(logits, 1)))
        return Estimates(
            values={name: fit.values[name] for fit in fits for name in fit.parameters},
            se={name: fit.se[name] for fit in fits for name in fit.parameters},
            nll=jnp.stack([fit.nll for fit in fits]).sum(),
            status=jnp.stack([fit.status for fit in fits]).max(),
            details={
                "undetermined": jnp.concatenate([fit.details["undetermined"] for fit in fits]),
                "proportions": jnp.zeros(shape, fitted.dtype).at[:, self.modelled].set(fitted),
            },
        )

    @property
    def _parts(self) -> dict[str, Regression]:
        prefixes = [f"age {age}: " for age in getattr(self, "ages", ())] or [""]
        return dict(zip(prefixes, self.regressions, strict=True))

    @property
    def _fish(self) -> np.ndarray:
        return np.asarray(self.samples.counts.sum(0))

    def _state(self) -> dict[str, Any]:
        return {
            "model": fields_of(self.model),
            "samples": fields_of(self.samples),
            "options": self.options,
            "eliminated": self.eliminated,
            "variance": self._default,
            "regressions": [part._ended for part in self.regressions],
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        own = public_class("LengthModel" if cls.kind == "length" else "AgeLengthKey")
        build: Any = cls
        fit: Self = build(
            own(**state["model"]),
            HaulCounts(**state["samples"]),
            **state["options"],
            saved=state["regressions"],
        )
        fit.eliminated, fit._default = state["eliminated"], state.get("variance", "delta")
        return fit

    @property
    def class_labels(self) -> list[str]:
        """The classes in words, such as "4" and "5+"."""
        return self.samples.class_labels


def percentiles(draws: Float[np.ndarray, "replicates *shape"], level: float) -> dict[str, Any]:
    """Return the standard deviation and percentile interval of replicates."""
    found = summarise_replicates(draws, 0, level)
    if len(draws) < 2:
        raise DataError(f"Fewer than two replicates converged: raise {spelled('max_iterations')}.")
    return {"se": found["sd"], "lower": found["lower"], "upper": found["upper"]}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogitBootstrap(Result):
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

    def _view(self) -> View:
        title = f"Proportions, with 95% limits from {self.replicates:,} replicates"
        summary = Titled(title, self.summary().drop(columns="seed"))
        return View(self.to_frame(), lambda: [summary], [Plot.of(self.plot)])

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
    warn_of_failed_refits(
        result.ok,
        f"Use {spelled('penalty', 'firth')}, a simpler model or more {spelled('max_iterations')}.",
    )
    return result
