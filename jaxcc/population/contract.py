"""What a stock model declares, and what a fit of one offers to its analyses."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxcc.errors import DataError, listing, normal_quantile
from jaxcc.inference.latent.laplace import LatentObjective, Member
from jaxcc.inference.latent.states import Normal, scatter, with_errors
from jaxcc.inference.results.fit import Fit
from jaxcc.inference.solve.optimum import as_working
from jaxcc.inference.solve.parameters import Parameter
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.runtime.arrays import namespace

YEARLY = ("ssb", "fbar", "recruits", "abundance", "catch")
# Each gives log(recruits / capacity) from x = log(slope * eggs / capacity) and Shepherd's power.
# They share their slope at the origin, and the first three their highest recruitment.
FORMS: dict[str, Callable[[Array, Array], Array]] = {
    "beverton-holt": lambda x, power: -jnp.logaddexp(0, -x),
    "ricker": lambda x, power: x - jnp.exp(x - 1),
    "hockey-stick": lambda x, power: jnp.minimum(x, 0),
    "shepherd": lambda x, power: x - jnp.logaddexp(0, power * x),
}
Yearly = dict[str, Array]
MAX_ITERATIONS = 500
Data = Mapping[str, Any]
Named = dict[str, Any]
Unknowns = Mapping[str, Any]
# Refits data sets that have a leading axis, from their own states if those are given.
Refitter = Callable[[Data, Any], Estimates]
RANDOM_WALK = "random-walk"
MAIN = ("ssb", "fbar", "recruits")


class Source(NamedTuple):
    """One series of data, or of process errors.

    Attributes:
        times: each row's year, plus the part of it that precedes the row's season.
        columns: each column's age, length, stage or bin. A single series has None.
        kind: "lognormal", "shares" or "other".
        survey: whether it comes from a survey, and not from the catch.
        unit: what its values are in, if that is known.
    """

    times: Float[np.ndarray, " rows"]
    columns: Any = None
    kind: str = "lognormal"
    survey: bool = False
    unit: str = ""

    def seen(self, values: np.ndarray) -> Bool[np.ndarray, " rows"]:
        """Mark the rows that have a datum."""
        return ~np.isnan(values).reshape(len(values), -1).all(1)

    def closed(self, values: np.ndarray) -> np.ndarray:
        """Make shares sum to 1 in each row, and leave other data as they are."""
        if self.kind != "shares":
            return values
        return values / np.maximum(np.nansum(values, -1, keepdims=True), 1e-300)  # type: ignore[no-any-return]

    def places(self, values: np.ndarray) -> tuple[tuple[np.ndarray, ...], dict[str, Any]]:
        """Return the index of each value that is not NaN, and its `year` and `age`."""
        index = np.nonzero(~np.isnan(values))
        years = self.times if (self.times % 1).any() else self.times.astype(int)
        ages = np.nan if self.columns is None else np.asarray(self.columns)[index[1]]
        return index, {"year": years[index[0]], "age": ages}


class Labels(NamedTuple):
    """A model's words for its axes.

    Attributes:
        classes: each class's age, lower length or name.
        word: what those are.
        fbar: the first and last class in mean F.
        recruits: the class at which fish recruit, if there is just one.
        delay: the years from spawning to recruitment.
        plus: whether the last class holds all older fish.
        numbers: the unit of numbers of fish, if it is known; likewise `biomass`.
    """

    classes: Any = ()
    word: str = "age"
    fbar: tuple[Any, ...] = ()
    recruits: Any = None
    delay: int = 0
    plus: bool = False
    numbers: str = ""
    biomass: str = ""

    def title(self, name: str) -> str:
        """Return the heading of a yearly quantity."""
        ends = [f"{x:g}" if isinstance(x, float) else str(x) for x in dict.fromkeys(self.fbar)]
        return {
            "abundance": "Abundance",
            "ssb": "Spawning biomass",
            "recruits": "Recruits"
            + ("" if self.recruits is None else f" at {self.word} {self.recruits}"),
            "catch": "Catch in weight",
            "fbar": "Mean F"
            + f", {self.word}{'s' * (len(ends) > 1)} {'-'.join(ends)}" * bool(ends),
        }[name]

    def unit(self, name: str) -> str:
        """Return the unit of a yearly quantity, which may be unknown."""
        if name == "fbar":
            return "per year"
        return self.biomass if name in ("ssb", "catch") else self.numbers


class Link(NamedTuple):
    """The link of a quantity with these bounds. Its arrays may be NumPy's or JAX's."""

    lower: float = 0.0
    upper: float = np.inf

    def of(self, value: Any) -> Any:
        """Return a value on the link's scale."""
        xp = namespace(value)
        gaps = [(1, value - self.lower)] * (self.lower > -np.inf)
        gaps += [(-1, self.upper - value)] * (self.upper < np.inf)
        tiny = xp.finfo(value.dtype).tiny
        return sum(sign * xp.log(xp.maximum(gap, tiny)) for sign, gap in gaps) if gaps else value

    def back(self, x: Any) -> Any:
        """Invert `of`."""
        xp = namespace(x)
        if self.lower > -np.inf and self.upper < np.inf:
            return self.lower + (self.upper - self.lower) * (1 + xp.tanh(x / 2)) / 2
        if self.lower > -np.inf:
            return self.lower + xp.exp(xp.minimum(x, 700))
        return self.upper - xp.exp(xp.minimum(-x, 700)) if self.upper < np.inf else x

    def slope(self, value: Any) -> Any:
        """Return the derivative of `back` at a value."""
        below, above = value - self.lower, self.upper - value
        if self.lower > -np.inf and self.upper < np.inf:
            return below * above / (self.upper - self.lower)
        return below if self.lower > -np.inf else above if self.upper < np.inf else 1 + 0 * value

    def spread(self, value: Any, se: Any) -> Any:
        """Return a standard error on the link's scale."""
        slope = self.slope(value)
        return se / namespace(slope).where(slope > 0, slope, 1)

    def limits(self, value: Any, se: Any, level: float) -> tuple[Any, Any]:
        """Return the ends of an interval that is symmetric on the link's scale."""
        reach = normal_quantile(level) * self.spread(value, se)
        ends = (self.back(self.of(value) + sign * reach) for sign in (-1, 1))
        return tuple(namespace(end).where(se == 0, value, end) for end in ends)  # type: ignore[return-value]


