"""Effective sample sizes: Francis's TA1.8, Pennington's, and McAllister and Ianelli's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcc.data.sets import AGE_AT_LENGTH, CompositionSet, with_fleet_names
from jaxcc.data.zeros import SEX_RATIO
from jaxcc.errors import DataError, confidence_level, unknown, whole_number
from jaxcc.inference.results.bootstrap import percentile_limits
from jaxcc.runtime.keys import replicate_ids, resolve_seed
from jaxcc.weighting.inputs import Data, as_sets

SEASONS = ("combined", "apart")
Means = dict[str, np.ndarray]
_COLUMNS = [
    "dataset", "years", "mean_n", "francis_multiplier", "francis_lower", "francis_upper",
    "pennington_n", "pennington_lower", "pennington_upper", "mcallister_ianelli_n",
    "mcallister_ianelli_arithmetic_n", "mcallister_ianelli_multiplier", "ratio", "samples",
    "assessment_likelihood", "mean_adjusted_n", "francis_seasons_combined", "francis_fleet",
    "level", "seed", "status", "message",
]  # fmt: skip


def check_seasons(seasons: str) -> str:
    """Return the treatment of seasons, or say why it is not one."""
    if seasons not in SEASONS:
        raise unknown("treatment of seasons", seasons, SEASONS)
    return seasons


def _moments(data: CompositionSet) -> Float[np.ndarray, "5 samples"]:
    """Return each sample's observed mean, expected mean and variance, n, and number of bins."""
    mean = data.expected @ data.bins
    variance = (data.expected * (data.bins - mean[:, None]) ** 2).sum(1)
    return np.array([data.observed @ data.bins, mean, variance, data.effective_n, data.mask.sum(1)])


