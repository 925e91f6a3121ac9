"""What a sample, or its fit, shows that should make a user doubt its Z."""

import numpy as np
from jaxtyping import Bool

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
_HEAPED = (
    "The last class holds far more fish than those before it. If it is a plus group, Z is too "
    "low: give plus_group=True or plus_age."
)
_STOPS = (
    "The curve stops while fish are still common, so it was taken to end there. That is right if "
    "older fish were left out. If the last class holds them, give plus_group=True."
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
    "The counts look raised from a smaller sample, since some classes are empty and none is "
    "small. That biases Z: give the number of fish behind them as sample_size."
)


def _last(caught: Bool[np.ndarray, "*samples classes"]) -> np.ndarray:
    return np.asarray(caught.shape[-1] - 1 - caught[..., ::-1].argmax(-1))


def doubts(setup: MortalitySetup, solution: Solution) -> dict[str, Bool[np.ndarray, " members"]]:
    """Return each doubt, with the members that it concerns."""
    data, ruler, count = setup.problem.data.data, setup.found.axis.ruler, len(solution)
    values = dict(zip(solution.names, solution.values.T, strict=True))
    years = setup.counts.reshape(count, -1, len(ruler.age)) * ruler.inside
    counts, each, age = years.sum(1), np.arange(count), ruler.age
    caught, closed = counts > 0, (data.rest.used & ~data.rest.plus).reshape(count, -1)[:, 0]
    first, last, own_last = caught.argmax(1), _last(caught), _last(years > 0)

    final = np.take_along_axis(years, (own_last[..., None] - np.arange(4)).clip(0), 2)
    common = final[..., 0] >= 10
    heaped = closed & (common & (final[..., 0] > 3 * final[..., 1:].mean(2))).any(1)
    before = _last(caught & (np.arange(len(age)) < last[:, None]))
    reach = age[before] - counts @ age / np.maximum(counts.sum(1), 1e-300)
    stray = (age[last] - age[before] > 1.2 * reach) & (last - before > 4)
    raised = (caught.sum(1) <= last - first) & (np.where(caught, counts, np.inf).min(1) >= 20)
    missing = curves(setup, solution)[1].reshape(count, -1).mean(1)
    peak = (counts / ruler.span).argmax(1)
    cut_young = (peak == first) & (age[first] < values["age50"])
    selected = caught & (age >= (values["age50"] + values["rise"] / 2)[:, None])
    start = ruler.inside.argmax()
    found = {
        _FEW: selected.sum(1) < 3,
        _CUT_YOUNG: cut_young,
        _RISING: ~ruler.selective
        & (peak > start + 1)
        & (3 * counts[:, start] < counts[each, peak]),
        _HEAPED: heaped,
        _STOPS: closed & ~heaped & ~raised & (missing > 15),
        _UNEVEN: (common & (own_last < last[:, None])).any(1),
        _STRAY: stray & (counts[each, last] <= 2),
        _RAISED: raised,
    }
    kind = setup.data.kind
    return {text.format(kind=kind): rows & solution.ok for text, rows in found.items()}
