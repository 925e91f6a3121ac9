"""The tables of residuals, and of their correlations between bins."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import label
from jaxcc.data.sets import POOLED, CompositionSet
from jaxcc.data.zeros import Treated
from jaxcc.errors import DataError, confidence_level, unknown, warn, whole_number
from jaxcc.inference.results.bootstrap import percentile_limits
from jaxcc.messages import spelled
from jaxcc.runtime.keys import replicate_ids
from jaxcc.weighting import residuals
from jaxcc.weighting.distribution import SetDistribution, has_whole_counts
from jaxcc.weighting.options import COUNTS, FORMS
from jaxcc.weighting.residuals import draws, robust_variance

REPLICATES, _MOMENT_REPLICATES = 1000, 2000
_LEAST_YEARS = 3
_MOST_ROUNDED = 0.25
_PUSHED = (
    "The omitted bin had no fish, and this year's one-step and last-bin residuals are ratios to "
    "it, so they are pushed upwards."
)


def _pearson(distribution: SetDistribution, seed: int) -> np.ndarray:
    """Return Pearson residuals under the fitted dispersion, never the input sample size alone."""
    data, name = distribution.data, distribution.likelihood
    mean, spread = data.expected, data.expected * (1 - data.expected)
    if name in ("multinomial", "dirichlet"):
        variance = spread / (distribution.dispersion + (name == "dirichlet"))[:, None]
    elif name.startswith("DM"):
        variance = (
            spread
            * ((data.n + distribution.dispersion) / (data.n * (1 + distribution.dispersion)))[
                :, None
            ]
        )
    elif name == "robust-normal":
        variance = robust_variance(distribution)
    elif name == "lognormal":
        inflation = np.exp(np.minimum(distribution.dispersion**2, 300))[:, None]
        mean, variance = mean * np.sqrt(inflation), mean**2 * inflation * (inflation - 1)
    elif name == "LN-multinomial":
        # Simulating only the proportions keeps the variance of a bin that is nearly always empty.
        model = type(distribution.model)("LN1", weight_years=False)
        inner = Treated(dataclasses.replace(data, observed=data.expected))
        mean, variance = _moments(
            SetDistribution(model, "LN1", inner, distribution.parameters), seed
        )
        variance += (mean * (1 - mean) - variance) / data.n[:, None]
    else:
        mean, variance = _moments(distribution, seed)
    return residuals.pearson(data.observed, mean, variance, data.mask)


def _moments(distribution: SetDistribution, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the mean and variance of a logistic-normal, which have no closed form."""
    first, second = np.zeros((2, *distribution.data.mask.shape))
    for block in draws(distribution, _MOMENT_REPLICATES, seed):
        errors = block - distribution.data.expected
        first += errors.sum(0) / _MOMENT_REPLICATES
        second += (errors**2).sum(0) / _MOMENT_REPLICATES
    return distribution.data.expected + first, second - first**2


def omitted_bins(data: CompositionSet, choice: str | float) -> Int[np.ndarray, " years"]:
    """Return each year's omitted bin: the one chosen, or the nearest if the year lacks it."""
    index = np.arange(len(data.bins))
    if choice == "largest":
        return np.asarray(data.expected.argmax(1))
    # A bare age or length means that of the last sex.
    named = {"first": 0, "last": index[-1]} | {label(b): i for i, b in enumerate(data.bins)}
    named |= {
        f"{s} {label(b)}": i for i, s, b in zip(index, data.sexes, data.bins, strict=True) if s
    }
    if (wanted := named.get(label(choice))) is None:
        raise unknown(f"bin of {data.name} to omit", label(choice), ["largest", *named])
    other_sex = (data.sex_index != data.sex_index[wanted]) * len(index)
    return np.asarray(np.where(data.mask, np.abs(index - wanted) + other_sex, np.inf).argmin(1))


def _steps(
    distribution: SetDistribution, seed: int, omitted: Int[np.ndarray, " years"]
) -> dict[str, np.ndarray]:
    """Return the residuals that depend on the order of the bins, with the omitted one put last."""
    data, name = distribution.data, distribution.likelihood
    index, years = np.arange(len(data.bins)), np.arange(len(data.years))[:, None]
    order = np.argsort(
        data.mask & (index == omitted[:, None]) & residuals.before_last(data.mask), 1, stable=True
    )
    y, p, mask = (part[years, order] for part in (data.observed, data.expected, data.mask))
    if FORMS[name].correlation is not None:
        covariance = distribution.covariance[years[..., None], order[..., None], order[:, None]]
        found = residuals.logistic_normal(y, p, covariance, mask)
    elif name == "dirichlet":
        found = {"osa": residuals.dirichlet_steps(y, p, distribution.dispersion, mask)}
    elif name == "multinomial" or name.startswith("DM"):
        rng = np.random.default_rng(replicate_ids(seed, data.name, np.zeros(1))[0])
        counts = residuals.whole_counts(data.observed, data.n)[years, order]
        concentration = None if name == "multinomial" else distribution.dispersion
        found = {
            "osa": residuals.count_steps(counts, p, concentration, mask, rng.random(mask.shape))
        }
    else:
        return {}
    return {key: values[years, np.argsort(order, 1)] for key, values in found.items()}


