"""The general population model: its parts, their checks, and what can be done with it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import DataError, listing, whole_number
from jaxcc.population.contract import (
    Assumptions,
    Data,
    Named,
    Outlook,
    Source,
    Unknowns,
    Yearly,
)
from jaxcc.population.diagnostics.checks import PredictiveCheck
from jaxcc.population.dirichlet.density import State, check_shapes, replay
from jaxcc.population.dirichlet.dynamics import at_class, summary
from jaxcc.population.dirichlet.future import equilibria, outlook_of
from jaxcc.population.dirichlet.objective import (
    CentredObjective,
    objective_of,
    process_sources,
    standardised,
)
from jaxcc.population.dirichlet.observations import Catch
from jaxcc.population.dirichlet.parameters import (
    has_own_parts,
    is_fixed,
)
from jaxcc.population.dirichlet.population import Population
from jaxcc.population.dirichlet.sampling import posterior_at, sample_posterior
from jaxcc.population.dirichlet.simulation import (
    Simulation,
    draw_data,
    prior_draws,
    simulate,
    traced_now,
)
from jaxcc.population.fit.model import FittableModel
from jaxcc.population.fit.posterior import PopulationFit
from jaxcc.runtime.traced import stamp

# A fit warns if more than this share of its classes and steps are rare.
RARE_SHARE = 0.1


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PopulationModel(Population, FittableModel):
    """A Bayesian state-space model of a stock, by age, size or stage.

    Build one from the pieces in `jaxcc.population.parts`, or get one from `Assessment.read`. It
    assumes a closed stock, mortality that is constant within a step, and that discards die. In each
    step, recruits arrive; fish move, spawn and grow; and then they survive, are caught or die. Ages
    advance at the year's end.

    A parameter is a number, an array or a NumPyro prior, and its posterior is named by its path, as
    in "recruitment.slope". One "by class" may have the axes [class], [time, class] or [time, area,
    class], or be a `Logistic` or `Allometric` curve. Time is in years or in steps.

    `sample` takes at most 5,000 unknowns. `fit` keeps the priors, and says if rare classes make its
    approximation poor.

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

    has_priors: ClassVar[bool] = True
    keeps_pattern: ClassVar[bool] = False
    default_method: ClassVar[str] = "mcmc"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_shapes(self)

    def with_data(self, data: Mapping[str, np.ndarray]) -> Self:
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
    ) -> Simulation:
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
        return simulate(self._as_it_stands(), replicates, parameters or {}, method, seed)

    def check(self, draws: int = 500, *, seed: int | None = None) -> PredictiveCheck:
        """Compare the data with replicates from the priors, before any fitting.

        Args:
            draws: how many replicates to simulate.
            seed: the random seed. The default draws a new one.

        Returns:
            The check, with `summary()`, `to_frame()` and `plot()`.
        """

        simulated = self.simulate(whole_number("draws", draws, 2), method="floored", seed=seed)
        return PredictiveCheck(self, "prior", self.data, simulated.drawn, simulated.seed)

    def _as_it_stands(self) -> Self:
        """Return this model, or a copy if something that a user's own part reads has changed.

        Programs are kept by a model's identity, so the copy gets new ones.
        """
        if not has_own_parts(self):
            return self
        now = stamp(traced_now(self))
        before, model = vars(self).setdefault("_last_read", (now, self))
        if now != before:
            vars(self)["_last_read"] = now, (model := self.replace())
        return model  # type: ignore[no-any-return]

    def doubt(self, details: Named) -> str:
        if (rare := float(details["rare"])) < RARE_SHARE:
            return ""
        return (
            f"In {rare:.0%} of classes and steps the fish are so rare that their Dirichlet shape "
            "is below 1, where Laplace's approximation is poor. Confirm the result by MCMC, or "
            "pool the rare classes."
        )

    @property
    def objective(self) -> CentredObjective:
        return objective_of(self)

    @property
    def forms(self) -> Sequence[str]:
        return self.recruitment.forms

    @property
    def sources(self) -> dict[str, Source]:
        return {name: part.source(self) for name, part in self.observations.items()}

    @property
    def process_sources(self) -> dict[str, Source]:
        return process_sources(self)

    def history(self, data: Data, unknowns: Unknowns) -> Yearly:
        world = self._replay(data, unknowns).world
        return summary(*world) | at_class(*world)

    def observe(self, key: PRNGKeyArray, data: Data, unknowns: Unknowns) -> dict[str, Named]:
        return draw_data(key, self._replay(data, unknowns).world, data)

    def standardised(self, data: Data, unknowns: Unknowns) -> tuple[Named, Named]:
        return standardised(self, data, unknowns)

    def outlook(
        self, key: PRNGKeyArray, data: Data, unknowns: Unknowns, years: int, given: Assumptions
    ) -> Outlook:
        return outlook_of(key, self._replay(data, unknowns), years, given)

    def per_recruit(
        self, data: Data, unknowns: Unknowns, weights: Array, F: Float[Array, " grid"]
    ) -> Yearly:
        return equilibria(self._replay(data, unknowns).world, weights, F)

    def pointwise(self, data: Data, unknowns: Unknowns) -> dict[str, Array]:
        world = self._replay(data, unknowns).world
        parts = world.model.observations.items()
        return {name: part._pointwise(data[name], part.expected(world)) for name, part in parts}

    def catch_in_weight(self, data: Mapping[str, np.ndarray]) -> np.ndarray:
        weights = [
            self.weight if fleet.weight is None else fleet.weight for fleet in self.fleets.values()
        ]
        for name, part in self.observations.items():
            if not isinstance(part, Catch) or (part.part, part.fleets, part.area) != (
                "total",
                None,
                None,
            ):
                continue
            values = data[name]
            if part.measure == "numbers":
                shapes = ((), values.shape[1:], values.shape)
                if (
                    values.ndim == 1
                    or len(weights) > 1
                    or not (is_fixed(weights[0]) and weights[0].shape in shapes)
                ):
                    continue
                values = values * weights[0]
            total = np.nansum(values.reshape(len(self.years), -1), 1)
            return np.where(total > 0, total, np.nan)
        return np.full(len(self.years), np.nan)

    def prior_draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        return prior_draws(self, count, seed)

    def posterior_at(self, unknowns: Unknowns) -> tuple[Yearly, Float[np.ndarray, " draws"]]:
        return posterior_at(self, unknowns)

    def _replay(self, data: Data, unknowns: Unknowns) -> State:
        """Rebuild the population of one draw, from a posterior or from a fit's approximation."""
        if "states" not in unknowns:
            return replay(self, data, unknowns)
        packed = (data, unknowns["form"])
        return self.objective.replay(unknowns["values"], unknowns["states"], packed)[0]

    def _sample(self, seed: int | None, options: dict[str, Any]) -> PopulationFit:
        fit = sample_posterior(self, self.data, seed=seed, **options)
        return dataclasses.replace(fit, model=self)
