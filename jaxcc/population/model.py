"""The general population model: its parts, their checks, and what can be done with it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxcc.errors import DataError, listing, whole_number
from jaxcc.population import future, innovations, views
from jaxcc.population.classes import Ages, Classes
from jaxcc.population.observations import Observation
from jaxcc.population.parameters import (
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    Dimensions,
    Limits,
    Part,
    Value,
    check_shares,
    checked,
    has_own_parts,
    is_fixed,
)
from jaxcc.population.priors import check_by_class
from jaxcc.population.process import ProcessError
from jaxcc.population.rates import Fleet
from jaxcc.population.recruitment import Recruitment
from jaxcc.runtime.traced import same_functions

if TYPE_CHECKING:
    from jaxcc.inference.estimates import Estimates
    from jaxcc.population.centred import CentredObjective
    from jaxcc.population.checks import PredictiveCheck
    from jaxcc.population.estimated import PopulationEstimate
    from jaxcc.population.fit import PopulationFit
    from jaxcc.population.simulation import Simulation

MAX_CELLS = 1_000_000
SHAPE_FLOOR = 0.05
# A fit warns if more than this share of its classes and steps are rare.
RARE_SHARE = 0.1


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PopulationModel(Part):
    """A Bayesian state-space model of a stock, by age, size or stage.

    Build one from the pieces in `jaxcc.population.parts`, or get one from `Assessment.read`. It
    assumes a closed stock, mortality that is constant within a step, and that discards die. In each
    step, recruits arrive; fish move, spawn and grow; and then they survive, are caught or die. Ages
    advance at the year's end.

    A parameter is a number, an array or a NumPyro prior, and its posterior is named by its path, as
    in "recruitment.slope". One "by class" may have the axes [class], [time, class] or [time, area,
    class], or be a `Logistic` or `Allometric` curve. Time is in years or in steps.

    Args:
        years: consecutive years.
        classes: `Ages`, `Sizes` or `Stages`.
        initial: the first numbers by [class] or [area, class], in units of `scale`.
        M: annual natural mortality, by class.
        recruitment: how eggs become recruits.
        fleets: each `Fleet` by name.
        observations: each `Catch`, `CatchShares`, `Composition` or `Index` by name.
        process: how survival varies by chance: `Independent`, `TemporalVariation`, `EqualSchools`,
            `Correlated` or `RandomSchools`. None leaves no process error in survival.
        scale: a number of fish, which multiplies `initial` and the recruitment's capacity.
        effort: multiplies every fleet's F, by [time] or [time, area].
        weight: the weight of a fish, by class.
        maturity: the share that is mature, by class.
        female_share: the share that is female, by class.
        fecundity: eggs per unit of a mature female's weight, by class.
        M_before_spawning: the share of a step's M that precedes spawning.
        F_before_spawning: the share of a step's F that precedes spawning.
        seasons: the lengths of the steps in each year, which sum to 1.
        natural_time: each season's effective length for M, if not its own.
        fishing_time: each season's effective length for F, if not its own.
        spawning: the share of mature fish that spawns in each season. Default: all in the first.
        areas: the names of subpopulations.
        movement: shares by [from, to], [class, from, to] or [step, class, from, to].
        fbar: the first and last class (age, lower length or name) in mean F. Default: all.
        unit: how many fish the number 1 stands for, such as 1000.
        shape_floor: the least Dirichlet shape used in inference, which limits the variance of the
            rarest classes.
        notes: what was assumed in building the model.
        units: the names of the units of numbers and of biomass, for plots.

    References:
        Mäntyniemi, S. H. P. et al. (2015). General state-space population dynamics model for
        Bayesian stock assessment. ICES Journal of Marine Science 72, 2209-2222.

    Examples:
        >>> from jaxcc.population import parts
        >>> model = jaxcc.PopulationModel(
        ...     years=range(2020, 2023),
        ...     classes=parts.Ages(1, 3),
        ...     initial=[500, 300, 200],
        ...     M=0.2,
        ...     recruitment=parts.Recruitment(slope=3.0, capacity=600),
        ...     fleets={"trawl": parts.Fleet(F=0.3)},
        ... )
        >>> model.simulate(method="expected").to_frame()[["year", "abundance", "catch"]].round()
           year  abundance  catch
        0  2020     1000.0  236.0
        1  2021     1107.0  261.0
        2  2022     1179.0  278.0
    """

    years: Sequence[int]
    classes: Classes
    initial: Value
    M: Value
    recruitment: Recruitment
    fleets: Mapping[str, Fleet]
    observations: Mapping[str, Observation] = dataclasses.field(default_factory=dict)
    process: ProcessError | None = None
    scale: Value = 1.0
    effort: Value = 1.0
    weight: Value = 1.0
    maturity: Value = 1.0
    female_share: Value = 1.0
    fecundity: Value = 1.0
    M_before_spawning: Value = 0.0
    F_before_spawning: Value = 0.0
    seasons: Value = (1.0,)
    natural_time: Value = None
    fishing_time: Value = None
    spawning: Value = None
    areas: Sequence[str] = ("all",)
    movement: Value = None
    fbar: tuple[Any, Any] | None = None
    unit: float = 1.0
    shape_floor: float = SHAPE_FLOOR
    notes: tuple[str, ...] = ()
    units: tuple[str, str] = ("", "")

    _has_priors: ClassVar[bool] = True
    _keeps_pattern: ClassVar[bool] = False
    _recruitments: ClassVar[tuple[str, ...]] = ("model",)
    LIMITS: ClassVar[dict[str, Limits]] = {
        **dict.fromkeys(("initial", "M", "effort", "weight", "fecundity"), NONNEGATIVE),
        **dict.fromkeys(("natural_time", "fishing_time"), NONNEGATIVE),
        **dict.fromkeys(("maturity", "female_share", "spawning", "movement"), SHARE),
        **dict.fromkeys(("M_before_spawning", "F_before_spawning"), SHARE),
        **dict.fromkeys(("scale", "seasons"), POSITIVE),
    }

    def __post_init__(self) -> None:
        from jaxcc.population.density import check_shapes

        super().__post_init__()
        self._check_calendar()
        self._check_parts()
        check_shares("movement", self.movement, "Each row must include the fish that stay.")
        check_by_class(self, "M", "weight", "fecundity", "initial")
        for name in ("unit", "shape_floor"):
            if not is_fixed(value := checked(name, getattr(self, name), POSITIVE)) or value.ndim:
                raise DataError(f"{name} must be one fixed number.")
        if np.prod(self.grid, dtype=float) * len(self.fleets) > MAX_CELLS:
            raise DataError(
                f"Steps, areas, classes and fleets make over {MAX_CELLS:,} cells: use fewer."
            )
        check_shapes(self)

    def _check_calendar(self) -> None:
        if not 2 <= len(self.years) <= 1000:
            raise DataError(f"A model needs 2 to 1,000 years, not {len(self.years):,}.")
        years = np.asarray(self.years)
        if years.dtype.kind not in "iu" or (np.diff(years) != 1).any():
            raise DataError("years must be consecutive whole numbers. Mark missing data with NaN.")
        object.__setattr__(self, "years", years)
        if not is_fixed(self.seasons) or self.seasons.ndim != 1:
            raise DataError("seasons must be a list of fixed lengths, such as (0.25, 0.75).")
        check_shares("seasons", self.seasons, "They are fractions of one year.")
        if self.spawning is None:
            object.__setattr__(self, "spawning", (np.arange(len(self.seasons)) == 0) * 1.0)
        if is_fixed(self.spawning) and not self.spawning.any():
            raise DataError("spawning is 0 in every season: let the fish spawn in one.")

    def _check_parts(self) -> None:
        kinds: list[tuple[str, Any, Any]] = [
            ("classes", self.classes, Classes),
            ("recruitment", self.recruitment, Recruitment),
            ("process", self.process, ProcessError | None),
        ]
        for field, kind in (("fleets", Fleet), ("observations", Observation)):
            if not isinstance(parts := getattr(self, field), Mapping):
                raise DataError(f"{field} must be a dictionary of them by name.")
            object.__setattr__(self, field, dict(parts))  # its programs are kept by its identity
            kinds += [(f"{field}[{name!r}]", part, kind) for name, part in parts.items()]
        for name, part, kind in kinds:
            if not isinstance(part, kind):
                raise DataError(f"{name} cannot be a {type(part).__name__}: see PopulationModel.")
        if not self.fleets:
            raise DataError("Give at least one fleet. An unfished stock has Fleet(F=0).")
        names = [*self.fleets, *self.observations, "classes", "recruitment", "process"]
        for name in names:
            if not isinstance(name, str) or not name or "/" in name or names.count(name) > 1:
                raise DataError(f"{name!r} cannot name a fleet or observation: choose another.")
        if isinstance(self.units, str) or len(self.units) != 2:
            raise DataError('units must be two names, as in ("thousands", "tonnes").')
        if isinstance(self.areas, str) or not 0 < len(set(self.areas)) == len(self.areas):
            raise DataError("areas must be a list of different names.")
        delay = whole_number("Recruitment's delay", self.delay, 0, 100 * len(self.seasons))
        if delay == 0:
            immature = is_fixed(self.maturity) and not np.atleast_1d(self.maturity)[..., 0].any()
            if not immature or self.movement is not None or self.recruitment.entry is not None:
                raise DataError(
                    "Fish can recruit in the step of spawning only if they enter the first class, "
                    "its maturity is fixed at 0, and none move. Give Recruitment a delay of 1."
                )
        _ = self.fbar_classes

    def __repr__(self) -> str:
        labels = self.classes.labels
        return (
            f"{type(self.classes).__name__.lower()} {labels[0]} to {labels[-1]} in "
            f"{self.years[0]} to {self.years[-1]} (areas: {listing(self.areas)}; fleets: "
            f"{listing(self.fleets)}; data: {listing(self.observations) or 'none'})"
        )

    @property
    def grid(self) -> Dimensions:
        """The numbers of years, seasons, areas and classes."""
        return Dimensions(
            len(self.years), len(self.seasons), len(self.areas), len(self.classes.labels)
        )

    @property
    def delay(self) -> int:
        """The steps from spawning to recruitment."""
        if self.recruitment.delay is not None:
            return self.recruitment.delay
        return len(self.seasons) * (self.classes.first if isinstance(self.classes, Ages) else 1)

    @property
    def recruits_in_season(self) -> np.ndarray:
        """Whether recruits arrive in each season."""
        spawns = self.spawning > 0 if is_fixed(self.spawning) else True
        return np.roll(np.broadcast_to(spawns, len(self.seasons)), self.delay)

    @property
    def recruiting(self) -> np.ndarray:
        """The steps, after the first, at which recruits arrive."""
        return np.flatnonzero(np.tile(self.recruits_in_season, len(self.years))[1:]) + 1

    @property
    def fbar_classes(self) -> slice:
        """The classes over which F is averaged."""
        labels = self.classes.labels.tolist()
        ends = (labels[0], labels[-1]) if self.fbar is None else np.ravel(self.fbar).tolist()
        found = [labels.index(end) for end in ends if end in labels]
        if not (len(ends) == len(found) == 2 and found[0] <= found[1]):
            raise DataError(
                f"fbar must be a first and last class from {labels[0]} to {labels[-1]}, not {ends}."
            )
        return slice(found[0], found[1] + 1)

    @property
    def data(self) -> dict[str, np.ndarray]:
        """Each observation's values."""
        return {name: part.values for name, part in self.observations.items()}

    def replace(self, **changes: Any) -> "PopulationModel":
        """Return a model with some parts changed.

        Args:
            **changes: new values for any of the model's arguments, as in `M=0.25`.
        """
        return dataclasses.replace(self, **changes)

    def with_data(self, data: Mapping[str, np.ndarray]) -> "PopulationModel":
        """Return this model with other values, such as a simulation's, for its observations.

        Args:
            data: an array for each observation, by name, with NaN for what is missing.
        """
        if missing := [name for name in self.observations if name not in data]:
            raise DataError(f"There are no values for the observations {listing(missing)}.")
        parts = self.observations.items()
        return self.replace(
            observations={
                name: dataclasses.replace(part, values=data[name]) for name, part in parts
            }
        )

    def simulate(
        self,
        replicates: int = 1,
        *,
        parameters: Mapping[str, Any] | None = None,
        method: str = "dirichlet",
        seed: int | None = None,
    ) -> "Simulation":
        """Simulate populations and their data.

        Args:
            replicates: how many populations to simulate.
            parameters: values by name for parameters that have priors. The rest are drawn from
                their priors.
            method: how survival varies. "dirichlet" is the form that inference uses, but with no
                `shape_floor`, and "floored" has the floor. "counts" follows whole fish. "expected"
                leaves no chance in survival or recruitment.
            seed: the random seed. The default draws a new one.

        Returns:
            The simulations. Their `data()` gives one replicate's observations, for `with_data`.
        """
        from jaxcc.population.simulation import simulate

        return simulate(self._as_it_stands(), replicates, parameters or {}, method, seed)

    def check(self, draws: int = 500, *, seed: int | None = None) -> "PredictiveCheck":
        """Compare the data with replicates from the priors, before any fitting.

        Args:
            draws: how many replicates to simulate.
            seed: the random seed. The default draws a new one.

        Returns:
            The check, with `summary()`, `to_frame()` and `plot()`.
        """
        from jaxcc.population.prior_checks import prior_check

        return prior_check(self._as_it_stands(), draws, seed)

    def sample(self, *, seed: int | None = None, **options: Any) -> "PopulationFit":
        """Sample the posterior by MCMC, for a model of at most 5,000 unknowns.

        The chains start near one mode, so R-hat will not reveal a distant one.

        Args:
            seed: the random seed. The default draws a new one.
            **options: `chains`, `draws`, `warmup` and the rest of `SamplerOptions`. Here the
                default is 300 steps of warm-up and 1,500 draws.

        Returns:
            The fit, with `to_frame()`, `parameters()`, `check()`, `project()` and `plot()`.
        """
        from jaxcc.population.sampling import sample_posterior

        fit = sample_posterior(self._as_it_stands(), self.data, seed=seed, **options)
        fit.posterior.checked()
        return fit

    def fit(self, *, starts: int = 1, max_iterations: int = 500) -> "PopulationEstimate":
        """Fit by Laplace's approximation, with the priors kept.

        The states are integrated out, and the parameters put at their posterior's mode. Each
        stock-recruitment form is fitted, and the fits are averaged by their evidence. Where rare
        classes make the approximation poor, the result's `message` says so.

        Args:
            starts: how many starts to search from. A search that fails is tried from three more.
            max_iterations: the most steps from each start.

        Returns:
            The fit, with `to_frame()`, `parameters()`, `bootstrap()`, `project()` and `plot()`.
        """
        from jaxcc.population.fitting import checked_fit

        return checked_fit(self._as_it_stands(), starts, max_iterations)

    def estimate(
        self, data: Mapping[str, Any] | None = None, *, start: Any = None, max_iterations: int = 500
    ) -> "Estimates":
        """Make the same fit as a pure function, for `jit`, `vmap` and `scan`, in 64-bit numbers.

        Args:
            data: arrays with the shapes and gaps of the model's own `data`, which are the default.
            start: an earlier fit or estimate of this model, which makes the search far shorter.
            max_iterations: the most steps.

        Returns:
            The parameters and yearly quantities in `values`, with `se` and 95% limits.
        """
        from jaxcc.population.estimation import estimate

        return estimate(self._as_it_stands()._objective, self.data, data, start, max_iterations)

    def _as_it_stands(self) -> "PopulationModel":
        """Return this model, or a copy if something that a user's own part reads has changed.

        Programs are kept by a model's identity, so the copy gets new ones.
        """
        if not has_own_parts(self):
            return self
        from jaxcc.population.simulation import traced_now

        now = traced_now(self)
        before, model = vars(self).setdefault("_last_read", (now, self))
        if not same_functions(now, before):
            vars(self)["_last_read"] = now, (model := self.replace())
        return model  # type: ignore[no-any-return]

    @property
    def _objective(self) -> "CentredObjective":
        from jaxcc.population.centred import objective_of

        return objective_of(self)

    @property
    def _forms(self) -> Sequence[str]:
        return self.recruitment.forms

    def _doubt(self, details: Mapping[str, Any]) -> str:
        if (rare := float(details["rare"])) < RARE_SHARE:
            return ""
        return (
            f"In {rare:.0%} of classes and steps the fish are so rare that their Dirichlet shape "
            "is below 1, where Laplace's approximation is poor. Confirm the result by MCMC, or "
            "pool the rare classes."
        )

    # What the analyses of a fit ask of either model.
    _times = property(views.times)
    _labels = property(views.labels)
    _sources = property(views.sources)
    _process_sources = property(innovations.process_sources)
    _catch_in_weight = views.catch_in_weight
    _at_age = views.at_age
    _replicate = views.replicate
    _pointwise = views.pointwise
    _standardised = innovations.standardised
    _outlook = future.outlook_of
    _per_recruit = future.per_recruit

    def _is_model_of(self, fit: "PopulationFit") -> bool:
        from jaxcc.population.prior_checks import is_fit_of

        return is_fit_of(fit, self)
