"""Bayesian catch curves for several years: separate, pooled and random effects."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import interpolate, optimize, special

from jaxcc._version import __version__
from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError, confidence_level, listing, warn
from jaxcc.inference.results.assumptions import add_remark, warn_of_contradictions
from jaxcc.inference.results.fit import Fit, printed
from jaxcc.io.contents import Blocks, Plot, Titled, View, rounded
from jaxcc.messages import spelled, worded
from jaxcc.runtime.settings import using
from jaxcc.runtime.sizes import bucket
from jaxcc.runtime.tiling import map_rows, take
from jaxcc.status import Status, labels
from jaxcc.survival import random_effects as kernels
from jaxcc.survival.curve import Moments
from jaxcc.survival.estimates import ESTIMATES
from jaxcc.survival.limbs import (
    CONTRADICTED,
    NOT_COUNTS,
    SKEWED,
    TRUNCATED,
    UNEQUAL_YEARS,
    UNRELIABLE,
    Limbs,
    check_limbs,
    check_pair,
    contradictions,
    cut_limbs,
    saved_limbs,
    years_differ,
)
from jaxcc.survival.random_effects import PAPER, Priors, Quadrature, YearsFit, YearsFits, fit_years

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.inference.sampling.posterior import Posterior

Nodes = Float[np.ndarray, "rows columns"]
Pair = Float[np.ndarray, " 2"]
MODELS = ("separate", "pooled", "random-effects")
MAX_YEARS = 1000
MAX_TOTAL = 1e11  # beyond it, rounding in the log-gammas shows in the deviances
_INVALID = (
    f"N and T must lie from 0 to {MAX_TOTAL:g}, with fish in any year whose T is above 0, and the "
    "posterior must be proper. Random effects need two years, and a fish above the first age."
)
PROCESS = ("process_sd", "process_sd_se", "process_sd_lower", "process_sd_upper", "tau")
CRITERIA = ("dic", "pD", "focused_dic", "focused_pD")
_COLUMNS = ("model", "sample", "n", *ESTIMATES, *PROCESS, *CRITERIA, "status")


def refine(values: Nodes, log_weight: Nodes, times: int, axis: int) -> tuple[Nodes, Nodes]:
    """Fill in one axis of the nodes by splines. Returns the new values and their weights."""
    size = values.shape[axis]
    fine = np.linspace(0, size - 1, (size - 1) * times + 1)
    # Far out the log weight plunges, and a spline through it would ring.
    points, depth = (
        interpolate.make_interp_spline(np.arange(size), y, k=5, axis=axis)(fine)
        for y in (values, np.log1p(-log_weight / 50))
    )
    return points, special.softmax(-50 * np.expm1(depth))


def node_quantiles(values: Nodes, log_weight: Nodes, tails: Pair, axis: int) -> Pair:
    """Return quantiles of a smooth function of the nodes, which changes along `axis`."""
    points, weight = (array.ravel() for array in refine(values, log_weight, 200, axis))
    order = points.argsort()
    return np.asarray(np.interp(tails, weight[order].cumsum() - weight[order] / 2, points[order]))


def mixture_logit_quantile(
    tail: float,
    a: Float[np.ndarray, "years nodes"],
    b: Float[np.ndarray, "years nodes"],
    weight: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, " years"]:
    """Return the logit of a lower quantile of each year's mixture of Beta distributions."""

    def excess(x: float, year: int) -> float:
        u = np.sinh(x)
        near, far = (b[year], a[year]) if u > 0 else (a[year], b[year])
        if abs(u) < 500:
            area = special.betainc(near, far, special.expit(-abs(u)))
        else:  # the logistic would underflow, and the first term of the series is exact
            area = np.exp(-near * abs(u) - np.log(near) - special.betaln(near, far))
        return float((1 - area if u > 0 else area) @ weight - tail)

    # Cantelli's inequality brackets the quantile.
    centre = special.digamma(a) - special.digamma(b)
    mean = centre @ weight
    variance = special.polygamma(1, a) + special.polygamma(1, b) + (centre - mean[:, None]) ** 2
    sd = np.sqrt(variance @ weight)
    ends = np.arcsinh([mean - sd / np.sqrt(tail), mean + sd]).T
    return np.sinh([optimize.brentq(excess, *ends[j], args=(j,)) for j in range(len(a))])