class Assumptions(NamedTuple):
    """What the future takes from the fitted years.

    Attributes:
        weights: each year's share in the biology and the fishing pattern.
        again: whether the first year ahead is the last fitted one, from its fitted numbers.
        recruit_years: those whose recruits are resampled, or given a curve.
        covariates: recruitment's, by future step, or None for their past mean.
    """

    weights: Float[Any, " years"]
    again: Bool[Any, ""]
    recruit_years: Bool[Any, " years"]
    covariates: Any = None


class Outlook(NamedTuple):
    """A stock at the start of its future, with its process errors already drawn.

    Attributes:
        start: whatever passes from year to year.
        years: each year's inputs, on a leading axis.
        advance: takes those two; a multiplier of the fishing pattern, which is about the mean F;
            and the year's recruits, or None for the model's own. It returns the next year's
            `start`, and the yearly quantities. A year that is run `again` keeps its fitted fish.
        fbar: the mean F of the year before the first.
    """

    start: Any
    years: Any
    advance: Callable[[Any, Any, Array, Array | None], tuple[Any, Yearly]]
    fbar: Float[Array, ""]


class Start(NamedTuple):
    """Where each form's search begins, as in `Member`."""

    guess: Float[Any, "forms p"]
    states: Float[Any, "forms steps k"]
    curvature: Float[Any, "forms p p"]


class StockObjective(LatentObjective):
    """A population model as the engine fits it. Its methods take one data set, and no lanes.

    Attributes:
        form_weights: the prior probability of each stock-recruitment form.
    """

    table: tuple[Parameter, ...] = eqx.field(static=True, kw_only=True)
    form_weights: tuple[float, ...] = eqx.field(static=True, default=(1.0,), kw_only=True)
    central: ClassVar[bool] = False

    def pack(self, data: Data, form: Any) -> tuple[Any, Bool[Any, ""]]:
        """Return observations by name in the form that `joint` reads, and whether they suit it."""
        return dict(data), True

    @abc.abstractmethod
    def first_member(self, packed: PyTree) -> Member:
        """Return where a cold search begins."""

    @abc.abstractmethod
    def quantities(self, values: Array, states: Array, packed: PyTree) -> Named:
        """Return the parameters by name, and the yearly quantities."""

    def standard_errors(self, found: Solution, normal: Normal, packed: PyTree) -> Named:
        """Return the standard errors of `quantities`."""
        return with_errors(lambda p, x: self.quantities(p, x, packed), normal)[1]  # type: ignore[no-any-return]

    def links(self) -> dict[str, Link]:
        """Return the link of each of `quantities`, in the order to show them."""
        return {row.name: Link(row.lower, row.upper) for row in self.table} | yearly_links()

    def prior_centre(self, data: Data) -> Named:
        """Return whatever `log_prior` needs, from the data."""
        return {}

    def log_prior(self, values: Array, centre: Named) -> Any:
        """Return what a sampler adds to priors that are flat, or flat in the log if unbounded."""
        return 0.0

    @abc.abstractmethod
    def redraw(
        self, key: Array, values: Array, states: Array, data: Data, form: int, process: bool
    ) -> tuple[Data, Named, Array]:
        """Simulate new data with the gaps of these. Also gives the truth, and a start's states."""

    def carried_on(self, keys: Array, values: Array, states: Array, kept: Any) -> Array:
        """Draw the states after some `kept` years anew. By default a normal draw of them serves."""
        return states

    def details(self, values: Array, states: Array, packed: PyTree) -> Named:
        """Return anything else that a result should say of a fit."""
        return {}


