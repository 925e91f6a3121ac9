"""The lognormal model of a stock, and what can be done with it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxcc.errors import DataError, listing, whole_number
from jaxcc.inference.estimates import Estimates
from jaxcc.population import estimation
from jaxcc.population.estimated import PopulationEstimate
from jaxcc.population.estimation import MAX_ITERATIONS, Data
from jaxcc.population.fitting import checked_fit
from jaxcc.population.lognormal import future, views
from jaxcc.population.lognormal.density import UNSEEN_SD
from jaxcc.population.lognormal.objective import LognormalObjective
from jaxcc.population.lognormal.stock import Biology
from jaxcc.population.lognormal.structure import build_structure, series_names
from jaxcc.population.stock_data import StockData

if TYPE_CHECKING:
    from jaxcc.population.fit import PopulationFit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LognormalModel:
    """The lognormal state-space assessment of Nielsen and Berg (2014), as SAM fits it.

    Get one from `jaxcc.Assessment.read(folder, model="lognormal").model`. Log F follows a random
    walk, log numbers are normal about last year's survivors, and the log catches and indices have
    normal errors. Zeros are missing data.

    Args:
        stock: the catches, surveys and biology.
        settings: which ages share each parameter, and the rest of the TOML model file.
    """

    stock: StockData
    settings: Mapping[str, Any]

    _has_priors: ClassVar[bool] = False
    _keeps_pattern: ClassVar[bool] = True  # of F at age, through a year without fishing
    _recruitments: ClassVar[tuple[str, ...]] = ("model", "recent", *future.BENDS)

    def __post_init__(self) -> None:
        _ = self._objective

    def __repr__(self) -> str:
        ages = self.stock.ages
        return (
            f"ages {ages[0]} to {ages[-1]} in {self.years[0]} to {self.years[-1]} (lognormal; "
            f"data: {listing(self.data)})"
        )

    @functools.cached_property
    def _objective(self) -> LognormalObjective:
        stock = self.stock
        structure, table = build_structure(stock, self.settings)
        fishing = ~stock.closed[:, None] & (np.array(structure.groups) >= 0)
        in_fbar = (stock.ages >= stock.fbar[0]) & (stock.ages <= stock.fbar[1])
        known = [getattr(stock, name) for name in Biology._fields[:-2]] + [fishing, in_fbar]
        biology = Biology(*(np.broadcast_to(x, fishing.shape)[..., None] * 1.0 for x in known))
        names = tuple(tuple(k for k, x in self.data.items() if x.ndim == n) for n in (2, 1))
        transforms = tuple(row.transform for row in table)
        return LognormalObjective(transforms, structure, biology, table=table, names=names)

    @property
    def years(self) -> np.ndarray:
        """The years, to the last with any data."""
        return self.stock.years

    @property
    def data(self) -> dict[str, np.ndarray]:
        """The catch and each survey, by year and age. NaN is missing."""
        names = series_names(self.stock)
        surveys = {names[name]: survey.values for name, survey in self.stock.surveys.items()}
        return {"catch": self.stock.catch, **surveys}

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in building the model."""
        notes = self.stock.notes
        if unseen := self.stock.ages[list(self._objective.structure.unseen)].tolist():
            notes += (
                f"The fish of age {listing(unseen)} in {self.years[0]} were never seen by "
                "themselves, so their log numbers are taken to be those of the age before, with an "
                f"sd of {UNSEEN_SD:g}.",
            )
        return notes

    @property
    def _forms(self) -> tuple[str, ...]:
        return (self._objective.structure.form,)

    def _doubt(self, details: Any) -> str:
        totals = np.nansum(self.stock.catch, 1)
        years, totals = self.years[totals > 0], totals[totals > 0]
        if len(jumps := np.flatnonzero(np.abs(np.diff(np.log10(totals))) > 2)):
            return (
                f"The catch changes over a hundredfold from {years[jumps[0]]} to "
                f"{years[jumps[0] + 1]}. Check its units, since a slip there ruins the whole fit."
            )
        if all(np.isnan(survey.values).all() for survey in self.stock.surveys.values()):
            return "There is no survey, and catches alone say little about recent years: add one."
        return ""

    def with_data(self, data: Data) -> "LognormalModel":
        """Return this model with other values for its `data`, such as a simulation's.

        Args:
            data: arrays with the names and shapes of the model's own `data`. Only NaN marks what is
                missing.
        """
        given = estimation.check_data(data, self.data)
        for name, values in given.items():
            if (bad := np.argwhere(~np.isnan(values) & ~((values > 0) & (values < np.inf)))).size:
                raise DataError(
                    f"{name} has {values[tuple(bad[0])]:g} in {self.years[bad[0, 0]]}, which no "
                    "lognormal gives. Use NaN to leave it out."
                )
        surveys = {
            name: self.stock.surveys[name]._replace(values=given[label])
            for name, label in series_names(self.stock).items()
        }
        stock = dataclasses.replace(self.stock, catch=given["catch"], surveys=surveys)
        return LognormalModel(stock, self.settings)

    def extended(self, years: int) -> "LognormalModel":
        """Return this model with more years, which have the last one's biology and no data yet.

        They do not change the fit, so a simulation can fill them in and refit with one program.

        Args:
            years: how many years to add.
        """
        return LognormalModel(
            self.stock.extended(whole_number("years", years, 1, 500)), self.settings
        )

    def fit(self, *, starts: int = 1, max_iterations: int = MAX_ITERATIONS) -> PopulationEstimate:
        """Fit by maximum likelihood, with the states integrated out by Laplace's approximation.

        Args:
            starts: how many starts to search from. The first comes from a cohort analysis of the
                catches. A search that fails, or ends on a bound, is tried from three more.
            max_iterations: the most steps from each start.

        Returns:
            The fit, with `to_frame()`, `parameters()`, `bootstrap()`, `project()` and `plot()`.
        """
        return checked_fit(self, starts, max_iterations)

    def estimate(
        self,
        data: Data | None = None,
        *,
        start: Any = None,
        max_iterations: int = MAX_ITERATIONS,
        standard_errors: bool = True,
    ) -> Estimates:
        """Fit one data set as a pure function, which works under `jit`, `vmap`, `scan` and `grad`.

        Turn on JAX's 64-bit numbers first. Bad data give a status, never an error.

        Args:
            data: arrays shaped like the model's own `data`, which are the default.
            start: an earlier fit or estimate of this model, which makes the search far shorter.
            max_iterations: the most steps.
            standard_errors: False leaves them and the limits NaN, and is several times quicker.

        Returns:
            The parameters and yearly quantities in `values`, with `se` and 95% limits.
        """
        objective = dataclasses.replace(self._objective, errors=standard_errors)
        return estimation.estimate(objective, self.data, data, start, max_iterations)

    def sample(self, *, seed: int | None = None, **options: Any) -> "PopulationFit":
        """Sample the posterior of the parameters and states together, by MCMC.

        The priors are uniform on each sd, each correlation and each log catchability. A recruitment
        curve's log slope and log capacity are normal, with an sd of 2, about a rough cohort
        analysis.

        Args:
            seed: the random seed. The default draws a new one.
            **options: `chains`, `draws`, `warmup` and the rest of `SamplerOptions`. Here the
                default is 300 steps of warm-up and 3,000 draws.

        Returns:
            The fit, with `to_frame()`, `parameters()`, `check()`, `project()` and `plot()`.
        """
        from jaxcc.population.lognormal.sampling import sample_lognormal

        fit = sample_lognormal(self, seed=seed, **options)
        fit.posterior.checked()
        return fit

    # What the analyses of a fit ask of either model.
    _labels = property(views.labels)
    _sources = property(views.sources)
    _process_sources = property(views.process_sources)
    _catch_in_weight = views.catch_in_weight
    _at_age = views.at_age
    _outlook = views.outlook
    _per_recruit = views.per_recruit
    _standardised = views.standardised
    _replicate = views.replicate
    _pointwise = views.pointwise

    def _is_model_of(self, fit: "PopulationFit") -> bool:
        from jaxcc.population.lognormal.sampling import is_fit_of

        return is_fit_of(fit, self)