def mixture_mortality_limits(
    a: Float[np.ndarray, "years nodes"],
    b: Float[np.ndarray, "years nodes"],
    weight: Float[np.ndarray, " nodes"],
    level: float,
) -> Float[np.ndarray, "2 years"]:
    """Return each year's limits of Z, where S is a mixture of Beta(a, b)."""
    tail = (1 - level) / 2
    low, high = (mixture_logit_quantile(tail, *shapes, weight) for shapes in ((b, a), (a, b)))
    return np.asarray(np.logaddexp(0, [low, -high]))


def check_priors(prior: Any, mean_prior: Any, tau_prior: Any) -> Priors:
    """Return the priors, or say which is out of range."""
    alpha, beta = check_pair("prior", prior, (0, -1), 1e9)
    up, down = check_pair("mean_prior", mean_prior, (1e-9, 1e-9), 1e9)
    shape, rate = check_pair("tau_prior", tau_prior, (1e-9, 1e-9), 1e9)
    if not 1e-6 <= shape / rate <= 1e9:
        raise DataError(
            f"{spelled('tau_prior')} is a shape and a rate, and its mean, {shape / rate:g}, must "
            "lie from 1e-6 to 1e9. Change the rate."
        )
    return Priors((alpha, beta), (up, down), (shape, rate))


def pad_years(values: Float[np.ndarray, "sets years"]) -> Float[np.ndarray, "sets slots"]:
    """Add empty years, so that a new year seldom needs a new program."""
    years = values.shape[1]
    if years > MAX_YEARS:
        raise DataError(f"{years:,} years exceed the limit of {MAX_YEARS:,}: select fewer.")
    return np.pad(values, ((0, 0), (0, bucket(years) - years)))


def model_columns(fit: YearsFit) -> dict[str, Any]:
    """Name the values that belong to a whole model, as tables do."""
    return {
        **dict(zip(("S", "S_se", "Z", "Z_se"), fit.overall, strict=True)),
        "process_sd": fit.process_sd,
        "process_sd_se": fit.process_sd_sd,
        **{name: getattr(fit, name) for name in ("tau", "dic", "pD", "focused_dic", "focused_pD")},
        "status": labels(np.asarray(fit.status))[()],
    }


def _fit_set(priors: Priors, row: tuple[Any, Any]) -> YearsFits:
    return fit_years(*row, priors)


