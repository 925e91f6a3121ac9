"""A stock model's posterior: its tables, plots and file, which R and ArviZ read."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from jaxcc.errors import DataError
from jaxcc.inference.results.fit import printed, restored
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.io.netcdf import write_netcdf
from jaxcc.messages import either
from jaxcc.population.analysis import map_draws, quantiles, yearly_frame
from jaxcc.population.contract import YEARLY, StockModel, Unknowns
from jaxcc.population.fit.base import StockFit, yearly_table
from jaxcc.population.plots import plot_priors

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PopulationFit(StockFit):
    """The posterior of a population model. `fit["ssb"]` gives a variable's draws, pooled.

    Attributes:
        posterior: the draws of the parameters and yearly quantities, with their diagnostics.
        latents: the draws of recruits, process errors and random walks, by chain and draw.
        data: the observations that were fitted.
        model: the model. A fit that was loaded has one only if it was given it.
    """

    posterior: Posterior
    latents: dict[str, np.ndarray]
    data: dict[str, np.ndarray]
    model: StockModel | None = None
    _sampled: ClassVar[bool] = True
    # What a loaded fit's file held, which cannot be made again without the model.
    _stored: Mapping[str, "xarray.Dataset"] = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.posterior[name]

    def __repr__(self) -> str:
        title = f"Population model of {self.posterior.model}, seed {self.seed}"
        table = printed(title, self.to_frame().iloc[:, :10])
        return "\n".join(filter(None, (self.message, table, *self.notes)))

    @property
    def status(self) -> str:
        """`converged`, `not_converged` or `non_finite`."""
        return str(self.diagnostics()["status"].iloc[0])

    @property
    def message(self) -> str:
        """What is wrong with the sampling and how to mend it, or nothing."""
        return str(self.diagnostics()["message"].iloc[0])

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out, pooled or assumed."""
        return self.posterior.notes

    @property
    def seed(self) -> int:
        """The random seed."""
        return self.posterior.seed

    @property
    def options(self) -> dict[str, Any]:
        """The sampler's settings."""
        return self.posterior.options

    @property
    def version(self) -> str:  # type: ignore[override]
        """The version of jaxcc that sampled it."""
        return self.posterior.version

    @property
    def years(self) -> np.ndarray:
        """The model's years."""
        return self.posterior.coords["year"]

    @property
    def parameter_names(self) -> list[str]:
        """The parameters that have priors."""
        return [name for name in self.posterior.draws if name not in (*YEARLY, "form_probability")]

    def diagnostics(self) -> pd.DataFrame:
        """Return the worst R-hat and effective sizes among parameters and yearly quantities."""
        return self.posterior.diagnostics()

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return the stock's history, with a row for each `year`.

        `ssb` is the spawning biomass, `fbar` mean F, `recruits` and `abundance` numbers of fish,
        and `catch` a weight, all in the units of the data. Each is a posterior median, with
        equal-tailed limits in `_lower` and `_upper`. `status` and `message` are the sampler's.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        frame = yearly_frame(self.years, {name: self[name] for name in YEARLY}, level)
        return frame.assign(status=self.status, message=self.message)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each parameter that has a prior, as in `Posterior.to_frame`.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        frame = self.posterior.to_frame(level=level).drop(columns="sample")
        names = frame["parameter"].str.replace(r"\[[^\[]*\]$", "", regex=True)
        kept = names.isin(self.parameter_names) | frame["parameter"].isin(self.parameter_names)
        return frame[kept].reset_index(drop=True)

    def forms(self) -> pd.DataFrame:
        """Return the probability of each stock-recruitment form, with its Monte Carlo error."""
        if "form_probability" not in self.posterior.draws:
            raise DataError("The model has one stock-recruitment form: give Recruitment several.")
        table = self.posterior.to_frame("form_probability")
        error = (table["sd"] / np.sqrt(table["ess_bulk"])).fillna(0)
        form = self.posterior.coords["form"]
        return pd.DataFrame({"form": form, "probability": table["mean"], "probability_se": error})

    def unknowns(self, draws: int | None = None) -> dict[str, np.ndarray]:
        """Return all that was sampled, by name, with the chains pooled on the first axis.

        Args:
            draws: thin evenly to at most this many. The default keeps them all.
        """
        found = {name: self[name] for name in self.parameter_names}
        found |= {name: x.reshape(-1, *x.shape[2:]) for name, x in self.latents.items()}
        count = len(self["ssb"])
        rows = np.linspace(0, count - 1, min(draws or count, count)).round().astype(int)
        return {name: x[rows] for name, x in found.items()}

    def _draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        return self.unknowns(count)

    def _centres(self) -> tuple[dict[str, np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        return self.unknowns(1000), lambda x: np.median(x, 0)

    def _with_limits(self, function: Callable[..., Any], level: float) -> dict[str, Any]:
        found = map_draws(_apply, self._model, function, self.data, self.unknowns())
        return {name: quantiles(x, level) for name, x in found.items()}

    def _maximised(self, what: str) -> NoReturn:
        remedy = either("model.fit()", "--method ml")
        raise DataError(f"{what} cannot be made from MCMC draws: use {remedy}.")

    def _facts(self) -> dict[str, str]:
        run = "{chains} chains of {draws} draws, after {warmup} warm-up steps"
        return {"Sampling": run.format(**self.options)}

    def _remarks(self, seed: int | None) -> list[str]:
        worst = self.diagnostics().iloc[0]
        line = (
            f"Seed {self.seed}: R-hat at most {worst['r_hat']:.3f}, effective sample size at least "
            f"{min(worst['ess_bulk'], worst['ess_tail']):.0f}, {worst['divergences']} divergences."
        )
        return [line, *(self._form_remarks() if "form_probability" in self.posterior.draws else ())]

    @property
    def _doubt(self) -> str:
        return "The sampler has not converged: do not rely on these" * bool(self.message)

    def _is_of(self, model: StockModel) -> bool:
        """Say whether a model of this fit's data gives its first draw's density and history."""
        if repr(model) != self.posterior.model:
            return False
        try:
            yearly, density = model.posterior_at(self.unknowns(1))
        except (TypeError, ValueError):  # its unknowns have other names or shapes
            return False
        if not np.isclose(density[0], self.posterior.statistics["lp"].flat[0], 1e-9, 1e-5):
            return False
        return all(np.allclose(x[0], self[name][0], 1e-6, 0) for name, x in yearly.items())

    def plot_priors(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Draw histograms of each parameter's prior and posterior.

        Args:
            parameters: the names to draw. The default is those with at most three values.

        Returns:
            A Matplotlib figure.
        """

        prior = self._model.prior_draws(4000, self.seed)
        names = parameters or [name for name in self.parameter_names if self[name][0].size <= 3]
        posterior = {name: self[name] for name in ([names] if isinstance(names, str) else names)}
        return plot_priors(prior, posterior)

    def to_datatree(self, *, log_likelihood: bool = False) -> "xarray.DataTree":
        """Return ArviZ's layout, with the groups `observed_data`, `latents` and `summary` added.

        `summary` is the table of `to_frame`.

        Args:
            log_likelihood: add each observation's log-likelihood at each draw, which `arviz.loo`
                needs. It takes 8 bytes for each, so it is often many times the size of the rest.
        """
        return posterior_tree(self, log_likelihood)

    def save(self, path: str | os.PathLike[str], *, log_likelihood: bool = False) -> None:
        """Write a netCDF file, which `jaxcc.load_fit`, ArviZ and R read.

        Args:
            path: the file to write.
            log_likelihood: add what `arviz.loo` needs, as in `to_datatree`.
        """
        write_netcdf(self.to_datatree(log_likelihood=log_likelihood), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: StockModel | None = None) -> "PopulationFit":
        """Read a saved fit, as `jaxcc.load_fit` does.

        Args:
            path: the netCDF file.
            model: the model that was fitted, which no file holds. Checks, projections and plots of
                priors need it.

        Returns:
            The fit. It is a `PopulationEstimate` if that is what was saved.
        """
        from jaxcc.inference.sampling.posterior import from_datatree, load_tree, reading

        tree = load_tree(path)
        if "archive" in tree:
            return restored(path, tree["archive"].to_numpy().tobytes(), model)  # type: ignore[no-any-return]
        if "latents" not in tree.children:
            raise DataError(f"{path} is not a population model's fit: use jaxcc.load_posterior.")
        with reading(path):
            groups = {name: node.to_dataset() for name, node in tree.children.items()}
            latents, data = (
                {str(name): x.to_numpy() for name, x in groups[group].data_vars.items()}
                for group in ("latents", "observed_data")
            )
            fit = cls(from_datatree(tree), latents, data, model, groups if model is None else {})
        if model is not None:
            fit._require_fit_of(model, lambda: fit._is_of(model), str(path))
        return fit


def _apply(model: StockModel, function: Callable[..., Any], data: Any, unknowns: Unknowns) -> Any:
    return function(model, data, unknowns)


def _unlabelled(arrays: Mapping[str, np.ndarray], *first: str) -> "xarray.Dataset":
    import xarray

    return xarray.Dataset({
        name: ((*first, *(f"{name}_dim_{i}" for i in range(x.ndim - len(first)))), x)
        for name, x in arrays.items()
    })  # fmt: skip


def _observed(fit: "PopulationFit") -> "xarray.Dataset":
    """Label the data by year, or by time where there are seasons, and by class or bin."""
    import xarray

    if fit.model is None:
        return fit._stored.get("observed_data", _unlabelled(fit.data))
    labels, variables, coords = fit._labels, {}, dict[str, Any]()
    for name, source in fit._model.sources.items():
        yearly = len(source.times) == len(fit.years)
        axes = {"year": fit.years} if yearly else {"time": source.times}
        if source.columns is not None:
            by_class = np.array_equal(source.columns, labels.classes)
            axes[labels.word if by_class else f"{name}_bin"] = source.columns
        # A survey may itself be called "age", and netCDF has one name for one thing.
        axes = {axis + "_" * (axis in fit.data): ticks for axis, ticks in axes.items()}
        unit = source.unit if source.kind == "lognormal" else ""  # shares may be given as counts
        variables[name] = (tuple(axes), fit.data[name], {"units": unit} if unit else {})
        coords |= axes
    return xarray.Dataset(variables, coords)


def _pointwise(model: StockModel, _: None, data: Any, unknowns: Unknowns) -> Any:
    return model.pointwise(data, unknowns)


def _log_likelihood(fit: "PopulationFit") -> "xarray.Dataset":
    """Lay all the observations along one axis, with no gaps, as `arviz.loo` takes them."""
    import xarray

    if "log_likelihood" in fit._stored:
        return fit._stored["log_likelihood"]
    model, places, terms = fit._model, [], []
    if not fit.data:
        raise DataError("The model has no observations, so leave out log_likelihood.")
    found = map_draws(_pointwise, model, None, fit.data, fit.unknowns())
    for name, source in model.sources.items():
        values, own = fit.data[name], found.pop(name)
        if own.ndim == values.ndim:  # one term for each row
            values, source = np.where(source.seen(values), 0, np.nan), source._replace(columns=None)
        index, place = source.places(values)
        places.append(pd.DataFrame({"fleet": name, **place}))
        terms.append(own[:, *index])
    chains, draws = fit.posterior.statistics["diverging"].shape[1:]
    table = pd.concat(places).rename(columns={"age": fit._labels.word})
    coords: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "observation": np.arange(len(table)),
        **{name: ("observation", np.array(table[name].tolist())) for name in table.columns},
    }
    every = np.concatenate(terms, axis=1).reshape(chains, draws, -1)
    return xarray.Dataset({"data": (("chain", "draw", "observation"), every)}, coords)


def posterior_tree(fit: "PopulationFit", log_likelihood: bool) -> "xarray.DataTree":
    """Return a sampled stock in ArviZ's layout."""
    tree = fit.posterior.to_datatree()
    summary = fit._stored["summary"] if "summary" in fit._stored else yearly_table(fit)
    for name in YEARLY:
        tree["posterior"][name].attrs.update(summary[name].attrs)
    tree["observed_data"] = _observed(fit)
    tree["latents"] = _unlabelled(fit.latents, "chain", "draw")
    tree["summary"] = summary
    if log_likelihood:
        tree["log_likelihood"] = _log_likelihood(fit)
    tree.attrs.update(summary.attrs)
    return tree
