"""Tests of what catch curves assume, on the host and for a whole batch, and their warnings."""

import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.errors import warn
from jaxcc.messages import Message, about, joined, parts_of, spelled
from jaxcc.runtime.arrays import special_functions

Table = Float[np.ndarray, "samples ages"]
Mask = Bool[np.ndarray, "samples ages"]
Rows = Float[np.ndarray, " samples"]
ALARM = 0.01  # the chance that a test is allowed of alarming at sound data
_LEAST_EXPECTED = 5  # fish in a cell, for the chi-squared distribution to hold
_REMEDY = "jaxcc mortality, which allows for selectivity and uneven recruitment."


CONTRADICTIONS = ("rising limb", "overdispersed")  # the kinds of remark that are also warnings


def rising(peak_age: int) -> Message:
    """Word the warning of a rising limb."""
    return Message(
        f"The curve has a rising limb: catches peak at about age {peak_age}. Young fish that are "
        f"not fully selected bias Z low. Raise {spelled('first_age')}, or use {_REMEDY}",
        "rising limb",
    )


def scattered(cause: str = "they scatter more than the limits allow for") -> Message:
    """Word the warning of too much scatter."""
    return Message(f"The ages are overdispersed: {cause}. Use {_REMEDY}", "overdispersed")


def add_remark(words: np.ndarray, rows: Bool[np.ndarray, " samples"], remark: object) -> None:
    """Append a remark, or each row's own, to some rows' messages."""
    if np.any(rows):
        remarks = np.broadcast_to(np.asarray(remark, object), words.shape)[rows]
        words[rows] = np.frompyfunc(functools.cache(joined), 2, 1)(words[rows], remarks)


def contradictions(names: Iterable[str], messages: Iterable[str]) -> list[Message]:
    """Return each contradiction in some rows' messages once, after the rows' names."""
    found: dict[str, list[str]] = {}
    for name, message in zip(names, messages, strict=True):
        if isinstance(message, Message):
            for part in (x for x in parts_of(message) if x.kind in CONTRADICTIONS):
                found.setdefault(part, []).append(name)
    return [about(dict.fromkeys(rows), part) for part, rows in found.items()]


def warn_of_contradictions(names: Iterable[str], messages: Iterable[str]) -> None:
    """Warn of the `contradictions`."""
    for message in contradictions(names, messages):
        warn(message)


def chi_squared_tail(statistic: Rows, df: Int[np.ndarray, " samples"]) -> Rows:
    """Return the chance of a larger statistic, which is 1 where there is nothing to test."""
    return np.where(df > 0, special_functions().chdtrc(np.maximum(df, 1), statistic), 1)


def pearson(observed: Table, expected: Table) -> tuple[Rows, Int[np.ndarray, " samples"]]:
    """Return Pearson's statistic and its number of cells, having pooled the sparse ages."""
    total, cells = np.zeros(len(observed)), np.zeros(len(observed), int)
    seen, due, younger = 0 * total, 0 * total, expected.cumsum(1) - expected
    for age in np.flatnonzero(expected.any(0))[::-1]:
        seen, due = seen + observed[:, age], due + expected[:, age]
        # A cell stays open if the ages that remain could not fill another.
        full = (due >= _LEAST_EXPECTED) & (younger[:, age] >= _LEAST_EXPECTED)
        total += np.where(full, (seen - due) ** 2 / np.where(full, due, 1), 0)
        cells, seen, due = cells + full, seen * ~full, due * ~full
    return total + (seen - due) ** 2 / np.where(due > 0, due, np.inf), cells + (due > 0)


def declining_fit(counts: Table, used: Mask) -> Table:
    """Return the catches of the likeliest geometric decline over each sample's run of ages."""
    age = np.where(used, np.arange(used.shape[1]) - used.argmax(1)[:, None], 0)
    total = (counts * used).sum(1)
    target = np.maximum((counts * age).sum(1) / np.where(total > 0, total, 1), 1e-9)
    Z = np.log1p(1 / target)
    for _ in range(30):
        share = used * np.exp(-Z[:, None] * age)
        share /= np.maximum(share.sum(1, keepdims=True), 1)
        mean = (share * age).sum(1)
        variance = (share * age * age).sum(1) - mean**2
        new = np.maximum(Z + (mean - target) / np.where(variance > 0, variance, np.inf), 0)
        if not (moving := np.abs(new - Z) > 1e-6).any():
            break
        Z = np.where(moving, new, Z)
    return np.asarray(total[:, None] * share)


def rising_limbs(
    counts: Table,
    lengths: Int[np.ndarray, " samples"],
    counted: Bool[np.ndarray, " samples"],
    first_age: int | Int[np.ndarray, " samples"],
    lognormal: bool,
) -> np.ndarray:
    """Give the warning for each sample whose catches rise by more than chance explains, or "".

    On a descending limb the first j ages hold more fish than the next j. The largest shortfall is
    judged against the scatter after the peak, which a rising limb does not inflate.

    Args:
        counts: the catches from the first age on.
        lengths: how many of them are single ages, and not a plus group or padding.
        counted: which samples are numbers of fish, and so scatter at least as a random sample does.
        first_age: the age of the first column.
        lognormal: whether the method lets variances grow with the square of the catch.
    """
    words, index = np.full(len(counts), "", object), np.arange(counts.shape[1])
    counts = np.where(index < lengths[:, None], counts, 0)
    running, j = counts.cumsum(1), np.arange(1, counts.shape[1] // 2 + 1)
    young, both = running[:, j - 1], running[:, 2 * j - 1]
    # The square root of a count has variance 1/4, times the dispersion.
    gaps = np.sqrt(2 * (both - young)) - np.sqrt(2 * young * (1 + 1e-9))
    gaps = np.where(2 * j <= lengths[:, None], gaps, 0)
    if not len(rows := np.flatnonzero((gaps > 0).any(1))):
        return words
    counts, counted, end = counts[rows], counted[rows], lengths[rows]
    peak = counts.argmax(1)
    start = peak + (end - peak > 4)  # the peak itself may not be fully selected
    expected = declining_fit(counts, (index >= start[:, None]) & (index < end[:, None]))
    cells = expected > 0.01 * expected.max(1, keepdims=True)
    df = cells.sum(1) - 2
    squares = np.where(cells, (counts - expected) ** 2 / np.where(cells, expected, 1), 0).sum(1)
    excess = np.maximum(np.where(df > 0, squares, 0) / np.maximum(df, 1) - counted, 0)
    typical = np.maximum(expected.sum(1) / np.maximum(cells.sum(1), 1), 1e-100)
    growth = np.maximum(both[rows] / (2 * j) / typical[:, None], 1) ** int(lognormal)
    error = np.sqrt(counted[:, None] + excess[:, None] * growth)
    # Sampling's scatter is known, so a short limb of counts has more than its degrees of freedom.
    critical = special_functions().stdtrit(np.maximum(df, 1) + 4 * counted, 1 - ALARM)
    found = (gaps[rows] > critical[:, None] * error).any(1) & (peak > 0)
    ages = np.broadcast_to(first_age, len(words))[rows] + peak
    words[rows[found]] = [rising(age) for age in ages[found].tolist()]
    return words