def check_data(data: Any, own: Data) -> dict[str, Any]:
    """Return observations that have the names and shapes of a model's own."""
    if not isinstance(data, Mapping) or set(data) != set(own):
        raise DataError(f"Give the data as a dictionary of {listing(own)}, as model.data is.")
    for name, values in own.items():
        if np.shape(data[name]) != values.shape:
            raise DataError(
                f"{name} has shape {np.shape(data[name])}, but the model's own has "
                f"{values.shape}. Use NaN for what was not observed."
            )
    return {name: namespace(data[name]).array(data[name], float) for name in own}


def yearly_links() -> dict[str, Link]:
    """Return the links of the yearly quantities, which are all positive."""
    return dict.fromkeys(YEARLY, Link())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StockSimulator:
    """A fit as a pure simulator of data, truth and starting states.

    With `spread`, the roots and the factor of a `Normal`, the true states are drawn about these.
    """

    objective: StockObjective
    values: Any
    states: Any
    data: Data
    spread: Any
    form: int = dataclasses.field(metadata={"static": True})
    process: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, key: PRNGKeyArray, scenario: Any = None) -> dict[str, Any]:
        states = self.states
        if self.spread is not None:
            key, own = jax.random.split(key)
            root, factor = as_working(self.spread)
            states += scatter(root, factor, jax.random.normal(own, states.shape))
        found = self.objective.redraw(key, self.values, states, self.data, self.form, self.process)
        return dict(zip(("data", "truth", "states"), found, strict=True))


