"""Draws from the posteriors of one or more data sets, with their diagnostics and files."""

import contextlib
import dataclasses
import functools
import itertools
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.data.labels import label
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.inference.results.fit import read_saved
from jaxcc.inference.results.result import Result
from jaxcc.io.contents import Blocks, Plot, Titled, View, number_text
from jaxcc.io.netcdf import parse_netcdf, write_netcdf
from jaxcc.messages import spelled

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Chains = Float[np.ndarray, "chains draws columns"]
Columns = Float[np.ndarray, " columns"]
MAX_RHAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.005
Names = str | Sequence[str] | None
FORMAT_VERSION = 1
_RECORDED = (
    "samples",
    "problems",
    "doubts",
    "dims",
    "options",
    "seed",
    "model",
    "notes",
    "version",
)


def _split(x: Chains) -> Chains:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: Chains) -> Chains:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    flat = x.reshape(-1, x.shape[-1])
    return np.asarray(ndtri((rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4))).reshape(
        x.shape
    )


def _variances(x: Chains) -> tuple[Columns, Columns]:
    """Return the mean variance within chains, and the estimate of the whole variance."""
    draws, within = x.shape[1], x.var(1, ddof=1).mean(0)
    return within, within * (draws - 1) / draws + x.mean(1).var(0, ddof=1)


def _r_hat(x: Chains) -> Columns:
    within, whole = _variances(x)
    return np.sqrt(whole / within)


def _ess(x: Chains) -> Columns:
    """Return Geyer's estimate. NumPyro's is NaN, in some versions, if one chain never moves."""
    from scipy import fft

    draws, size = x.shape[1], x.shape[0] * x.shape[1]
    padded = fft.next_fast_len(2 * draws, real=True)
    power = np.abs(fft.rfft(x - x.mean(1, keepdims=True), padded, 1)) ** 2
    covariances = fft.irfft(power.mean(0), padded, 0)[:draws] / draws
    within, whole = _variances(x)
    correlations = 1 - (within - covariances) / whole
    correlations[0] = 1
    pairs = correlations[: draws // 2 * 2].reshape(draws // 2, 2, -1).sum(1)
    time = 2 * (pairs[0] + np.minimum.accumulate(pairs[1:].clip(0)).sum(0)) - 1
    # Antithetic chains can push the estimate past any sensible size, or below zero.
    return np.asarray(size / np.maximum(np.where(whole > 0, time, 1), 1 / np.log10(size)))


def diagnose(x: Chains) -> dict[str, Columns]:
    """Return `r_hat`, `ess_bulk` and `ess_tail`. They are NaN for a column that never varies."""
    result = {name: np.full(x.shape[-1], np.nan) for name in ("r_hat", "ess_bulk", "ess_tail")}
    finite = np.isfinite(x).all((0, 1))
    varying = np.flatnonzero(finite & (x != x[:1, :1]).any((0, 1)))
    step = max(2_000_000 // (x.shape[0] * x.shape[1]), 1)
    for columns in (varying[i : i + step] for i in range(0, len(varying), step)):
        halves = _split(x[..., columns])
        low, middle, high = np.quantile(halves, [0.05, 0.5, 0.95], axis=(0, 1))
        scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - middle))
        with np.errstate(divide="ignore", invalid="ignore"):
            result["r_hat"][columns] = np.fmax(_r_hat(scores), _r_hat(folded))
            result["ess_bulk"][columns] = _ess(scores)
            tails = (_ess((halves <= edge).astype(float)) for edge in (low, high))
            result["ess_tail"][columns] = np.minimum(*tails)
    return result


