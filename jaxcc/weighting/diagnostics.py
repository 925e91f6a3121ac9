"""The tables of residuals, and of their correlations between bins."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.sets import POOLED
from jaxcc.data.zeros import Treated
from jaxcc.errors import DataError, confidence_level, unknown, whole_number
from jaxcc.inference import residuals
from jaxcc.runtime.keys import replicate_ids
from jaxcc.weighting.catalogue import FORMS
from jaxcc.weighting.error_model import ErrorModel, has_whole_counts

_MOMENT_REPLICATES = 2000
_LEAST_YEARS = 3


def _pearson(law: ErrorModel, seed: int) -> np.ndarray:
    """Return Pearson residuals under the fitted dispersion, never the input sample size alone."""
    data, name = law.data, law.likelihood
    mean, spread = data.expected, data.expected * (1 - data.expected)
    if name in ("multinomial", "dirichlet"):
        variance = spread / (law.dispersion + (name == "dirichlet"))[:, None]
    elif name.startswith("DM"):
        variance = spread * ((data.n + law.dispersion) / (data.n * (1 + law.dispersion)))[:, None]
    elif name == "robust-normal":
        size = np.minimum(data.n, FORMS[name].kernel.LARGEST_SIZE)[:, None]
        variance = (spread + 0.1 / data.mask.sum(1, keepdims=True)) / size
    elif name == "lognormal":
        inflation = np.exp(np.minimum(law.dispersion**2, 300))[:, None]
        mean, variance = mean * np.sqrt(inflation), mean**2 * inflation * (inflation - 1)
    elif name == "LN-multinomial":
        # Simulating only the proportions keeps the variance of a bin that is nearly always empty.
        model = type(law.model)("LN1", weight_years=False)
        inner = Treated(dataclasses.replace(data, observed=data.expected))
        mean, variance = _moments(ErrorModel(model, "LN1", inner, law.parameters), seed)
        variance += (mean * (1 - mean) - variance) / data.n[:, None]
    else:
        mean, variance = _moments(law, seed)
    return residuals.pearson(data.observed, mean, variance, data.mask)


def _moments(law: ErrorModel, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the mean and variance of a logistic-normal, which have no closed form."""
    first, second = np.zeros((2, *law.data.mask.shape))
    for block in law.draw(np.arange(_MOMENT_REPLICATES), seed):
        errors = block - law.data.expected
        first += errors.sum(0) / _MOMENT_REPLICATES
        second += (errors**2).sum(0) / _MOMENT_REPLICATES
    return law.data.expected + first, second - first**2


def residual_table(law: ErrorModel, seed: int) -> pd.DataFrame:
    """Return every residual of a likelihood, with a row for each year and bin."""
    data, name = law.data, law.likelihood
    found = {"pearson": _pearson(law, seed), "osa": np.full(data.mask.shape, np.nan)}
    inner, last = "", "The year's last bin is fixed by the others, so it has no one-step residual."
    if FORMS[name].correlation is not None:
        found |= residuals.logistic_normal(data.observed, data.expected, law.covariance, data.mask)
    elif name == "dirichlet":
        found["osa"] = residuals.dirichlet_steps(
            data.observed, data.expected, law.dispersion, data.mask
        )
    elif name == "multinomial" or name.startswith("DM"):
        rng = np.random.default_rng(replicate_ids(seed, data.name, np.zeros(1))[0])
        found["osa"] = residuals.count_steps(
            residuals.whole_counts(data.observed, data.n), data.expected,
            None if name == "multinomial" else law.dispersion, data.mask,
            rng.random(data.mask.shape),
        )  # fmt: skip
        inner = "" if has_whole_counts(data) else "Counts were rounded for the one-step residual."
    else:
        inner = last = f"{name} has no one-step residuals."
    table = data.to_frame()
    table.insert(1, "likelihood", name)
    low, high, mixed = _pooled_ranges(law)
    table.insert(5, "bin_from", low[data.mask])
    table.insert(6, "bin_to", high[data.mask])
    return table.assign(
        sex=table["sex"].mask(mixed[data.mask], POOLED),
        **{key: values[data.mask] for key, values in found.items()},
        seed=seed,
        note=np.where(residuals.before_last(data.mask), inner, last)[data.mask],
    )