def _groups(keys: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Number equal keys in order of appearance, and give the first position of each."""
    numbers: dict[Any, int] = {}
    group = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    return group, np.unique(group, return_index=True)[1]


def mean_points(sets: Sequence[CompositionSet], joining: str) -> Means:
    """Return the points whose residuals give the multiplier, for sets of one kind.

    Args:
        sets: the data sets of one fleet, or any one set.
        joining: "combined" makes one point of a year's samples with the same sexes and method, as
            r4ss does, and "apart" one of a season's. "samples" leaves each sample a point. Ages at
            length have one point for all their lengths and sexes (Punt 2017, version A).

    Returns:
        For each point: `observed` and `expected` means, the `se` of the first, and the `set` and
        `row` of its first sample.
    """
    observed, mean, variance, n, bins = np.concatenate([_moments(item) for item in sets], 1)
    owner = np.repeat(np.arange(len(sets)), [len(item.years) for item in sets])
    row = np.concatenate([np.arange(len(item.years)) for item in sets])
    conditional, first = sets[0].kind == AGE_AT_LENGTH, np.arange(len(n))
    if joining != "samples" or conditional:
        keys = [
            (s.year, "" if joining == "combined" else s.season, *_panel(item), s.length)
            for item in sets
            for s in item.samples
        ]
        group, first = _groups(keys) if joining != "samples" else (first, first)
        # r4ss averages the proportions with equal weights, and n over the rows of the file.
        count, within = np.bincount(group), mean
        observed, mean = (np.bincount(group, part) / count for part in (observed, mean))
        variance = np.bincount(group, variance + (within - mean[group]) ** 2) / count
        n = np.bincount(group, n * bins) / np.bincount(group, bins)
    variance = variance / n
    if conditional:
        year, heads = _groups([keys[i][:2] for i in first])
        share, first = n / np.bincount(year, n)[year], first[heads]
        observed, mean = (np.bincount(year, share * part) for part in (observed, mean))
        variance = np.bincount(year, share**2 * variance)
    return {
        "observed": observed, "expected": mean, "se": np.sqrt(variance),
        "set": owner[first], "row": row[first],
    }  # fmt: skip


def _panel(data: CompositionSet) -> tuple[str, ...]:
    """Return what keeps a set's samples apart from those of its fleet's other sets."""
    if data.origin is None:
        return (data.name,)
    return () if data.kind == AGE_AT_LENGTH else (data.origin.sexes, data.origin.method)


def _scores(points: Means) -> Float[np.ndarray, " points"] | None:
    if (points["se"] <= 0).any():
        return None
    scores = (points["observed"] - points["expected"]) / points["se"]
    return None if len(scores) < 2 or np.ptp(scores) < 1e-9 else scores


def multiplier(points: Means) -> float:
    """Return one over the variance of the standardised residuals, or NaN if they have none."""
    return np.nan if (scores := _scores(points)) is None else float(1 / scores.var(ddof=1))


def estimate(
    sets: Sequence[CompositionSet], joining: str, replicates: int, seed: int, level: float
) -> dict[str, Any]:
    """Return the multiplier, an interval that resamples the points, and any message."""
    points = mean_points(sets, joining)
    found = dict.fromkeys(("francis_multiplier", "francis_lower", "francis_upper"), np.nan)
    found |= {"points": len(points["se"])}
    if (flat := points["se"] <= 0).any():
        year = sets[points["set"][flat][0]].years[points["row"][flat][0]]
        message = f"Year {year} expects all fish in one bin, so its mean has no variance."
        return {**found, "message": message}
    if (scores := _scores(points)) is None:
        message = "Francis's method needs at least two years whose residuals differ."
        return {**found, "message": message}
    found["francis_multiplier"] = value = multiplier(points)
    rng = np.random.default_rng(replicate_ids(seed, sets[0].name, np.zeros(1))[0])
    blocks = np.diff(np.r_[0 : replicates : max(2**22 // len(scores), 1), replicates])
    variances = np.concatenate(
        [rng.choice(scores, (k, len(scores))).var(1, ddof=1) for k in blocks]
    )
    limits = percentile_limits(variances, level)[::-1]
    for end, limit in zip(("lower", "upper"), limits, strict=True):
        found[f"francis_{end}"] = 1 / limit if limit * value > 1e-12 else np.inf
    endless = "There are too few years for the interval to have an upper limit."
    return {**found, "message": endless if np.isinf(found["francis_upper"]) else ""}


def fleet_of(data: CompositionSet) -> int | str:
    """Return a set's fleet: its number, or else the set's name without its sexes."""
    if data.origin:
        return data.origin.fleet
    name = data.name
    for sexes in ("joint", "unsexed", data.sexes[0]):
        name = name.removesuffix(f" {sexes}")
    name = name.removeprefix("fleet ")
    return int(name) if name.isascii() and name.isdigit() else name


def by_fleet(sets: Sequence[CompositionSet]) -> dict[tuple[int | str, str], list[CompositionSet]]:
    """Group data sets by fleet and kind. Sex ratios have no mean, and are left out."""
    groups: dict[tuple[int | str, str], list[CompositionSet]] = {}
    for item in sets:
        if item.kind != SEX_RATIO:
            groups.setdefault((fleet_of(item), item.kind), []).append(item)
    return groups


def means_table(sets: Sequence[CompositionSet], seasons: str, level: float) -> pd.DataFrame:
    """Return the points of one fleet and kind, with their intervals now and after tuning."""
    points, z = mean_points(sets, seasons), special.ndtri((1 + level) / 2)
    samples = [item.samples for item in sets]
    heads = [samples[i][j] for i, j in zip(points["set"], points["row"], strict=True)]
    half, tuned = z * points["se"], z * points["se"] / np.sqrt(multiplier(points))
    return pd.DataFrame({
        "fleet": fleet_of(sets[0]),
        "kind": sets[0].kind,
        "series": [" ".join(_panel(sets[i])).strip() for i in points["set"]],
        "year": [head.year for head in heads],
        "season": [head.season if seasons == "apart" else "" for head in heads],
        **{key: points[key] for key in ("observed", "expected", "se")},
        "lower": points["observed"] - half,
        "upper": points["observed"] + half,
        "tuned_lower": points["observed"] - tuned,
        "tuned_upper": points["observed"] + tuned,
    })  # fmt: skip


def mcallister_ianelli(sets: Sequence[CompositionSet]) -> dict[str, float]:
    """Return the means over samples of sum E(1 - E) / sum (O - E)**2, and of the sample sizes."""
    spread = np.concatenate([(s.expected * (1 - s.expected)).sum(1) for s in sets])
    squares = np.concatenate([((s.observed - s.expected) ** 2).sum(1) for s in sets])
    size = np.concatenate([s.effective_n for s in sets]).mean()
    with np.errstate(all="ignore"):  # a perfect fit is worth infinitely many
        each = (spread / squares)[spread > 0]
        harmonic, arithmetic = len(each) / (1 / each).sum(), each.sum() / len(each)
    return {
        "samples": len(spread),
        "mean_n": size,
        "mcallister_ianelli_n": harmonic,
        "mcallister_ianelli_arithmetic_n": arithmetic,
        "mcallister_ianelli_multiplier": harmonic / size,
    }


def _sizes(data: CompositionSet, replicates: int, seed: int, level: float) -> dict[str, Any]:
    if data.problem:
        return {"status": "invalid_data", "message": data.problem}
    found = estimate([data], "samples", replicates, seed, level)
    found |= mcallister_ianelli([data])
    for ours, theirs in (("n", "multiplier"), ("lower", "lower"), ("upper", "upper")):
        found[f"pennington_{ours}"] = found[f"francis_{theirs}"] * found["mean_n"]
    years = len({sample.year for sample in data.samples})
    return found | {
        "years": years,
        "ratio": found["mcallister_ianelli_n"] / found["pennington_n"],
        "assessment_likelihood": data.likelihood,
        "mean_adjusted_n": data.n.mean(),
        "francis_seasons_combined": found["francis_multiplier"]
        if years == len(data.years)
        else multiplier(mean_points([data], "combined")),
        "status": "ok",
    }


def effective_sample_sizes(
    data: Data, *, replicates: int = 2000, seed: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Estimate each data set's effective sample size, from its proportions as they were given.

    - `mean_n` is the mean sample size, or the mean effective one where the assessment used a
      Dirichlet-multinomial.
    - `francis_multiplier` is the factor on n by Francis's (2011) method TA1.8, with each sample as
      a point. The sexes of a joint composition are summed.
    - `pennington_n` is `mean_n` times that factor. Both have `_lower` and `_upper` limits, which
      resample the points.
    - `francis_seasons_combined` is the factor with one point a year. `francis_fleet` is that over
      all the fleet's sets of this kind, as in `tuning`.
    - `mcallister_ianelli_n` is the harmonic mean over years of `sum(E * (1 - E)) / sum((O -
      E)**2)`, for observed O and expected E.
    - `ratio` is that over `pennington_n`. Well above 1, it shows that correlations between bins
      matter.

    Args:
        data: a file, a long DataFrame, or one or more `CompositionSet`s.
        replicates: how many resamples of the points the limits come from.
        seed: the random seed. The default draws a new one.
        level: the level of the limits, such as 0.95 for 95%.

    Returns:
        A row for each data set, with the columns above.
    """
    sets, seed, level = as_sets(data), resolve_seed(seed), confidence_level(level)
    replicates = whole_number("replicates", replicates, 2, 1_000_000)
    if len(sets) == 1 and sets[0].problem:
        raise DataError(f"{sets[0].name}: {sets[0].problem}")
    rows = {
        item.name: {"dataset": item.name, "level": level, "seed": seed}
        | _sizes(item, replicates, seed, level)
        for item in sets
    }
    for group in by_fleet(sets).values():
        if not any(item.problem for item in group):
            pooled = (
                multiplier(mean_points(group, "combined"))
                if len(group) > 1
                else rows[group[0].name]["francis_seasons_combined"]
            )
            for item in group:
                rows[item.name]["francis_fleet"] = pooled
    frame = pd.DataFrame(list(rows.values()), columns=_COLUMNS)
    return with_fleet_names(frame.astype({"years": "Int64", "samples": "Int64"}), sets)
