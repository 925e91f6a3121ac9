"""The distribution of one data set under a likelihood: its covariance, density and draws."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxcc.data.sets import MAX_BINS, CompositionSet
from jaxcc.data.zeros import Treated
from jaxcc.errors import DataError, listing, whole_number
from jaxcc.likelihoods import correlated_normal
from jaxcc.likelihoods.correlations import autocorrelations
from jaxcc.runtime.keys import replicate_ids, replicate_key, resolve_seed
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.tiling import map_rows, to_host
from jaxcc.weighting import layouts, objectives
from jaxcc.weighting.objectives import Terms
from jaxcc.weighting.options import FORMS, MAX_MATRIX_CELLS, WeightingOptions

MAX_SIMULATED_CELLS = 200_000_000
_OPEN_RANGES = {
    "phi": 1,
    "phi1": 2,
    "phi2": 1,
    "psi": math.inf,
    "sigma_slope": 2,
    "sex_correlation": 1,
}


def has_whole_counts(data: CompositionSet) -> bool:
    """Tell whether n times the observed proportions are whole numbers, but for rounding."""
    if data.problem:
        return False
    counts = np.c_[data.observed * data.n[:, None], data.n]
    return bool(np.abs(counts - np.rint(counts)).max() < 0.01 and not data.added_constant)


class SetSimulator(eqx.Module):
    """A pure function of a random key, which draws one data set padded with unused cells.

    `value` is the likelihood's parameter, or each year's covariance.
    """

    name: str = eqx.field(static=True)
    cells: layouts.Cells
    value: Any

    def __call__(self, key: PRNGKeyArray) -> Float[Array, "years bins"]:
        form, data = FORMS[self.name], objectives.filled(self.cells)
        if form.correlation is not None:
            return correlated_normal.sample(key, data.expected, self.value, data.mask)
        size = data.n.clip(1)  # a sample of less than one fish cannot be drawn
        dispersion = form.dispersion(
            self.value, size if self.name == "multinomial" else data.n, data.relative
        )
        drawn: Array = form.kernel.sample(
            key, data.expected, dispersion, data.mask, **form.arguments(size)
        )
        return drawn


def _draw(simulator: SetSimulator, identity: UInt32[Array, " 3"]) -> Float[Array, "years bins"]:
    return simulator(replicate_key(identity))


def _bin_covariance(
    terms: Terms, grid: layouts.Dense, structure: str
) -> Float[np.ndarray, "#years bins bins"]:
    """Return `objectives.bin_covariance` from the host, so that no shape compiles a program."""
    if structure == "user":
        matrix = grid.matrix[None]
    else:
        with computing():
            by_lag = program(autocorrelations)(cast(terms.process), lags=2 * MAX_BINS)
        lag = np.abs(grid.position[:, :, None] - grid.position[:, None])
        lag = lag + (structure == "lag-plus-one") * (1 - np.eye(len(grid.sex), dtype=int))
        between = terms.sex_correlation if structure in ("separable", "independent") else 1.0
        matrix = to_host(by_lag)[lag] * np.where(grid.sex[:, None] != grid.sex, between, 1)
    scale = 1 + terms.sigma_slope * grid.place
    return np.asarray(matrix * np.outer(scale, scale))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SetDistribution:
    """A likelihood of one data set at given parameters: its density and its draws."""

    model: WeightingOptions
    likelihood: str
    treated: Treated
    parameters: dict[str, float]

    @property
    def data(self) -> CompositionSet:
        """The data set, after any treatment of zeros."""
        return self.treated.data

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"{self.likelihood}({values}) for {self.data!r}"

    def _checked(self) -> Self:
        """Return the model, or say why its parameters are not valid."""
        names = self.model.parameters(self.likelihood, self.data)
        if set(names) != set(self.parameters):
            raise DataError(
                f"{self.likelihood} takes {listing(names) or 'no parameters'}, not "
                f"{listing(self.parameters) or 'none'}."
            )
        for name, value in self.parameters.items():
            limit = _OPEN_RANGES.get(name)
            low, high = (
                (-limit, limit) if limit else (0, 1 if name == "process_share" else math.inf)
            )
            if not isinstance(value, numbers.Real) or not (
                low < value < high or (name == "process_share" and value in (0, 1))
            ):
                raise DataError(f"{name} must lie between {low} and {high}, not {value!r}.")
        if self.parameters.get("phi2", 0) >= 1 - abs(self.parameters.get("phi1", 0)):
            raise DataError("LN3 is not stable at these values: phi2 must be below 1 - |phi1|.")
        if FORMS[self.likelihood].correlation is not None and self._least_eigenvalue() <= 0:
            raise DataError(
                f"The {self.model.sexes} correlations are not positive definite at these values: "
                "use weaker correlations, or another structure for the sexes."
            )
        return self

    def _least_eigenvalue(self) -> float:
        """Return the smallest ratio of a year's least eigenvalue to its greatest."""
        masks, rows = np.unique(self.data.mask, axis=0, return_index=True)
        spectra = [
            np.linalg.eigvalsh(self.covariance[i][k][:, k])
            for i, k in zip(rows, masks, strict=True)
        ]
        return float(min(values[0] / values[-1] for values in spectra))

    def _nearly_singular(self) -> bool:
        """Tell whether a logistic-normal's covariance is at the edge of being positive definite."""
        return self._least_eigenvalue() < 1e-5

    @functools.cached_property
    def _cells(self) -> layouts.Cells:
        return layouts.alone(layouts.cells(self.model, self.likelihood, self.data))

    @functools.cached_property
    def _value(self) -> Any:
        """The one parameter, or for a logistic-normal the padded covariance of each year."""
        given, data = self.parameters, self.data
        if FORMS[self.likelihood].correlation is None:
            return float(next(iter(given.values()), 0.0))
        if data.mask.size * len(data.bins) > MAX_MATRIX_CELLS:
            raise DataError(f"{data.name} is too large for a covariance matrix a year: pool bins.")
        terms = Terms.from_paper({name: float(value) for name, value in given.items()})
        grid = layouts.alone(layouts.dense(self.model, self.likelihood, data))
        matrix = _bin_covariance(terms, grid, self.model._structure(self.likelihood, data))
        share = given.get("process_share", 0.0)
        years = given["sigma"] ** 2 * ((1 - share) * grid.variance + share)
        matrix = matrix * years[:, None, None]
        matrix[len(data.years) :] = np.eye(len(grid.sex))
        return matrix

    @property
    def covariance(self) -> Float[np.ndarray, "years bins bins"]:
        """A logistic-normal's covariance C in each year. Rows of masked bins mean nothing."""
        if FORMS[self.likelihood].correlation is None:
            raise DataError(f"{self.likelihood} is not a logistic-normal, so it has no matrix C.")
        years, bins = self.data.mask.shape
        return np.asarray(self._value[:years, :bins, :bins])

    @property
    def dispersion(self) -> Float[np.ndarray, " years"]:
        """Each year's dispersion, for a likelihood that is not a logistic-normal."""
        form = FORMS[self.likelihood]
        if form.correlation is not None:
            raise DataError(f"{self.likelihood} has a covariance in place of one dispersion.")
        return np.asarray(
            form.dispersion(self._value, self.data.n, self.model._relative_sizes(self.data))
        )

    @property
    def nll(self) -> float:
        """The negative log-likelihood of the whole set, with every constant."""
        value, cells = cast((self._value, self._cells))
        with computing():
            if FORMS[self.likelihood].correlation is None:
                return float(program(objectives.cells_nll)(value, cells, name=self.likelihood))
            logs = program(correlated_normal.log_density)(*cells[:2], value, cells.mask)
        return -float(to_host(logs)[: len(self.data.years)].sum())

    @property
    def simulator(self) -> SetSimulator:
        """The pure simulator. Every logistic-normal draws alike, so they share a program."""
        name = self.likelihood if FORMS[self.likelihood].correlation is None else "LN1"
        return SetSimulator(name, self._cells, self._value)

    def draw(
        self, replicates: np.ndarray, seed: int
    ) -> Iterator[Float[np.ndarray, "some years bins"]]:
        """Yield the replicates with these indices, in blocks that fit in memory."""
        return self._draw(replicate_ids(seed, f"{self.data.name}:{self.likelihood}", replicates))

    def _draw(
        self, ids: UInt32[np.ndarray, "rows 3"]
    ) -> Iterator[Float[np.ndarray, "some years bins"]]:
        (years, bins), cells = self.data.mask.shape, self._cells.mask.size
        width, block = int(np.clip(2**17 // cells, 1, 64)), max(2**22 // cells, 1)
        for first in range(0, len(ids), block):
            yield map_rows(_draw, self.simulator, ids[first : first + block], width=width, tiles=8)[
                :, :years, :bins
            ]

    def simulate(
        self, replicates: int = 1, *, seed: int | None = None
    ) -> Float[np.ndarray, "replicates years bins"]:
        """Draw observed proportions with the set's expected values, bins and sample sizes.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.

        Returns:
            An array of replicates by years by bins.
        """
        count = whole_number(
            "replicates", replicates, 1, MAX_SIMULATED_CELLS // self.data.mask.size
        )
        return np.concatenate(list(self.draw(np.arange(count), resolve_seed(seed))))
