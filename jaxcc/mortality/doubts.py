"""What a sample, or its fit, shows that should make a user doubt its Z."""

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.inference.solution import Solution
from jaxcc.mortality.problem import MortalitySetup
from jaxcc.mortality.tables import curves

FLAT = "The curve is flat or rising, so it gives no Z: sample older fish, or pool samples."
_FEW = (
    "Fewer than three classes are nearly fully selected, so Z rests on the shape assumed for "
    "selectivity."
)
_CUT_YOUNG = (
    "Catches fall from the first class, yet the fit takes it as only partly selected, which raises "
    "Z. If you know that it is fully selected, give first_{kind}."
)
_RISING = (
    "Catches rise after the first class. Unless strong year classes explain that, Z is too low: "
    "raise first_{kind}, or leave it out."
)
_LATE_PEAK = (
    "Catches keep rising well past the length that the fit takes as fully selected. Unless strong "
    "year classes explain that, Z is too low: give a first_length at the peak."
)
_HEAPED = (
    "The last class holds far more fish than those before it. If it is a plus group, Z is too "
    "low: give plus_group=True or plus_age."
)
_STOPS = (
    "The curve stops while fish are still common, so it was taken to end there. That is right if "
    "older fish were left out. If the last class holds them, Z is too low: give "
    "plus_group=True. If the counts were raised from a smaller sample, give sample_size."
)
_UNEVEN = (
    "Some years stop at a younger age than others while fish are still common, and their older "
    "ages count as having none. Give a plus_age or last_age that suits every year."
)
_STRAY = (
    "The oldest fish is far older than the rest, and lowers Z. If it is an error, correct it or "
    "give it in missing_codes; if not, set last_{kind} to see how much it matters."
)
_RAISED = (
    "The counts look raised from a smaller sample, since they share a factor, or some classes "
    "are empty and none is small. That biases Z: give the number of fish behind them as "
    "sample_size."
)


def _last(caught: Bool[np.ndarray, "*samples classes"]) -> np.ndarray:
    return np.asarray(caught.shape[-1] - 1 - caught[..., ::-1].argmax(-1))


def _raising(counts: Float[np.ndarray, "members classes"]) -> Float[np.ndarray, " members"]:
    """Return the count that one sampled fish seems to have been raised to, or else 1."""
    caught = counts > 0
    filled, least = caught.sum(1), np.where(caught, counts, np.inf).min(1)
    gaps = (filled <= _last(caught) - caught.argmax(1)) & (least >= 20) & (filled > 0)
    factor = np.gcd.reduce(counts.astype(np.int64), axis=1).clip(1)
    # Counts of single fish share a factor by a chance of about factor^-filled.
    shared = (counts % 1 == 0).all(1) & (filled * np.log10(factor) > 4)
    return np.where(shared, factor, np.where(gaps, least, 1))


def doubts(setup: MortalitySetup, solution: Solution) -> dict[str, Bool[np.ndarray, " members"]]:
    """Return each doubt, with the members that it concerns."""
    data, ruler, count = setup.problem.data.data, setup.found.axis.ruler, len(solution)
    values = dict(zip(solution.names, solution.values.T, strict=True))
    years = setup.counts.reshape(count, -1, len(ruler.age)) * ruler.inside
    counts, each, age = years.sum(1), np.arange(count), ruler.age
    caught, closed = counts > 0, (data.rest.used & ~data.rest.plus).reshape(count, -1)[:, 0]
    first, last, own_last = caught.argmax(1), _last(caught), _last(years > 0)

    final = np.take_along_axis(years, (own_last[..., None] - np.arange(4)).clip(0), 2)
    raising = _raising(counts)
    raised, common = raising > 1, final[..., 0] >= 10 * raising[:, None]
    heaped = closed & (common & (final[..., 0] > 3 * final[..., 1:].mean(2))).any(1)
    before = _last(caught & (np.arange(len(age)) < last[:, None]))
    reach = age[before] - counts @ age / np.maximum(counts.sum(1), 1e-300)
    stray = (age[last] - age[before] > 1.2 * reach) & (last - before > 4)
    missing = curves(setup, solution)[1].reshape(count, -1).mean(1)
    peak = (counts / ruler.span).argmax(1)
    cut_young = (peak == first) & (age[first] < values["age50"])
    selected = caught & (age >= (values["age50"] + values["rise"] / 2)[:, None])
    start, kind = ruler.inside.argmax(), setup.data.kind
    climb = (selected & (np.arange(len(age)) < peak[:, None])).sum(1)
    found = {
        _FEW: selected.sum(1) < 3,
        _CUT_YOUNG: cut_young,
        _RISING: ~ruler.selective
        & (peak > start + 1)
        & (3 * counts[:, start] < counts[each, peak]),
        # At ages, one strong year class would often make such a peak.
        _LATE_PEAK: ruler.selective & (kind == "length") & (climb >= 3),
        _HEAPED: heaped,
        _STOPS: closed & ~heaped & ~raised & (missing > 15),
        _UNEVEN: (common & (own_last < last[:, None])).any(1),
        _STRAY: stray & (counts[each, last] <= 2),
        _RAISED: raised,
    }
    return {text.format(kind=kind): rows & solution.ok for text, rows in found.items()}
