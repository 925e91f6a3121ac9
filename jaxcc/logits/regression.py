"""One binomial regression: its estimates, dispersion and covariance."""

import dataclasses
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxcc._version import __version__
from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing, unknown, whole_number
from jaxcc.logits.design import (
    DesignMatrix,
    open_directions,
    orthonormalise,
    separated_rows,
    whitening,
)
from jaxcc.logits.formula import Formula
from jaxcc.logits.newton import SPARSE, Dispersions, Refits, dispersions, fit_batch, residuals
from jaxcc.messages import doubt, spelled
from jaxcc.runtime.arrays import namespace, special_functions
from jaxcc.status import Status


@dataclasses.dataclass(frozen=True)
class RegressionOptions:
    """How a regression is fitted. "auto" is the `usual` estimate of dispersion, but at least 1.

    `replicated` says that the observations show how samples differ, not only how the curve fits.
    """

    penalty: str | None = None
    dispersion: str | float = "auto"
    max_iterations: int = 200
    usual: str = "pearson"
    replicated: bool = True

    def __post_init__(self) -> None:
        if self.penalty not in (None, "firth"):
            raise unknown("penalty", self.penalty, ("firth",))
        fixed = isinstance(self.dispersion, numbers.Real) and 1e-6 <= self.dispersion <= 1e12
        if not fixed and self.dispersion not in ("auto", "pearson", "fletcher"):
            raise DataError(
                "dispersion must be 'auto', 'pearson', 'fletcher' or a positive number, not "
                f"{self.dispersion!r}."
            )
        steps = whole_number("max_iterations", self.max_iterations, 1, 100_000)
        object.__setattr__(self, "max_iterations", steps)

    def estimated(self, found: Dispersions) -> Any:
        """Return the estimate of dispersion that these options choose."""
        if self.dispersion != "auto":
            return found.fletcher if self.dispersion == "fletcher" else found.pearson
        xp, usual, ample = namespace(found.pearson), found.pearson, found.ample_pearson
        if self.usual == "fletcher":
            usual, ample = found.fletcher, found.ample_fletcher
        # A stray fish pulls Fletcher's estimate towards 1, however much the other samples differ.
        hidden = self.replicated & (ample > 1.5 * found.fletcher)
        return xp.where(found.strayed, xp.where(hidden, ample, found.fletcher), usual)

    def uses_estimate(self, found: Dispersions, df: Any) -> Any:
        """Tell whether variances use an estimated dispersion."""
        if self.dispersion == "auto":
            return (df > 0) & (self.estimated(found) > 1)
        return (df > 0) & isinstance(self.dispersion, str)

    def scale(self, found: Dispersions, df: Any) -> Any:
        """Return the dispersion that variances and tests use."""
        known = 1.0 if isinstance(self.dispersion, str) else float(self.dispersion)
        used = self.uses_estimate(found, df)
        return namespace(found.pearson).where(used, self.estimated(found), known)


def log_ways(y: Any, n: Any) -> Any:
    """Return the sum of the log binomial coefficients, which is the likelihood's constant."""
    log_gamma = special_functions(y, n).gammaln
    return (log_gamma(n + 1) - log_gamma(y + 1) - log_gamma(n - y + 1)).sum()


@dataclasses.dataclass(frozen=True, eq=False)
class Binomials:
    """Observations with at least one trial. Those with equal covariates share a row of `frame`."""

    frame: pd.DataFrame
    row: Int[np.ndarray, " observations"]
    successes: Float[np.ndarray, " observations"]
    trials: Float[np.ndarray, " observations"]
    haul: Int[np.ndarray, " observations"] | None

    def total(self, values: Float[np.ndarray, " observations"]) -> Float[np.ndarray, " rows"]:
        """Sum over the observations of each row."""
        return np.bincount(self.row, values, len(self.frame))