def multiyear_batch(
    N: ArrayLike,
    T: ArrayLike,
    *,
    prior: Sequence[float] = PAPER.survival,
    mean_prior: Sequence[float] = PAPER.mean,
    tau_prior: Sequence[float] = PAPER.tau,
) -> pd.DataFrame:
    """Fit the three models of `multiyear` to many data sets, from their yearly sums.

    Args:
        N: the fish of known age, data sets by years. A year with N = T = 0 is skipped.
        T: the sum of their ages, recoded so that the first age is 0.
        prior: as in `multiyear`.
        mean_prior: as in `multiyear`.
        tau_prior: as in `multiyear`.

    Returns:
        A row for each `dataset` and `model`, as in `MultiyearFit.models` but with no limits. The
        yearly rates are in the columns `S1`, `S1_se`, `S2` and so on.
    """
    priors = check_priors(prior, mean_prior, tau_prior)
    try:
        sums = np.stack([np.atleast_2d(np.asarray(x, float)) for x in (N, T)])
    except (TypeError, ValueError):
        sums = np.zeros(0)
    if sums.ndim != 3 or not sums.size:
        raise DataError("Give N and T as arrays of numbers with one shape, data sets by years.")
    fish, ages = np.where(sums <= MAX_TOTAL, sums, np.nan)
    with using(precision="float64"):
        fits = map_rows(
            _fit_set,
            priors,
            (pad_years(fish), pad_years(ages)),
            width=1,
            tiles=256,
            label="Fitting",
        )
    advice = np.array([status.advice for status in Status], object)
    advice[[Status.CONVERGED, Status.INVALID_DATA]] = "", _INVALID
    frames = []
    for name, fit in zip(MODELS, fits, strict=True):
        yearly = {
            f"S{j + 1}{suffix}": np.where(fish[:, j] > 0, values[:, j], np.nan)
            for j in range(fish.shape[1])
            for suffix, values in (("", fit.yearly.S), ("_se", fit.yearly.S_sd))
        }
        words = advice[fit.status]
        words[(words == "") & (np.minimum(fit.pD, fit.focused_pD) < 0)] = SKEWED
        columns = {"model": name, **model_columns(fit), **yearly, "message": words}
        frames.append(pd.DataFrame(columns))
    frame = pd.concat(frames).sort_index(kind="stable").reset_index(names="dataset")
    if len(failed := frame[frame["status"] != "converged"]):
        warn(f"{len(failed)} of {len(frame)} fits failed: see their status and message.")
    return frame


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultiyearFit(Fit):
    """What `multiyear` returns: the posteriors of the three models.

    Attributes:
        options: the ages, priors and level used.
        limbs: the ages of each sample that were used.
        years: the labels of the samples that were used.
        N: their fish of known age.
        T: the sums of their recoded ages.
        version: the version of jaxcc that made the fit.
    """

    options: dict[str, Any]
    limbs: Limbs
    years: tuple[str, ...]
    N: Float[np.ndarray, " years"]
    T: Float[np.ndarray, " years"]
    _frame: pd.DataFrame
    version: str = __version__

    @property
    def data(self) -> Compositions:
        """The compositions that were given."""
        return self.limbs.data

    @property
    def notes(self) -> tuple[str, ...]:
        """How the first age was chosen, and what was left out, pooled or rescaled."""
        return self.limbs.notes

    def __repr__(self) -> str:
        shown = ["model", "S", "S_se", "Z", "Z_se", "process_sd", *CRITERIA, "status"]
        title = f"Survival from age {self.limbs.first_age[0]} in {listing(self.years, 6)}"
        frame = self._frame
        remarks = zip(frame["sample"].fillna(frame["model"]), frame["message"], strict=True)
        return printed(title, self.models()[shown], self.notes, remarks, digits=5)

    def _view(self) -> View:
        frame = self.to_frame()
        shown = ["model", "sample", "n", "S", "S_se", "Z", "Z_se", "Z_lower", "Z_upper", "status"]
        criteria = ["dic", "pD", "focused_dic", "focused_pD"]
        process = ["process_sd", "process_sd_lower", "process_sd_upper"]
        title = (
            f"Survival from age {frame['first_age'].iloc[0]}: posterior means and sds, with "
            f"{self.options['level'] * 100:g}% limits"
        )
        models = frame[frame["sample"].isna()][["model", *criteria, *process]]
        blocks: Blocks = [
            Titled(title, frame.assign(n=rounded(frame["n"])).fillna({"sample": "(all)"})[shown]),
            "",
            Titled("The models compared: a lower DIC is better", models, criteria, announced=False),
        ]
        caption = "Each year's survival S and total mortality Z under the three models."
        return View(frame, lambda: blocks, [Plot(caption, self.plot)])

    def _state(self) -> dict[str, Any]:
        names = ("options", "data", "notes", "years", "N", "T")
        return {**{name: getattr(self, name) for name in names}, "table": self._frame}

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        own = (state[name] for name in ("years", "N", "T", "table"))
        return cls(state["options"], saved_limbs(state, common=True), *own)

    def to_frame(self) -> pd.DataFrame:
        """Return each `model`'s overall row, whose `sample` is missing, and then its years.

        `S` and `Z` are posterior means, with the posterior sd in `_se` and limits in `_lower` and
        `_upper`. `n` is the number of fish. The pooled model has no yearly rows, and `models`
        describes the overall ones.
        """
        return self._frame.copy()

    def models(self) -> pd.DataFrame:
        """Return the overall row of each of the three models.

        - `S` and `Z` are the averages of the years for "separate", the one rate for "pooled", and
          the mean of the yearly rates' distribution for "random-effects".
        - `process_sd` is the sd of the yearly survival rates, and `tau` their precision.
        - `dic` is the deviance information criterion, for which lower is better, and `pD` is its
          effective number of parameters.
        - `focused_dic` and `focused_pD` integrate the yearly rates out, and so ask whether the
          years differ at all. With very few years `focused_pD` can be negative, and the `message`
          then says not to rely on it.
        """
        overall = self._frame[self._frame["sample"].isna()]
        return overall.drop(columns="sample").reset_index(drop=True)

    def sample(self, *, seed: int | None = None, **options: Any) -> "Posterior":
        """Sample the random-effects model by NUTS, to get draws or to check the quadrature.

        Args:
            seed: the random seed. The default draws a new one.
            **options: `chains`, `draws`, `warmup`, `sampler` and the rest of `SamplerOptions`.

        Returns:
            A `Posterior` of `S` and `Z` by year, `S_star`, `Z_star`, `tau` and `process_sd`.
        """
        from jaxcc.survival.hierarchy import sample_years

        priors = {name: self.options[name] for name in ("mean_prior", "tau_prior")}
        posterior = sample_years(self.N, self.T, self.years, priors, seed=seed, **options)
        return dataclasses.replace(posterior, model="random-effects survival", notes=self.notes)

    def plot(self) -> "Figure":
        """Draw each year's S and Z under the three models.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.survival.plots import plot_years

        return plot_years(self._frame, self.years, self.options["level"])


def _fit_row(priors: Priors, row: tuple[Any, Any]) -> tuple[Any, ...]:
    fit, grid, log_weight = kernels.random_effects_on_grid(*row, priors)
    return (kernels.separate(*row, priors), kernels.pooled(*row, priors), fit), grid, log_weight


def _limit_columns(lower: Any, upper: Any) -> dict[str, Any]:
    """Name the limits of Z, and those of S that follow."""
    return {
        "Z_lower": lower,
        "Z_upper": upper,
        "S_lower": np.exp(-upper),
        "S_upper": np.exp(-lower),
    }


def _average_limits(average: Moments, level: float) -> dict[str, Any]:
    """Return normal limits for the years' average S and Z. Neither is a transform of the other."""
    half = special.ndtri((1 + level) / 2) * np.array([-1, 1])
    S, Z = (average.S + half * average.S_sd).clip(0, 1), (average.Z + half * average.Z_sd).clip(0)
    return {"Z_lower": Z[0], "Z_upper": Z[1], "S_lower": S[0], "S_upper": S[1]}


