"""The models of several years, for many data sets at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcc.errors import DataError, warn
from jaxcc.inference.status import Status, labels
from jaxcc.runtime.settings import using
from jaxcc.runtime.tiling import bucket, map_rows
from jaxcc.survival.messages import SKEWED, check_pair
from jaxcc.survival.quadrature import PAPER, Priors
from jaxcc.survival.random_effects import YearsFit, YearsFits, fit_years

MODELS = ("separate", "pooled", "random-effects")
MAX_YEARS = 1000
MAX_TOTAL = 1e11  # beyond it, rounding in the log-gammas shows in the deviances
_INVALID = (
    f"N and T must lie from 0 to {MAX_TOTAL:g}, with fish in any year whose T is above 0, and the "
    "posterior must be proper. Random effects need two years, and a fish above the first age."
)


def check_priors(prior: Any, mean_prior: Any, tau_prior: Any) -> Priors:
    """Return the priors, or say which is out of range."""
    alpha, beta = check_pair("prior", prior, (0, -1), 1e9)
    up, down = check_pair("mean_prior", mean_prior, (1e-9, 1e-9), 1e9)
    shape, rate = check_pair("tau_prior", tau_prior, (1e-9, 1e-9), 1e9)
    if not 1e-6 <= shape / rate <= 1e9:
        raise DataError(
            f"tau_prior is a shape and a rate, and its mean, {shape / rate:g}, must lie from 1e-6 "
            "to 1e9. Change the rate."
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


def _fit_row(priors: Priors, row: tuple[Any, Any]) -> YearsFits:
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
            _fit_row,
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
