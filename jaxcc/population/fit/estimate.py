"""A stock model's fit by Laplace's approximation: its search, tables, refits and file."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.errors import DataError, listing, unknown, warn, whole_number
from jaxcc.inference.latent.banded import Factor
from jaxcc.inference.latent.states import Normal, draw_normal, roots, with_errors
from jaxcc.inference.results.comparison import aic, aicc
from jaxcc.inference.results.fit import Scores, printed
from jaxcc.inference.solve.parameters import spread
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.io.netcdf import write_netcdf
from jaxcc.population.analysis import map_few, require_float64
from jaxcc.population.contract import (
    MAX_ITERATIONS,
    YEARLY,
    Data,
    Link,
    MaximisedStock,
    Refitter,
    Start,
    StockModel,
    StockObjective,
    StockSimulator,
    check_data,
)
from jaxcc.population.fit import refits
from jaxcc.population.fit.base import StockFit, yearly_table
from jaxcc.population.fit.refits import averaged, fit_forms, mixture, refit_rows, signature
from jaxcc.runtime.keys import replicate_ids, replicate_key, resolve_seed
from jaxcc.runtime.programs import kept_program
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.tiling import in_parallel, map_rows, take, to_host
from jaxcc.status import Status, reached_optimum, tally

if TYPE_CHECKING:
    from jaxcc.population.diagnostics.bootstrap import StockBootstrap

# A search that fails is tried again from this many other starts. So is one that ends on a bound,
# since an sd of nothing is often a lesser optimum.
_RETRIES = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PopulationEstimate(StockFit, MaximisedStock):
    """A population model's fit by Laplace's approximation. `fit["ssb"]` gives an estimate.

    Attributes:
        years: the model's years.
        values: the parameters and the yearly quantities, by name.
        se: their standard errors, which allow for the states and the parameters alike.
        nll: the negative log-likelihood, with the states integrated out. For a model with priors,
            it includes them.
        status: how the search ended, such as `converged`.
        message: what is wrong or doubtful, or nothing.
        notes: what was left out, pooled or assumed.
        data: the observations that were fitted.
        model: the model. A fit that was loaded has one only if it was given it.
    """

    description: str
    years: np.ndarray
    values: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    nll: float
    status: str
    message: str
    notes: tuple[str, ...]
    options: dict[str, Any]
    data: dict[str, np.ndarray]
    links: dict[str, Link]
    form_probability: dict[str, float]
    solution: Solution
    start: Start
    normal: Normal
    model: StockModel | None = None
    version: str = __version__

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.values:
            raise unknown("quantity", name, self.values)
        return self.values[name]

    def __repr__(self) -> str:
        title = f"Population model of {self.description}: nll {self.nll:.3f}, {self.status}"
        table = printed(title, self.to_frame().iloc[:, :10])
        return "\n".join(filter(None, (self.message, table, *self.notes)))

    @property
    def ok(self) -> bool:
        """Whether the search reached a maximum."""
        return bool(reached_optimum(Status[self.status.upper()]))

    def _remarks(self, seed: int | None) -> list[str]:
        kind = "posterior" if self.options["priors"] else "likelihood"
        line = (
            f"Negative log-{kind} {self.nll:.3f} with {len(self.solution.names)} parameters: "
            f"{self.status}." + f" Seed {seed}." * (seed is not None)
        )
        return [line, *(self._form_remarks() if len(self.form_probability) > 1 else ())]

    @property
    def _doubt(self) -> str:
        return "" if self.ok else "The fit reached no optimum: do not rely on these"

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return the stock's history, with a row for each `year`.

        `ssb` is the spawning biomass, `fbar` mean F, `recruits` and `abundance` numbers of fish,
        and `catch` a weight, all in the units of the data. Each has a standard error (`_se`), and
        `_lower` and `_upper` limits that are symmetric on the log scale. Every row repeats the
        fit's `nll`, `status` and `message`.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        columns: dict[str, Any] = {"year": self.years}
        for name in YEARLY:
            lower, upper = self.links[name].limits(self[name], self.se[name], level)
            columns |= {name: self[name], f"{name}_lower": lower, f"{name}_upper": upper}
        columns |= {f"{name}_se": self.se[name] for name in YEARLY}
        return pd.DataFrame(columns).assign(nll=self.nll, status=self.status, message=self.message)

    def labels(self, name: str) -> list[str]:
        """Return a name for each element of a quantity, as in "ssb[1990]".

        Args:
            name: a parameter or a yearly quantity, such as "ssb".
        """
        if name in YEARLY:
            return [f"{name}[{year}]" for year in self.years]
        cells = (",".join(map(str, index)) for index in np.ndindex(self[name].shape))
        return [f"{name}[{cell}]" if cell else name for cell in cells]

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each `parameter`, with its `estimate`, `se`, `lower` and `upper`.

        A parameter at a bound has no standard error or limits.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        frames = []
        for name in (name for name in self.values if name not in YEARLY):
            value, se = self[name].ravel(), self.se[name].ravel()
            lower, upper = self.links[name].limits(value, se, level)
            row = {"estimate": value, "se": se, "lower": lower, "upper": upper}
            frames.append(pd.DataFrame({"parameter": self.labels(name), **row}))
        return pd.concat(frames, ignore_index=True)

    def forms(self) -> pd.DataFrame:
        """Return the probability of each stock-recruitment form, from its evidence."""
        if len(self.form_probability) < 2:
            raise DataError("The model has one stock-recruitment form: give Recruitment several.")
        return pd.DataFrame(self.form_probability.items(), columns=["form", "probability"])

    def _fitted(self) -> StockObjective:
        """Return the model's objective, for work that starts from a good fit."""
        if not self.ok:
            raise DataError(f"This needs a fit that reached its optimum. {self.message}")
        return self._model.objective

    def _draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        table, rng = self._fitted().table, np.random.default_rng(seed)
        sizes = rng.multinomial(count, self._weights)
        parts = [draw_normal(take(self.normal, i), table, n, rng) for i, n in enumerate(sizes)]
        values, states = map(np.concatenate, zip(*parts, strict=True))
        return {"values": values, "states": states, "form": np.repeat(range(len(sizes)), sizes)}

    def _maximised(self, what: str) -> Self:
        self._fitted()
        return self

    @property
    def _weights(self) -> np.ndarray:
        return np.array(list(self.form_probability.values()))

    def _centres(self) -> tuple[dict[str, np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        weights = np.maximum(self._weights, 1e-300)
        rows = {
            "values": self.start.guess,
            "states": self.start.states,
            "form": np.arange(len(weights)),
        }
        return rows, lambda x: np.tensordot(weights, x, 1)

    def _best(self) -> dict[str, np.ndarray]:
        return take(self._centres()[0], self._weights.argmax())  # type: ignore[no-any-return]

    def _with_limits(self, function: Callable[..., Any], level: float) -> dict[str, Any]:
        rows = (self.normal, self._centres()[0]["form"])
        values, se = map_few(_delta, self._model, function, self.data, rows)
        found = {}
        for name, each in values.items():
            value, error = mixture(Link(), each, se[name], self._weights)
            found[name] = (
                value,
                *Link().limits(value, error if self.ok else error * np.nan, level),
            )
        return found

    def _simulator(self, states: str) -> StockSimulator:
        if states not in ("drawn", "fitted", "new"):
            raise unknown("states", states, ("drawn", "fitted", "new"))
        best = self._best()
        factor = take(self.normal.factor, best["form"])
        spread = (roots(factor), factor) if states == "drawn" else None
        return StockSimulator(
            self._fitted(), best["values"], best["states"], self.data, spread, int(best["form"]),
            states == "new",
        )  # fmt: skip

    def _refitter(self, *, errors: bool) -> Refitter:
        return functools.partial(refit_rows, self._fitted(), self.start, errors=errors)

    def _fit_again(self, data: Data) -> "PopulationEstimate":
        return fit_stock(self._model, 1, MAX_ITERATIONS, data)

    def _from_starts(self, shifts: Float[np.ndarray, "starts p"]) -> Estimates:
        objective = self._fitted()

        def search(shift: np.ndarray) -> Any:
            return search_from(objective, self.data, shift, MAX_ITERATIONS)[0]._replace(normal=None)

        # The first runs alone, so that only one thread compiles.
        outcomes = [search(shifts[0]), *in_parallel(search, shifts[1:])]
        with np.errstate(all="ignore"):
            return averaged(objective, jax.tree.map(lambda *x: np.stack(x, 1), *outcomes))

    def simulate(
        self, replicates: int = 1, *, process: bool = False, seed: int | None = None
    ) -> list[dict[str, np.ndarray]]:
        """Return new data sets with the gaps of the fitted one, for `refit` or `with_data`.

        Args:
            replicates: how many.
            process: draw new states too, from the first year's on. Otherwise only the observations
                are new, about the fitted states.
            seed: the random seed.
        """
        index = np.arange(whole_number("replicates", replicates, 1, 10**6))
        ids = replicate_ids(resolve_seed(seed), "stock", index)
        drawn = map_rows(
            _simulate_row, self._simulator("new" if process else "fitted"), ids, width=64
        )
        return [{name: drawn[name][i] for name in self.data} for i in index]

    def refit(self, data: Sequence[Data], *, standard_errors: bool = False) -> Estimates:
        """Fit the model to other data sets in one batch, each starting from this fit.

        Args:
            data: a list of dictionaries shaped like `model.data`. NaN leaves a datum out, as does
                a lognormal one of 0 or less. Where errors are correlated, a longer gap between
                ages than the model's own data have is `invalid_data`: use `with_data` for that.
            standard_errors: work these out too, which takes several times as long.

        Returns:
            NumPy arrays with a row for each data set, in `values`, `se`, `nll` and `ok`.
        """
        if isinstance(data, Mapping) or not len(data):
            raise DataError("Give refit a list of data sets, with at least one.")
        sets = [check_data(item, self.data) for item in data]
        rows = {name: np.stack([item[name] for item in sets]) for name in self.data}
        found = self._refitter(errors=standard_errors)(rows, None)
        if failed := int((~found.ok).sum()):
            codes = np.asarray(found.status[~found.ok])
            counts = listing(f"{n} {name}" for name, n in tally(codes).items())
            warn(f"{failed:,} of {len(sets):,} refits reached no optimum ({counts}): see `ok`.")
        unseen = [k for k, x in rows.items() if np.isnan(x).reshape(len(x), -1).all(1).any()]
        if unseen and not standard_errors:
            warn(
                f"Some data sets have nothing of {listing(unseen)}, so its own parameters are "
                "arbitrary there. With standard_errors=True, such a fit is marked singular."
            )
        return found

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        process: bool = False,
        standard_errors: bool = False,
        seed: int | None = None,
        **run: Any,
    ) -> "StockBootstrap":
        """Simulate from the fit and refit, as a study.

        Fitted states are smoother than true ones, so without `process=True` the refits
        underestimate the process sds. With it, random-walk recruits make the stocks differ vastly
        in size, so read the summary's `log_bias` and `log_rmse`.

        Args:
            replicates: how many data sets to simulate.
            process: draw new states too, and judge each refit against its own. Otherwise only the
                observations are new, about the fitted states.
            standard_errors: give each refit its limits, and so report their coverage.
            seed: the random seed. A replicate depends only on it and its index.
            **run: `out`, a folder to save in and resume from; `client`, for Dask; and the rest of
                `Study.run`.

        Returns:
            The study's result. Its `summary()` has a row for each parameter and yearly quantity.
        """
        from jaxcc.population.diagnostics.bootstrap import run_bootstrap

        return run_bootstrap(self, replicates, process, standard_errors, seed, run)

    def fingerprint(self) -> str:
        """Return a short text that differs between fits to different data."""
        arrays = (np.nan_to_num(values).tobytes() for values in self.data.values())
        return hashlib.blake2b(b"".join(arrays), digest_size=8).hexdigest()

    @classmethod
    def _score(cls, fits: Sequence[Any]) -> Scores:
        if any(fit.options["priors"] for fit in fits):
            raise DataError("A model with priors has no AIC, so compare cannot rank it.")
        if len({fit.fingerprint() for fit in fits}) > 1:
            raise DataError("The fits have different data: rank only fits to the same surveys.")
        names, frames = [f"fit {i}" for i in range(len(fits))], []
        for name, fit in zip(names, fits, strict=True):
            nll, size = np.array([fit.nll]), np.array([len(fit.solution.names)])
            seen = np.array([sum(np.isfinite(values).sum() for values in fit.data.values())])
            row = {"aic": aic(nll, size), "aicc": aicc(nll, size, seen)}
            row |= {"status": fit.status, "message": fit.message, "observations": seen}
            frames.append(
                pd.DataFrame({"sample": "all", "name": name, "nll": nll, "parameters": size, **row})
            )
        return Scores(names, frames, ("name",))

    def _state(self) -> dict[str, Any]:
        fields = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in fields if name not in ("model", "version")}

    @classmethod
    def _restore(cls, state: dict[str, Any], model: StockModel | None) -> Self:
        *parts, factor = state["normal"]
        state |= {
            "links": {name: Link(*ends) for name, ends in state["links"].items()},
            "start": Start(*state["start"]),
            "normal": Normal(*parts, Factor(*factor)),  # type: ignore[call-arg]
        }
        fit = cls(**state, model=model)
        if model is not None:
            fit._require_fit_of(model, lambda: fit._is_of(model), "it")
        return fit

    def _is_of(self, model: StockModel) -> bool:
        """Say whether a model of this fit's data gives its density and history."""
        if repr(model) != self.description:
            return False
        objective = model.objective
        if tuple(row.name for row in objective.table) != self.solution.names:
            return False
        try:
            found = _signature(objective, self.data, self.start)
        except (TypeError, ValueError):  # the states have another shape
            return False
        return bool(np.allclose(found, self.options["signature"], 1e-8, 1e-8, equal_nan=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which `jaxcc.load_fit` reads. R can read its yearly table too.

        That has the columns of `to_frame`, among them `status` and `message`, and their units.

        Args:
            path: the file to write.
        """
        import xarray

        from jaxcc.inference.sampling.posterior import FORMAT_VERSION

        table = yearly_table(self)
        table["archive"] = ("byte", np.frombuffer(self._archive(), np.uint8))
        write_netcdf(xarray.DataTree(table.assign_attrs(jaxcc_format=FORMAT_VERSION)), path)


def _delta(
    model: StockModel, function: Callable[..., Any], data: Data, row: tuple[Normal, Any]
) -> Any:
    return with_errors(
        lambda p, x: function(model, data, {"values": p, "states": x, "form": row[1]}), row[0]
    )


def _simulate_row(simulator: StockSimulator, identity: Any) -> Any:
    return simulator(replicate_key(identity))["data"]


def _signature(objective: StockObjective, data: Data, start: Start) -> np.ndarray:
    with computing():
        return np.asarray(kept_program(signature, *cast((objective, data, start))))


def _fit(objective: StockObjective, data: Data, shift: Any, limit: Any) -> Any:
    outcome = fit_forms(objective, data, None, shift, limit)
    return outcome, refits.signature(objective, data, outcome.start)


def _message(found: Solution) -> str:
    """Explain a search that did not simply converge."""
    worst = Status(found.codes.max())
    if not reached_optimum(worst):
        return f"The fit reached no optimum, so do not rely on it. {worst.advice}"
    names, parts = np.array(found.names), []
    if len(flat := names[found.undetermined.any(0)]):
        parts.append(
            f"The data do not determine {listing(flat)}, and the limits take no account of that. "
            "Let it share a group with another, or choose a simpler model."
        )
    if len(bound := names[found.at_bound.any(0)]):
        parts.append(
            f"At a bound: {listing(bound)}. The limits treat it as known, and may be too narrow. "
            "If it is an sd, let it share a group with another."
        )
    return " ".join(parts)


def search_from(objective: StockObjective, data: Data, shift: np.ndarray, limit: int) -> Any:
    """Fit from a cold start that is moved in working coordinates. Also gives the `signature`."""
    with computing():
        return to_host(kept_program(_fit, *cast((objective, data, shift)), np.int32(limit)))


def fit_stock(
    model: StockModel, starts: int, max_iterations: int, data: Data | None = None
) -> PopulationEstimate:
    """Do the work of a model's `fit`, without warning."""
    require_float64()
    starts = whole_number("starts", starts, 1, 10_000)
    limit = whole_number("max_iterations", max_iterations, 1, 10**8)
    objective, data = model.objective, model.data if data is None else data
    tried: list[Any] = []
    for point in spread(starts + _RETRIES, len(objective.table)):
        tried.append(search_from(objective, data, 2 * point - 1, limit))
        codes = np.array([outcome.solution.codes.max() for outcome, _ in tried])
        if len(tried) >= starts and np.isin(codes, (Status.CONVERGED, Status.MAX_ITERATIONS)).any():
            break
    nll = np.nan_to_num([outcome.solution.nll.sum() for outcome, _ in tried], nan=np.inf)
    nll = np.where(reached_optimum(codes) | ~reached_optimum(codes).any(), nll, np.inf)
    outcome, signature = tried[np.argmax(nll <= nll.min() + 1e-6)]  # the first among near ties
    with np.errstate(all="ignore"):
        mean = averaged(objective, outcome)
    solution = dataclasses.replace(outcome.solution, names=tuple(r.name for r in objective.table))
    if not np.isfinite(solution.nll).all():
        if (worst := Status(solution.codes.max())) == Status.INVALID_DATA:
            raise DataError(
                "The data have a value at an age that its survey does not cover, or a catch where "
                "there is no fishing. Put NaN there."
            )
        raise DataError(f"The model cannot be fitted. {worst.advice}")
    weights = mean.details["form_probability"]
    doubt = model.doubt(take(outcome.details, int(weights.argmax())))
    return PopulationEstimate(
        description=repr(model),
        years=np.asarray(model.years),
        values={name: np.asarray(mean.values[name]) for name in mean.parameters},
        se={name: np.asarray(mean.se[name]) for name in mean.parameters},
        nll=float(mean.nll),
        status=Status(int(mean.status)).label,
        message=" ".join(filter(None, (_message(solution), doubt))),
        notes=tuple(model.notes),
        options={
            "starts": len(tried), "max_iterations": limit, "priors": model.has_priors,
            "signature": signature.tolist(),
        },
        data=dict(data),
        links=objective.links(),
        form_probability=dict(zip(model.forms, weights.tolist(), strict=True)),
        solution=solution,
        start=outcome.start,
        normal=outcome.normal,
        model=model,
    )  # fmt: skip