class StockModel(abc.ABC):
    """All that diagnostics and advice know of a stock model.

    The methods that take `unknowns` are pure JAX functions of one draw from a fit. That is its
    parameters' `values`, its `states` and its `form`, or whatever a model's own sampler draws.

    Attributes:
        has_priors: whether its fit includes priors, and so has no AIC.
        keeps_pattern: whether it has a pattern of F at age even in a year without fishing.
    """

    has_priors: ClassVar[bool] = False
    keeps_pattern: ClassVar[bool] = True

    if TYPE_CHECKING:  # a model may hold these as fields

        @property
        def years(self) -> Int[np.ndarray, " years"]: ...

        @property
        def notes(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def data(self) -> dict[str, np.ndarray]:
        """Each series of observations, by name. NaN is missing."""

    @property
    @abc.abstractmethod
    def objective(self) -> StockObjective:
        """Its joint density of data and states, which the engine fits."""

    @property
    @abc.abstractmethod
    def labels(self) -> Labels:
        """The words for its axes."""

    @property
    @abc.abstractmethod
    def sources(self) -> dict[str, Source]:
        """What each series of `data` is."""

    @property
    @abc.abstractmethod
    def process_sources(self) -> dict[str, Source]:
        """What each series of the process's `standardised` errors is."""

    @property
    @abc.abstractmethod
    def forms(self) -> Sequence[str]:
        """The stock-recruitment forms that it averages over, or `RANDOM_WALK` for no curve."""

    @abc.abstractmethod
    def history(self, data: Data, unknowns: Unknowns) -> Yearly:
        """Return a draw's `YEARLY` quantities, with its `N` and `F` by year and class."""

    @abc.abstractmethod
    def observe(self, key: PRNGKeyArray, data: Data, unknowns: Unknowns) -> dict[str, Named]:
        """Observe a draw anew.

        Each series gets what is `expected`, new `values`, and the `misfits` of the old and the new.
        """

    @abc.abstractmethod
    def standardised(self, data: Data, unknowns: Unknowns) -> tuple[Named, Named]:
        """Return a draw's errors of the process and of the data, as independent standard normals.

        NaN marks a place that has none. Only a series with lognormal errors need be included.
        """

    @abc.abstractmethod
    def outlook(
        self, key: PRNGKeyArray, data: Data, unknowns: Unknowns, years: int, given: Assumptions
    ) -> Outlook:
        """Return a draw at the start of its future, with the way to advance it by one year."""

    @abc.abstractmethod
    def posterior_at(self, unknowns: Unknowns) -> tuple[Yearly, Float[np.ndarray, " draws"]]:
        """Return the yearly quantities and log densities of some draws from its sampler.

        A saved posterior knows its model by these. Another model's draws raise `ValueError`.
        """

    def per_recruit(
        self, data: Data, unknowns: Unknowns, weights: Array, F: Float[Array, " grid"]
    ) -> Yearly:
        """Return a draw's equilibrium at each F, with one recruit a year and no process error."""
        raise DataError("This model gives no yield per recruit, so it has no reference points.")

    def pointwise(self, data: Data, unknowns: Unknowns) -> Named:
        """Return a draw's log-likelihood of each datum, or of each row."""
        raise DataError("This model gives no likelihood by datum: leave out log_likelihood.")

    def prior_draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        """Draw the parameters from their priors."""
        raise DataError("This model's priors are flat, so there are none to draw.")

    def catch_in_weight(self, data: Data) -> Float[np.ndarray, " years"]:
        """Return each year's whole observed catch, or NaN where the data do not give it."""
        return np.full(len(self.years), np.nan)

    def doubt(self, details: Named) -> str:
        """Say why a fit with these `details` from its objective is doubtful, if it is."""
        return ""


class FittedStock(Fit):
    """All that diagnostics and advice know of a fit, whether it was sampled or maximised."""

    model: StockModel | None
    data: dict[str, np.ndarray]
    _sampled: ClassVar[bool] = False

    if TYPE_CHECKING:  # one kind of fit holds these as fields

        @property
        def years(self) -> Int[np.ndarray, " years"]: ...

        @property
        def status(self) -> str: ...

        @property
        def message(self) -> str: ...

    @abc.abstractmethod
    def __getitem__(self, name: str) -> np.ndarray:
        """Return a parameter or a yearly quantity."""

    @abc.abstractmethod
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each year's estimates and limits."""

    @abc.abstractmethod
    def _draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        """Return at most `count` draws of the unknowns."""

    @abc.abstractmethod
    def _centres(self) -> tuple[dict[str, np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        """Return rows of unknowns, and what makes an estimate of a quantity's value at each."""

    @abc.abstractmethod
    def _with_limits(self, function: Callable[..., Any], level: float) -> dict[str, Any]:
        """Return the estimate and limits of each array in `function(model, data, unknowns)`."""

    @abc.abstractmethod
    def _maximised(self, what: str) -> "MaximisedStock":
        """Return this fit if it is a good one by the Laplace engine, as `what` needs."""

    @property
    @abc.abstractmethod
    def _doubt(self) -> str:
        """What to print over a plot of results that cannot be relied on, or ""."""

    @property
    def _labels(self) -> Labels:
        return Labels() if self.model is None else self.model.labels

    @property
    def _model(self) -> StockModel:
        """The model, or an error that says how to supply it."""
        if self.model is None:
            raise DataError("This needs the model: use jaxcc.load_fit(path, model).")
        return self.model


class MaximisedStock(FittedStock):
    """What more a fit by Laplace's approximation offers: refits, and simulations to refit."""

    description: str
    values: dict[str, np.ndarray]
    nll: float
    solution: Solution
    start: Start

    @property
    @abc.abstractmethod
    def ok(self) -> bool:
        """Whether the search reached a maximum."""

    @abc.abstractmethod
    def labels(self, name: str) -> list[str]:
        """Return a name for each element of a quantity."""

    @abc.abstractmethod
    def fingerprint(self) -> str:
        """Return a short text that differs between fits to different data."""

    @abc.abstractmethod
    def _best(self) -> dict[str, np.ndarray]:
        """Return the unknowns under the most probable form."""

    @abc.abstractmethod
    def _simulator(self, states: str) -> StockSimulator:
        """Return a simulator whose true states are "fitted", "drawn" about those, or "new"."""

    @abc.abstractmethod
    def _refitter(self, *, errors: bool) -> Refitter:
        """Return what refits other data from this fit. A cluster's workers can be sent it."""

    @abc.abstractmethod
    def _fit_again(self, data: Data) -> "MaximisedStock":
        """Fit other data from cold."""

    @abc.abstractmethod
    def _from_starts(self, shifts: Float[np.ndarray, "starts p"]) -> Estimates:
        """Fit from the usual start, moved in working coordinates by each of these."""