def _conjugate_limits(N: np.ndarray, T: np.ndarray, priors: Priors, level: float) -> np.ndarray:
    a, b = T + priors.survival[0], N + priors.survival[1]
    return mixture_mortality_limits(a[:, None], b[:, None], np.ones(1), level)


def _random_limits(
    N: np.ndarray, T: np.ndarray, grid: Quadrature, log_weight: np.ndarray, level: float
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the limits on the overall row, and those of each year's Z."""
    tails = np.array([1 - level, 1 + level]) / 2
    u, tau = np.asarray(grid.logit_mean), np.exp(grid.log_tau)[:, None]
    log_sd = -(np.logaddexp(0, u) + np.logaddexp(0, -u) + np.log1p(tau)) / 2
    low, high = np.exp(node_quantiles(log_sd, log_weight, tails, axis=0))
    overall = _limit_columns(*np.logaddexp(0, node_quantiles(-u, log_weight, tails, axis=1)))
    # Where tau outweighs the data, a node's Beta is narrower than the gap to the next: add nodes.
    gaps = np.gradient(u, axis=1) * np.sqrt(tau * special.expit(u) * special.expit(-u))
    u, weight = refine(u, log_weight, min(int(gaps[log_weight > -7].max()) + 1, 50), axis=1)
    held = weight > 1e-10 * weight.max()
    a, b = ((tau * special.expit(side))[held] for side in (u, -u))
    weight = weight[held] / weight[held].sum()
    return (
        {**overall, "process_sd_lower": low, "process_sd_upper": high},
        mixture_mortality_limits(T[:, None] + a, N[:, None] + b, weight, level),
    )


def _yearly_sums(limbs: Limbs, priors: Priors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return every sample's N and T, and why it cannot be used or ""."""
    counts, problems = limbs.counts, limbs.problems.copy()
    N = np.where(np.arange(counts.shape[1]) < (limbs.lengths - limbs.curves.plus_group)[:, None],
                 counts, 0).sum(1)  # fmt: skip
    T = (counts * np.arange(counts.shape[1])).sum(1)
    for rows, cause in (
        (~limbs.counted, worded(NOT_COUNTS, method="multiyear")),
        (
            N == 0,
            f"every fish from the first age on is in the plus group. Lower {spelled('first_age')}.",
        ),
        (
            N + T > MAX_TOTAL,
            f"there are too many fish to compute with. Give {spelled('sample_size')}.",
        ),
        (
            np.minimum(T + priors.survival[0], N + priors.survival[1]) <= 0,
            "too few fish or ages for this improper prior. Raise both numbers in prior above 0.",
        ),
    ):
        for i in np.flatnonzero(rows & (problems == "")).tolist():
            problems[i] = f"{limbs.data.place(i)}: {cause}"
    used, faults = problems == "", problems[problems != ""]
    if used.sum() < 2:
        cause = faults[0] if len(faults) else "Add years, or estimate survival from the one."
        raise DataError(f"multiyear needs at least two usable samples, not {used.sum()}. {cause}")
    if not T[used].any():
        raise DataError(
            f"Every fish is in one age, the first, in every year: lower {spelled('first_age')}."
        )
    if len(faults):
        warn(f"{len(faults)} of {len(used)} samples were left out of every model. {faults[0]}")
    return N, T, problems


def multiyear(
    data: Any,
    *,
    first_age: int | str = "peak-plus-one",
    last_age: int | None = None,
    plus_age: int | None = None,
    level: float = 0.95,
    prior: Sequence[float] = PAPER.survival,
    mean_prior: Sequence[float] = PAPER.mean,
    tau_prior: Sequence[float] = PAPER.tau,
) -> MultiyearFit:
    """Estimate survival from several years' ages: separately, pooled, and as random effects.

    In the random-effects model, each year's survival comes from a Beta distribution with mean
    `S_star` and precision `tau`. The posteriors are found by quadrature, so there is no seed or
    convergence to check. A year that cannot be used is left out of all three models, with a
    warning.

    Args:
        data: `Compositions` with a sample for each year, or a table or array that makes them.
        first_age: the first fully selected age, or the rule "peak" or "peak-plus-one", which is
            applied to the years' sum.
        last_age: leave out older fish, which biases Z upwards.
        plus_age: in place of `last_age`, pool this age and older into a censored class.
        level: the level of the equal-tailed limits.
        prior: the Beta prior on S in the separate and pooled models. The default is Jeffreys's.
        mean_prior: the Beta prior on `S_star`.
        tau_prior: the shape and rate of the Gamma prior on `tau`. The default holds `tau` to some
            thousands, so lower the rate to allow less variation between years.

    Returns:
        The three models' posteriors. `models()` compares them, and `to_frame()` adds the years.

    References:
        Griffith, E. H., Ghosh, S. K., Pollock, K. H. and Seider, M. J. Bayesian catch curve
        analysis. Institute of Statistics Mimeo Series 2615.

    Examples:
        The example data have strong year classes, so this warns that they contradict the model.

        >>> fit = jaxcc.multiyear(jaxcc.example_data(), first_age=12)
        >>> fit.models()[["model", "S", "Z"]].round(2)
                    model     S     Z
        0        separate  0.85  0.17
        1          pooled  0.85  0.17
        2  random-effects  0.85  0.17
    """
    level, priors = confidence_level(level), check_priors(prior, mean_prior, tau_prior)
    limbs = cut_limbs(data, first_age, last_age, plus_age, common=True)
    N, T, problems = _yearly_sums(limbs, priors)
    used, samples = problems == "", np.array(limbs.data.samples, object)
    N, T, n, doubts = N[used], T[used], limbs.counts.sum(1)[used], limbs.doubts()[used]
    with using(precision="float64"):
        rows = (pad_years(N[None]), pad_years(T[None]))
        fits, grid, log_weight = take(map_rows(_fit_row, priors, rows, width=1, tiles=1), 0)
    if fits[2].status != Status.CONVERGED:
        raise DataError("The quadrature found no posterior mass: use less extreme priors.")

    whole = _conjugate_limits(N.sum()[None], T.sum()[None], priors, level)[:, 0]
    limits = (
        (_average_limits(fits[0].overall, level), _conjugate_limits(N, T, priors, level)),
        (_limit_columns(*whole), None),
        _random_limits(N, T, grid, log_weight, level),
    )
    cut = limbs.truncated[used]
    remark = worded(TRUNCATED) if cut.any() else ""
    remarks = contradictions(take(check_limbs(limbs), used), doubts, "bayes")
    contradicting = samples[used][remarks != doubts]
    add_remark(remarks, cut, remark)
    parts = []
    for model, fit, (overall, yearly) in zip(MODELS, fits, limits, strict=True):
        values = {**model_columns(fit), **overall, "n": n.sum(), "message": remark}
        if (doubts != "").all():
            values.update(status=UNRELIABLE, message=f"{doubts[0]} {remark}".strip())
        cautions = (
            values["message"],
            CONTRADICTED.format(listing(contradicting, 6)) * bool(len(contradicting)),
            UNEQUAL_YEARS * (model == "pooled" and years_differ(N, T)),
            SKEWED * bool(min(fit.pD, fit.focused_pD) < 0),
        )
        values["message"] = " ".join(filter(None, cautions))
        parts.append(pd.DataFrame([{"model": model, **values}]))
        if yearly is not None:
            moments = zip(("S", "S_se", "Z", "Z_se"), take(fit.yearly, slice(len(N))), strict=True)
            status = np.where(doubts == "", "converged", UNRELIABLE)
            columns = {**dict(moments), **_limit_columns(*yearly), "n": n, "status": status}
            part = pd.DataFrame({**columns, "message": remarks}, np.flatnonzero(used))
            part = part.reindex(range(len(used))).assign(model=model, sample=samples)
            part.loc[~used, "status"], part.loc[~used, "message"] = "invalid_data", problems[~used]
            parts.append(part)
    frame = pd.concat(parts, ignore_index=True).assign(first_age=limbs.first_age[0])
    frame = frame.astype(dict.fromkeys((*ESTIMATES, *PROCESS[:2], "tau", *CRITERIA), float))
    if remark:
        warn(remark)
    if (doubts != "").any():
        warn(f"{listing(samples[used][doubts != ''])}: {doubts[doubts != ''][0]}")
    warn_of_contradictions(samples[used], remarks)
    options = {
        "first_age": first_age,
        "last_age": last_age,
        "plus_age": plus_age,
        "level": level,
        **dict(zip(("prior", "mean_prior", "tau_prior"), priors, strict=True)),
    }
    frame = frame[[*_COLUMNS, "first_age", "message"]]
    return MultiyearFit(options, limbs, tuple(samples[used]), N, T, frame)