def _pooled_ranges(law: ErrorModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first and last bin pooled in each cell, and whether it holds unsexed fish."""
    data, target = law.data, law.treated.target
    low, high = np.tile(data.bins, (2, len(data.years), 1))
    mixed = np.zeros(low.shape, bool)
    if target is not None:
        rows, columns = np.nonzero(target >= 0)
        cells = (rows, target[rows, columns])
        np.minimum.at(low, cells, data.bins[columns])
        np.maximum.at(high, cells, data.bins[columns])
        np.logical_or.at(mixed, cells, np.array(data.sexes)[columns] == POOLED)
    return low, high, mixed


def _pair_correlations(
    errors: Float[np.ndarray, "sets years bins"], mask: np.ndarray, pairs: tuple[np.ndarray, ...]
) -> Float[np.ndarray, "sets pairs"]:
    """Correlate pairs of bins over the years that have both. A constant bin gives 0."""
    weight, (i, j) = mask.astype(float), pairs
    years, across = (weight.T @ weight)[i, j], (errors * weight).transpose(0, 2, 1)
    sums, squares = across @ weight, across**2 @ weight
    product = (across @ across.transpose(0, 2, 1))[:, i, j] - sums[:, i, j] * sums[:, j, i] / years
    first, second = (
        np.maximum(squares[:, a, b] - sums[:, a, b] ** 2 / years, 0) for a, b in ((i, j), (j, i))
    )
    varies = (first > 1e-12 * squares[:, i, j]) & (second > 1e-12 * squares[:, j, i])
    scale = np.sqrt(first) * np.sqrt(second)
    return np.where(varies, product / np.where(varies, scale, 1), 0).clip(-1, 1)


def correlation_table(
    law: ErrorModel, by: str, replicates: int, seed: int, level: float
) -> pd.DataFrame:
    """Return actual and predicted correlations, for the pairs of bins that share three years."""
    if by not in ("lag", "pair"):
        raise unknown("grouping of correlations", by, ("lag", "pair"))
    count, tail = (
        whole_number("replicates", replicates, 2, 100_000),
        (1 - confidence_level(level)) / 2,
    )
    data = law.data
    if len(data.bins) > 500:
        raise DataError(
            f"{data.name} has over 500 bins, too many to correlate in pairs: pool them."
        )
    shared = data.mask.T.astype(int) @ data.mask
    i, j = pairs = np.nonzero(np.triu(shared >= _LEAST_YEARS, 1))
    sex, rank = np.array(data.sexes, object), np.unique(data.bins, return_inverse=True)[1]
    between = (sex[i] != sex[j]) & (sex[i] != POOLED) & (sex[j] != POOLED)
    lag = np.abs(rank[i] - rank[j])
    groups, member, sizes = np.unique(
        between * len(rank) + lag, return_inverse=True, return_counts=True
    )
    order = np.argsort(member, stable=True)

    def by_lag(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(values[:, order], np.cumsum(sizes) - sizes, 1) / sizes)

    actual = _pair_correlations((data.observed - data.expected)[None], data.mask, pairs)
    predicted, means = np.zeros(len(i)), []
    for block in law.draw(np.arange(count), seed):
        for part in np.array_split(block, -(-len(block) * shared.size // 2**20)):
            values = _pair_correlations(part - data.expected, data.mask, pairs)
            predicted += values.sum(0) / count
            means.append(by_lag(values))
    if by == "pair":
        columns = {
            "sex": sex[i], "bin": data.bins[i], "other_sex": sex[j], "other_bin": data.bins[j],
            "between_sexes": between, "lag": lag, "years": shared[i, j],
            "actual": actual[0], "predicted": predicted,
        }  # fmt: skip
    else:
        simulated = np.concatenate(means)
        lower, upper = np.quantile(simulated, [tail, 1 - tail], 0) if len(i) else np.zeros((2, 0))
        columns = {
            "between_sexes": groups >= len(rank), "lag": groups % len(rank), "pairs": sizes,
            "actual": by_lag(actual)[0], "predicted": simulated.mean(0),
            "lower": lower, "upper": upper,
        }  # fmt: skip
    return pd.DataFrame(
        {"dataset": data.name, "likelihood": law.likelihood, **columns, "seed": seed}
    )
