"""Draws from the posteriors of one or more data sets."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc._version import __version__
from jaxcc.data.labels import label
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.inference.reportable import Reportable
from jaxcc.inference.sampling.diagnostics import diagnose, verdict
from jaxcc.io.contents import Blocks, Plot, Titled, number_text
from jaxcc.io.netcdf import write_netcdf

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Reportable):
    """MCMC draws with their diagnostics. `posterior["Z"]` gives one sample's draws of Z, pooled.

    Attributes:
        samples: the labels of the data sets.
        draws: each variable, as samples by chains by draws by its own shape. It is NaN for a
            sample that was not run, or whose model lacks it.
        statistics: the sampler's statistics, as samples by chains by draws.
        problems: for each sample, why it was not run, or "".
        dims: the names of array variables' axes. `coords` has the labels along them.
        options: the sampler's settings.
        seed: the seed, which was drawn at random if none was given.
        model: the model, in words.
        doubts: for each sample, what was wrong with the posterior that this one derives from.
        notes: what was left out, pooled or assumed.
    """

    samples: tuple[str, ...]
    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    problems: tuple[str, ...]
    dims: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    options: dict[str, Any]
    seed: int
    model: str = ""
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    version: str = __version__

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, name: str) -> np.ndarray:
        array = self.draws[self._names(name)[0]][self._only()]
        return np.asarray(array.reshape(-1, *array.shape[2:]))

    def __repr__(self) -> str:
        chains, draws = self.statistics["diverging"].shape[1:]
        table = self.to_frame().drop(columns=["message"])
        return "\n".join([
            *self._complaints(),
            f"Posterior of {self.model or 'a model'}: {chains} chains of {draws:,} draws, seed "
            f"{self.seed}",
            table.to_string(index=False, float_format=number_text, max_rows=60),
            *self.notes,
        ])  # fmt: skip

    def _report_tables(self) -> tuple[Blocks, pd.DataFrame, str]:
        rows = self.to_frame()
        summary = rows.drop(columns=["divergences", "status", "message"])
        checks = self.diagnostics().drop(columns="message")
        blocks: Blocks = [
            Titled("The posterior, with 95% limits", summary, ("r_hat",)),
            Titled("Each sample's worst diagnostics", checks, ("r_hat",)),
        ]
        return blocks, rows, "to_frame"

    def _report_plots(self, seed: int) -> list[Plot]:
        if len(self) == 1:
            return [
                Plot("The draws of up to ten parameters, alone and in pairs.", self.plot),
                Plot("The chains of up to twelve parameters.", self.plot_traces),
            ]
        caption = "Each sample's draws of {}. The whiskers span 95% of them."
        scalars = (name for name, array in self.draws.items() if array.ndim == 3)
        return [
            Plot(caption.format(x), functools.partial(plot_posteriors, self, x)) for x in scalars
        ]

    def _only(self) -> int:
        if len(self) > 1:
            raise DataError(
                f"There are several samples: first select one of {listing(self.samples)}."
            )
        if self.problems[0]:
            raise DataError(self.problems[0])
        return 0

    def _names(self, variables: Names) -> list[str]:
        names = [variables] if isinstance(variables, str) else list(variables or self.draws)
        for name in names:
            if name not in self.draws:
                raise unknown("variable", name, self.draws)
        return names

    def select(self, *samples: Any) -> "Posterior":
        """Keep some samples.

        Args:
            *samples: their labels.

        Returns:
            The posterior of those samples, in that order.
        """
        names = [label(name) for name in samples]
        for name in names or [""]:
            if name not in self.samples:
                raise unknown("sample", name, self.samples)
        rows = [self.samples.index(name) for name in names]
        return dataclasses.replace(
            self,
            samples=tuple(names),
            draws={name: array[rows] for name, array in self.draws.items()},
            statistics={name: array[rows] for name, array in self.statistics.items()},
            problems=tuple(self.problems[row] for row in rows),
            doubts=tuple(self.doubts[row] for row in rows if self.doubts),
        )

    def with_draws(self, draws: Mapping[str, np.ndarray], **changes: Any) -> "Posterior":
        """Return a posterior of other variables, such as ones derived from these draws.

        Args:
            draws: each variable by name, as samples by chains by draws by its own shape.
            **changes: new values for other attributes, such as `dims` and `coords`.
        """
        return dataclasses.replace(self, draws=dict(draws), **changes)

    def _columns(self, variables: Names = None) -> tuple[list[str], np.ndarray]:
        """Flatten variables to scalars. Returns their names, and draws with them last."""
        names, blocks = [], []
        for name in self._names(variables):
            array, axes = self.draws[name], self.dims.get(name, ())
            ticks = [
                self.coords.get(axes[i], range(size)) if i < len(axes) else range(size)
                for i, size in enumerate(array.shape[3:])
            ]
            cells = [",".join(map(label, index)) for index in itertools.product(*ticks)]
            names += [f"{name}[{cell}]" if ticks else name for cell in cells]
            blocks.append(array.reshape(*array.shape[:3], -1))
        return names, np.concatenate(blocks, axis=-1)

    @functools.cached_property
    def _diagnostics(self) -> tuple[list[str], dict[str, np.ndarray], np.ndarray]:
        """Return the scalars' names, their diagnostics by sample, and which have bad draws."""
        names, x = self._columns()
        found = diagnose(np.moveaxis(x, 0, 2).reshape(*x.shape[1:3], -1))
        broken = ~np.isfinite(x).all((1, 2)) & ~np.isnan(x).all((1, 2))
        return names, {key: value.reshape(len(self), -1) for key, value in found.items()}, broken

    def diagnostics(self) -> pd.DataFrame:
        """Return each sample's worst R-hat and effective sizes, divergences, status and message.

        The status is `converged` where R-hat is at most 1.01, both effective sizes are at least
        400, and at most 0.5% of steps diverged. Otherwise it is `not_converged`, `non_finite` or
        `invalid_data`.
        """
        names, found, broken = self._diagnostics
        rows = []
        for i, sample in enumerate(self.samples):
            r_hat, bulk, tail = (found[key][i] for key in ("r_hat", "ess_bulk", "ess_tail"))
            diverging = self.statistics["diverging"][i]
            row = {"sample": sample, "r_hat": np.nan, "ess_bulk": np.nan, "ess_tail": np.nan}
            status, message = "invalid_data", self.problems[i]
            stuck = np.isnan(bulk).all() or not np.isfinite(self.statistics["lp"][i]).all()
            if not message and (stuck or broken[i].any()):
                status = "non_finite"
                where = (
                    names[int(broken[i].argmax())]
                    if broken[i].any()
                    else "the density or its gradient"
                )
                message = (
                    f"Sampling failed, because {where} is not finite: check the data and priors."
                )
            elif not message:
                ess = np.fmin(bulk, tail)
                j, k = int(np.nanargmax(r_hat)), int(np.nanargmin(ess))
                row |= {"r_hat": r_hat[j], "ess_bulk": np.nanmin(bulk), "ess_tail": np.nanmin(tail)}
                message = verdict(
                    (names[j], r_hat[j]), (names[k], ess[k]), diverging.sum(), diverging.size
                )
                message = message or (self.doubts[i] if self.doubts else "")
                status = "not_converged" if message else "converged"
            rows.append(
                {**row, "divergences": int(diverging.sum()), "status": status, "message": message}
            )
        return pd.DataFrame(rows)

    @property
    def converged(self) -> bool:
        """Whether every sample's status is `converged`."""
        return bool((self.diagnostics()["status"] == "converged").all())

    def _complaints(self) -> list[str]:
        bad = self.diagnostics().query("status != 'converged'")
        if len(self) == 1 or bad.empty:
            return list(bad["message"])
        return [
            f"{len(bad)} of {len(self)} posteriors cannot be relied on ({listing(bad['sample'])}). "
            f"The first: {bad['message'].iloc[0]}"
        ]

    def checked(self) -> "Posterior":
        """Warn if any sample's diagnostics are bad.

        Returns:
            This posterior, unchanged.
        """
        for complaint in self._complaints():
            warn(complaint)
        return self

    def to_frame(self, variables: Names = None, level: float = 0.95) -> pd.DataFrame:
        """Summarise each sample and parameter, with equal-tailed intervals and diagnostics.

        Args:
            variables: a variable's name, or several. The default is all.
            level: the level of the intervals.

        Returns:
            A row for each sample and parameter, with its `mean`, `sd`, `median`, `lower` and
            `upper`, its R-hat and effective sizes, and the sample's `status` and `message`.
        """
        tail = (1 - confidence_level(level)) / 2
        names, x = self._columns(variables)
        x = x.reshape(len(self), -1, len(names))
        every, found, _ = self._diagnostics
        position = {name: j for j, name in enumerate(every)}
        index = [position[name] for name in names]
        with np.errstate(invalid="ignore"):
            lower, median, upper = np.quantile(x, [tail, 0.5, 1 - tail], axis=1)
            columns = {
                "mean": x.mean(1),
                "sd": x.std(1, ddof=1),
                "median": median,
                "lower": lower,
                "upper": upper,
            }
        columns |= {key: value[:, index] for key, value in found.items()}
        frame = pd.DataFrame({
            "sample": np.repeat(self.samples, len(names)),
            "parameter": np.tile(names, len(self)),
            **{key: value.ravel() for key, value in columns.items()},
        })  # fmt: skip
        frame = frame.merge(self.diagnostics()[["sample", "divergences", "status", "message"]])
        # A parameter that a sample's model lacks gets no row, but a failed sample keeps one.
        lacking = np.isnan(x).all(1)
        lacking[lacking.all(1), 0] = False
        return frame[~lacking.ravel()].reset_index(drop=True)

    def draws_frame(self, variables: Names = None) -> pd.DataFrame:
        """Return one row per sample, chain and draw.

        Args:
            variables: a variable's name, or several. The default is all.
        """
        names, x = self._columns(variables)
        levels = [self.samples, range(x.shape[1]), range(x.shape[2])]
        index = pd.MultiIndex.from_product(levels, names=["sample", "chain", "draw"])
        frame = pd.DataFrame(x.reshape(-1, len(names)), index, names)
        return frame.assign(diverging=self.statistics["diverging"].ravel()).reset_index()

    def to_datatree(self) -> "xarray.DataTree":
        """Return the draws in ArviZ's layout. Several samples lie along the dimension `dataset`."""
        from jaxcc.inference.sampling.storage import to_datatree

        return to_datatree(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which ArviZ and `jaxcc.load_posterior` read.

        Args:
            path: the file, such as "posterior.nc". A file of that name is replaced.
        """
        write_netcdf(self.to_datatree(), path)

    def plot(self, variables: Names = None, marks: Mapping[str, float] | None = None) -> "Figure":
        """Draw one sample's draws of each parameter, alone and in pairs.

        Args:
            variables: a variable's name, or several. The default is the first ten parameters.
            marks: values to show as triangles, such as a fit's `parameters()`.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.plotting.posteriors import plot_pairs

        names, x = self._columns(variables)
        x = x[self._only()].reshape(-1, len(names))
        shown = np.flatnonzero(np.ptp(x, axis=0) > 0)[: None if variables else 10]
        return plot_pairs({names[j]: x[:, j] for j in shown}, marks or {})

    def plot_traces(self, variables: Names = None) -> "Figure":
        """Draw one sample's chains, which should overlap and have no trend.

        Args:
            variables: a variable's name, or several. The default is the first twelve parameters.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.plotting.posteriors import plot_traces

        names, x = self._columns(variables)
        shown = range(len(names) if variables else min(len(names), 12))
        return plot_traces({names[j]: x[self._only(), ..., j] for j in shown})


def plot_posteriors(
    posteriors: Posterior | Mapping[str, Posterior], variable: str = "Z", level: float = 0.95
) -> "Figure":
    """Draw box plots of one parameter across models and samples.

    Args:
        posteriors: one posterior, or a dictionary of them by the model's name.
        variable: the parameter.
        level: the share of the draws that the whiskers span.

    Returns:
        The Matplotlib figure.
    """
    from jaxcc.plotting.posteriors import plot_boxes

    boxes: dict[str, dict[str, np.ndarray]] = {}
    for name, posterior in (
        {"": posteriors} if isinstance(posteriors, Posterior) else posteriors
    ).items():
        array = posterior.draws[posterior._names(variable)[0]]
        if array.ndim > 3:
            raise DataError(f"{variable} is an array: choose a variable that is one number.")
        for sample, draws in zip(posterior.samples, array, strict=True):
            boxes.setdefault(sample if name else "", {})[name or sample] = draws.ravel()
    return plot_boxes(boxes, variable, confidence_level(level))