class Regression:
    """A fitted binomial GLM with a logit link.

    Observations with equal covariates are summed for the fit, which changes no estimate. The
    deviance and dispersion come from the observations themselves.

    Attributes:
        deviance: the residual deviance, on `residual_df` degrees of freedom.
        dispersion: Pearson's statistic over `residual_df`, or NaN if that is zero.
        fletcher: that estimate corrected for sparse counts (Fletcher 2012).
        scale: the dispersion that variances and tests use.
        aliased: the columns that were dropped, being combinations of earlier ones.
        separated: whether some fitted logits have no finite limit.
        undetermined: the columns whose coefficients separation leaves arbitrary.
    """

    version = __version__

    def __init__(
        self,
        data: Binomials,
        formula: Formula,
        options: RegressionOptions,
        saved: Sequence[Any] | None = None,
    ) -> None:
        self.data, self.options = data, options
        self.design = DesignMatrix(formula, data.frame)
        self.successes, self.trials = data.total(data.successes), data.total(data.trials)
        self.basis = orthonormalise(self.design.matrix[self.trials > 0])
        self.matrix = self.design.matrix @ self.basis.to_columns
        self.rows, self.parameters = len(data.row), self.matrix.shape[1]
        if not self.parameters:
            raise DataError(f"The formula {formula.text!r} is zero in every row: add a term.")
        self.residual_df = self.rows - self.parameters
        names = np.array(self.design.columns)
        self.aliased: tuple[str, ...] = tuple(names[~self.basis.kept].tolist())

        result = Refits(*saved) if saved else self.refit(self.successes[None], self.trials[None])
        self._ended = tuple(result)  # what a file keeps, so that loading it fits nothing
        self.estimate, self.iterations = result.coefficients[0], int(result.iterations[0])
        self.logits = self.matrix @ self.estimate
        self.code = Status(int(result.codes[0]))
        self._separated = np.zeros(len(self.trials), bool)
        if self.code <= Status.SINGULAR:
            if options.penalty is None:
                self._separated = separated_rows(
                    self.matrix, self.successes, self.trials, self.logits
                )
            self.code = Status.SINGULAR if self._separated.any() else Status.CONVERGED
        self.separated = bool(self._separated.any())
        self.undetermined: tuple[str, ...] = ()
        if self.separated:
            self._open = open_directions(self.matrix[(self.trials > 0) & ~self._separated])
            moved = np.linalg.norm(self.basis.to_columns @ self._open, axis=1)
            whole = np.linalg.norm(self.basis.to_columns, axis=1)
            self.undetermined = tuple(names[moved > 1e-6 * whole].tolist())

        y, n, eta = data.successes, data.trials, self.logits[data.row]
        saturated = special.xlogy(y, y / n) + special.xlogy(n - y, 1 - y / n)
        fitted = y * special.log_expit(eta) + (n - y) * special.log_expit(-eta)
        self.deviance = float(max(2 * (saturated - fitted).sum(), 0))
        self._dispersions = found = dispersions(y, n, eta, self.residual_df)
        self.dispersion, self.fletcher = float(found.pearson), float(found.fletcher)

    def refit(self, successes: np.ndarray, trials: np.ndarray, **changes: Any) -> Refits:
        """Fit a batch of summed responses on the orthonormal design, as `fit_batch` does."""
        settings: dict[str, Any] = {
            "firth": self.options.penalty == "firth",
            "max_iterations": self.options.max_iterations,
        }
        return fit_batch(self.matrix, successes, trials, **settings | changes)

    def estimable(self, columns: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " rows"]:
        """Tell which rows of a design have a prediction that the data decide.

        Aliasing may leave one open. So may separation: between the rows fitted as 0 and those
        fitted as 1, a logit is wherever the iterations stopped.
        """
        known = self.basis.estimable(columns)
        if self.separated:
            matrix = columns @ self.basis.to_columns
            moved = np.linalg.norm(matrix @ self._open, axis=1)
            midway = np.abs(matrix @ self.estimate) < np.abs(self.logits[self._separated]).min() / 2
            known &= ~(midway & (moved > 1e-6 * np.linalg.norm(matrix, axis=1)))
        return known

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self.design.formula.text

    @property
    def status(self) -> str:
        """How the fit ended. Separation gives `singular`."""
        return self.code.label

    @property
    def scale_df(self) -> float:
        """The degrees of freedom behind `scale`, which are infinite if it was not estimated."""
        estimated = self.options.uses_estimate(self._dispersions, self.residual_df)
        return self.residual_df if estimated else np.inf

    @property
    def scale(self) -> float:
        """The dispersion that variances and tests use."""
        return float(self.options.scale(self._dispersions, self.residual_df))

    @property
    def message(self) -> str:
        """What is wrong with the fit and the remedy, or ""."""
        if self.separated:
            return (
                f"Separation: {self._separated.sum():,} fitted probabilities are exactly 0 or 1, "
                f"so the coefficients of {listing(self.undetermined, 4)} have no finite estimate, "
                f"and intervals there mean little. Use {spelled('penalty', 'firth')}, or a simpler "
                "model."
            )
        return "" if self.code == Status.CONVERGED else self.code.advice

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or assumed."""
        notes = []
        if self.aliased:
            notes.append(f"These aliased columns were dropped: {listing(self.aliased, 8)}.")
        if isinstance(self.options.dispersion, str) and not self.residual_df:
            notes.append("No degrees of freedom remain for the dispersion, so 1 is used.")
        elif self.options.dispersion == "auto" and self.options.estimated(self._dispersions) < 1:
            notes.append("The dispersion is estimated below 1, so variances and tests use 1.")
        elif isinstance(self.options.dispersion, str) and self.scale < 1:
            notes.append(
                doubt(
                    "below 1",
                    "A dispersion below 1 makes the standard errors smaller than random sampling "
                    f"allows. Use {spelled('dispersion', 'auto')}, which is at least 1.",
                )
            )
        if self._dispersions.strayed and self.dispersion > 3 * max(self.fletcher, 1):
            notes.append(doubt("strays", self._stray_note()))
        elif self._dispersions.strayed and self.options.dispersion == "auto":
            notes.append(f"Sparse counts raise Pearson's dispersion, so {self.scale:.3g} is used.")
        return tuple(notes)

    def _stray_note(self) -> str:
        data = self.data
        residual, sd = residuals(data.successes, data.trials, self.logits[data.row])
        worst = data.frame.iloc[data.row[np.abs(residual * (sd**2 < SPARSE)).argmax()]]
        place = listing(f"{k} {label(v)}" for k, v in worst.items() if k != "class_width")
        note = (
            f"A few improbable counts inflate Pearson's dispersion, most of all at {place}: look "
            "for misread fish"
        )
        if self.options.dispersion == "pearson":
            return f"{note}, or use {spelled('dispersion', 'auto')}."
        note += f". A dispersion of {self.scale:.3g} is used instead."
        if (rest := self._dispersions.ample_pearson) > 3 * max(self.scale, 1):
            note += (
                f" The other counts fit badly too (their dispersion is {rest:.3g}), which that "
                "does not allow for: try a more flexible formula."
            )
        return note

    @functools.cached_property
    def _whitening(self) -> Float[np.ndarray, "p p"]:
        return whitening(self.matrix, self.trials, self.logits)

    @property
    def root(self) -> Float[np.ndarray, "p p"]:
        """A square root of the covariance of `estimate`."""
        return self._whitening * np.sqrt(self.scale)

    @functools.cached_property
    def _haul_roots(
        self,
    ) -> tuple[
        Float[np.ndarray, "p hauls"], Float[np.ndarray, "p rest"], Float[np.ndarray, " hauls"]
    ]:
        """A square root of the sandwich covariance, in two parts, and each haul's leverage.

        The first is each haul's pull on the estimate, corrected for its leverage (Bell and
        McCaffrey's CR2). The second keeps the model's own variance in the directions that no
        contrast between hauls can judge: those that one haul decides, or that are separated.
        """
        haul = self.data.haul
        if haul is None:
            raise DataError("The sandwich variance compares hauls: name their column as unit.")
        residual, sd = residuals(self.data.successes, self.data.trials, self.logits[self.data.row])
        whitened = self.matrix @ self._whitening
        pulls, leverage = np.zeros((self.parameters, haul.max() + 1)), np.zeros(haul.max() + 1)
        flat = np.linalg.norm(self._whitening, axis=0) > 1e2
        rest = [np.eye(self.parameters)[:, flat & self.separated]]
        order = np.argsort(haul, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(haul[order])) + 1):
            block = sd[own, None] * whitened[self.data.row[own]]
            _, values, right = np.linalg.svd(block, full_matrices=False)
            alone = values**2 > 1 - 1e-6
            gain = ~alone / np.sqrt(np.maximum(1 - values**2, 1e-6))
            # The score comes first, since a stray fish's residual would magnify the SVD's rounding.
            pulls[:, haul[own[0]]] = (right @ (residual[own] @ block) * gain) @ right
            leverage[haul[own[0]]] = (values**2 * ~alone).max()
            rest.append(right[alone].T)
        return self._whitening @ pulls, self.root @ np.hstack(rest), leverage

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the coefficients that were kept, scaled by the dispersion."""
        root = (self.basis.to_columns @ self.root)[self.basis.kept]
        names = pd.Index(self.design.columns)[self.basis.kept]
        return pd.DataFrame(root @ root.T, names, names)

    def coefficients(self, variance: str = "delta") -> pd.DataFrame:
        """Return the `estimate` and standard error (`se`) of each `column` of the design.

        `note` says why one is missing, such as "aliased" or "separated".

        Args:
            variance: "delta" gives the standard errors of R's `glm`, scaled by the dispersion.
                "sandwich" measures them between hauls, and so is only for lengths and keys.
        """
        if variance not in ("delta", "sandwich"):
            raise unknown("variance of coefficients", variance, ("delta", "sandwich"))
        root = np.hstack(self._haul_roots[:2]) if variance == "sandwich" else self.root
        names, kept = np.array(self.design.columns), self.basis.kept
        flat = np.isin(names, self.undetermined)
        se = np.linalg.norm(self.basis.to_columns @ root, axis=1)
        ended = np.full(len(names), self.code <= Status.SINGULAR)
        return pd.DataFrame({
            "column": names,
            "estimate": np.where(kept, self.basis.to_columns @ self.estimate, np.nan),
            "se": np.where(kept & ~flat & ended, se, np.nan),
            "note": np.select([~kept, flat, ~ended], ["aliased", "separated", self.status], ""),
        })  # fmt: skip

    def summary(self) -> dict[str, Any]:
        """Return the formula, deviance, degrees of freedom, dispersion and status, by name."""
        names = ("formula", "rows", "parameters", "deviance", "residual_df", "dispersion")
        return {
            name: getattr(self, name)
            for name in (*names, "scale", "separated", "status", "message")
        }