def verdict(r_hat: tuple[str, float], ess: tuple[str, float], divergent: int, draws: int) -> str:
    """Say what is wrong, given the worst R-hat and ESS with their variables, or return ""."""
    faults, remedies = [], []
    if r_hat[1] > MAX_RHAT:
        faults.append(
            f"the chains disagree about {r_hat[0]} (R-hat {r_hat[1]:.3f}, above {MAX_RHAT})"
        )
    if ess[1] < MIN_ESS:
        faults.append(f"{ess[0]} has an effective sample size of {ess[1]:.0f}, below {MIN_ESS}")
    if faults:
        remedies.append("use more warmup and draws")
    if divergent > MAX_DIVERGENT_SHARE * draws:
        faults.append(f"{divergent:,} of {draws:,} steps diverged")
        remedies.append(f"raise {spelled('target_accept')}")
    if not faults:
        return ""
    return (
        f"The sampler has not converged, so do not rely on these results: {'; '.join(faults)}. "
        f"To mend it, {', '.join(remedies)}, or simplify the model or tighten its priors."
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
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

    def _view(self) -> View:
        rows = self.to_frame()
        summary = rows.drop(columns=["divergences", "status", "message"])
        checks = self.diagnostics().drop(columns="message")
        blocks: Blocks = [
            Titled("The posterior, with 95% limits", summary, ("r_hat",)),
            Titled("Each sample's worst diagnostics", checks, ("r_hat",)),
        ]
        return View(rows, lambda: blocks, self._plots())

    def _plots(self) -> list[Plot]:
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
        from jaxcc.plotting.estimates import plot_pairs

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
        from jaxcc.plotting.estimates import plot_traces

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
    from jaxcc.plotting.estimates import plot_boxes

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


def to_datatree(posterior: Posterior) -> "xarray.DataTree":
    """Lay out the groups `posterior` and `sample_stats`, with all else in one JSON attribute."""
    import xarray

    chains, draws = posterior.statistics["diverging"].shape[1:]
    record = {name: getattr(posterior, name) for name in _RECORDED}
    failed = [x for x in posterior.diagnostics()["status"] if x != "converged"]
    attrs = {
        "status": failed[0] if failed else "converged",
        "message": " ".join(posterior._complaints()),
        "jaxcc_format": FORMAT_VERSION,
        "jaxcc": json.dumps(record),
        "inference_library": "jaxcc",
    }

    def group(arrays: dict[str, np.ndarray]) -> "xarray.Dataset":
        variables: dict[str, Any] = {}
        for name, array in arrays.items():
            own = posterior.dims.get(name) or [f"{name}_dim_{i}" for i in range(array.ndim - 3)]
            variables[name] = (("chain", "draw", "dataset", *own), np.moveaxis(array, 0, 2))
        used = {axis for axes, _ in variables.values() for axis in axes}
        coords = {
            "chain": np.arange(chains),
            "draw": np.arange(draws),
            "dataset": list(posterior.samples),
        }
        coords |= {name: values for name, values in posterior.coords.items() if name in used}
        data = xarray.Dataset(variables, coords, attrs)
        return data.squeeze("dataset", drop=True) if len(posterior) == 1 else data

    groups = {"posterior": group(posterior.draws), "sample_stats": group(posterior.statistics)}
    return xarray.DataTree.from_dict(groups)


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame the file for what goes wrong in taking it apart, which may be any exception."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise DataError(
            f"{path} is damaged, or is not a posterior or fit that jaxcc saved ({error}). Check "
            "the path, or fit again."
        ) from error


def load_tree(path: str | os.PathLike[str]) -> "xarray.DataTree":
    """Read a netCDF file that jaxcc wrote, whole, into memory."""
    content = read_saved(path)
    with reading(path):
        tree = parse_netcdf(content)
        version = int((tree if "archive" in tree else tree["posterior"]).attrs["jaxcc_format"])
    if version > FORMAT_VERSION:
        raise DataError(f"{path} has format {version}, from a newer jaxcc: upgrade to read it.")
    return tree


def from_datatree(tree: "xarray.DataTree") -> Posterior:
    """Invert `to_datatree`."""
    record = json.loads(tree["posterior"].attrs["jaxcc"])
    several = len(record["samples"]) > 1

    def arrays(group: str) -> dict[str, np.ndarray]:
        found = {str(name): item.to_numpy() for name, item in tree[group].data_vars.items()}
        return {name: np.moveaxis(a, 2, 0) if several else a[None] for name, a in found.items()}

    coords = tree["posterior"].coords
    return Posterior(
        **record
        | {name: tuple(record[name]) for name in ("samples", "problems", "doubts", "notes")}
        | {"dims": {name: tuple(axes) for name, axes in record["dims"].items()}},
        draws=arrays("posterior"),
        statistics=arrays("sample_stats"),
        coords={
            str(n): coords[n].to_numpy() for n in coords if n not in ("chain", "draw", "dataset")
        },
    )


def load_posterior(path: str | os.PathLike[str]) -> Posterior:
    """Read a posterior that `Posterior.save` wrote.

    Args:
        path: the netCDF file.

    Returns:
        The `Posterior`, with its draws and diagnostics. Nothing is sampled again.
    """
    if "posterior" not in (tree := load_tree(path)):
        raise DataError(f"{path} holds estimates, not a posterior: use jaxcc.load_fit.")
    with reading(path):
        return from_datatree(tree)
