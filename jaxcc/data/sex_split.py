"""Separating a two-sex composition into an age part and a sex-ratio part (Francis 2014, 5.1)."""

import dataclasses

import numpy as np

from jaxcc.data.labels import label
from jaxcc.data.sets import POOLED, CompositionSet

SEX_RATIO = "sex"  # the kind of a set whose bins are the sexes


def split_sexes(data: CompositionSet) -> list[CompositionSet]:
    """Return the compositions summed over sexes, and the sex ratio in each year and bin.

    A ratio's sample size is the year's n times the observed share of its bin. A set with one sex
    is returned as it is.
    """
    if data.problem or not data.sexed:
        return [data]
    bins, column = np.unique(data.bins, return_inverse=True)
    sex, unit = data.sex_index, data.measure

    def by_sex(values: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(values), len(bins), sex.max() + 1), values.dtype)
        spread[:, column, sex] = values
        return spread

    observed, expected = by_sex(data.observed), by_sex(data.expected)
    totals = CompositionSet.from_arrays(
        observed.sum(-1), expected.sum(-1), data.n, bins=bins, years=data.years,
        mask=by_sex(data.mask).any(-1), name=f"{data.name} ({unit} part)", kind=data.kind,
    )  # fmt: skip
    known = by_sex(data.mask & (np.array(data.sexes) != POOLED)[None])
    fish = by_sex((data.observed > 0) & ~data.at_constant)
    informed = (known.sum(-1) > 1) & fish.any(-1)

    def inherited(present: np.ndarray) -> tuple[float, float] | None:
        return (float(1 - present.mean()), data.added_constant) if data.added_constant else None

    present = fish.max(-1)[by_sex(data.mask).max(-1)]
    totals = dataclasses.replace(
        totals, notes=data.notes, inherited=inherited(present), origin=data.origin
    )
    if not informed.any():
        return [dataclasses.replace(totals, notes=(*data.notes, "No bin has a sex ratio."))]
    rows = np.nonzero(informed)[0]
    y, p = observed[informed], expected[informed]
    ratios = CompositionSet.from_arrays(
        y, p, data.n[rows] * y.sum(-1), mask=known[informed], kind=SEX_RATIO,
        years=[f"{data.years[i]} {unit} {label(bins[j])}" for i, j in np.argwhere(informed)],
        name=f"{data.name} (sex ratio)",
    )  # fmt: skip
    order = ", ".join(
        f"{i} is {s}"
        for i, s in enumerate((s for s in dict.fromkeys(data.sexes) if s != POOLED), 1)
    )
    note = f"There is a ratio for each year and {unit} with sexed fish. Of its bins, {order}."
    if data.added_constant:
        note += f" It depends on the constant {data.added_constant:g} that the assessment added."
    present = fish[informed][known[informed]]
    return [totals, dataclasses.replace(ratios, notes=(note,), inherited=inherited(present))]