def pushed_years(
    distribution: SetDistribution, omit_bin: str | float
) -> Bool[np.ndarray, " years"]:
    """Tell in which years a logistic-normal's residuals are ratios to a bin with no fish."""
    omitted = omitted_bins(distribution.data, omit_bin)
    empty = distribution.treated.empty[np.arange(len(omitted)), omitted]
    return np.asarray(empty & (FORMS[distribution.likelihood].correlation is not None))


def mostly_rounding(distribution: SetDistribution) -> bool:
    """Tell whether rounding to whole fish moves much of a typical sample into other bins."""
    if FORMS[distribution.likelihood].scale != COUNTS:
        return False
    counts = residuals.whole_counts(distribution.data.observed, distribution.data.n)
    moved = np.abs(counts / counts.sum(1, keepdims=True) - distribution.data.observed).sum(1) / 2
    return bool(np.median(moved) > _MOST_ROUNDED)


def residual_table(
    distribution: SetDistribution, seed: int, omit_bin: str | float = "last"
) -> pd.DataFrame:
    """Return every residual of a likelihood, with a row for each year and bin."""
    data, name = distribution.data, distribution.likelihood
    omitted, pushed = omitted_bins(data, omit_bin), pushed_years(distribution, omit_bin)
    steps = _steps(distribution, seed, omitted)
    found = {
        "pearson": _pearson(distribution, seed),
        "osa": np.full(data.mask.shape, np.nan),
        **steps,
    }
    note = np.full(data.mask.shape, "" if steps else f"{name} has no one-step residuals.", object)
    if steps:
        if FORMS[name].scale == COUNTS and not has_whole_counts(data):
            note[:] = "Counts were rounded for the one-step residual."
        note[pushed] = _PUSHED
        which = "last" if omit_bin == "last" else "omitted"
        note[np.arange(len(note)), omitted] = (
            f"The year's {which} bin is fixed by the others, so it has no one-step residual."
        )
    if steps and mostly_rounding(distribution):
        warn(
            "Some sample sizes are so small that rounding to whole fish moves over a quarter of a "
            "typical sample, and the one-step residuals show that rounding. Rely on the Pearson "
            "residuals there, or diagnose the Dirichlet."
        )
    if pushed.any():
        warn(
            "In some years the omitted bin had no fish, which pushes a logistic-normal's one-step "
            "residuals upwards (see the column note). Choose another with "
            f"{spelled('omit_bin')}, such as 'largest'."
        )
    table = data.to_frame()
    table.insert(1, "likelihood", name)
    low, high, mixed = _pooled_ranges(distribution)
    table.insert(5, "bin_from", low[data.mask])
    table.insert(6, "bin_to", high[data.mask])
    return table.assign(
        sex=table["sex"].mask(mixed[data.mask], POOLED),
        **{key: values[data.mask] for key, values in found.items()},
        seed=seed,
        note=note[data.mask],
    )


def _pooled_ranges(distribution: SetDistribution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first and last bin pooled in each cell, and whether it holds unsexed fish."""
    data, target = distribution.data, distribution.treated.target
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
    distribution: SetDistribution, by: str, replicates: int, seed: int, level: float
) -> pd.DataFrame:
    """Return actual and predicted correlations, for the pairs of bins that share three years."""
    if by not in ("lag", "pair"):
        raise unknown("grouping of correlations", by, ("lag", "pair"))
    count, level = whole_number("replicates", replicates, 2, 100_000), confidence_level(level)
    data = distribution.data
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
    for block in draws(distribution, count, seed):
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
        lower, upper = percentile_limits(simulated, level) if len(i) else np.zeros((2, 0))
        columns = {
            "between_sexes": groups >= len(rank), "lag": groups % len(rank), "pairs": sizes,
            "actual": by_lag(actual)[0], "predicted": simulated.mean(0),
            "lower": lower, "upper": upper,
        }  # fmt: skip
    return pd.DataFrame(
        {"dataset": data.name, "likelihood": distribution.likelihood, **columns, "seed": seed}
    )
