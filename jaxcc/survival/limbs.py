"""Cutting samples to their descending limbs, and the words on what each one shows."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.data.compositions import Compositions, scale_to_size
from jaxcc.data.windows import check_first_age, check_one_end, refusal
from jaxcc.errors import DataError, JaxccWarning, listing, unknown, warn, whole_number
from jaxcc.inference.results import assumptions
from jaxcc.inference.results.assumptions import ALARM, add_remark, chi_squared_tail, scattered
from jaxcc.inference.solve.solution import Estimates
from jaxcc.messages import spelled, worded
from jaxcc.runtime.sizes import bucket
from jaxcc.status import Status
from jaxcc.survival.curve import Curve, Reason

RULES = {"peak": 0, "peak-plus-one": 1}
MAX_CELLS = 100_000_000
UNRELIABLE = "unreliable"
REGRESSIONS = ("regression", "weighted-regression")
LEAVE_OUT_PLUS = (*REGRESSIONS, "poisson-random-intercept")
ALLOW_TRUNCATION = (*LEAVE_OUT_PLUS, "poisson")
NOT_COUNTS = (
    "{method} needs numbers of fish, but the values are not whole: they look like catch rates "
    "or proportions. Give {sample_size}, or use the method regression, which accepts them."
)
TRUNCATED = (
    "Older fish were left out, by {last_age} or a subcomposition, which biases Z upwards: keep "
    "them, and give {plus_age} to censor them."
)
SKEWED = (
    "An effective number of parameters is negative, because the posterior is far from normal: do "
    "not choose a model by that criterion."
)
CONTRADICTED = (
    "The ages in {} contradict the model, so do not rely on these limits or criteria: use jaxcc "
    "mortality --joint."
)
UNEQUAL_YEARS = (
    "The years differ by more than sampling explains, so these limits are too narrow: use the "
    "random-effects model, or jaxcc mortality --joint if strong cohorts may be the cause."
)
_WIDENED = scattered(
    "the limits are widened for that, but too little if strong and weak year classes cause it"
)
_CAUSES = {
    Reason.BAD_COUNTS: "a count is negative or not finite. Correct it.",
    Reason.NO_FISH: "there are no fish from the first age on. Lower {first_age}.",
    Reason.FIRST_AGE_ONLY: (
        "every fish is in one age, the first, so Z would be infinite. Lower {first_age}, or "
        "pool samples."
    ),
    Reason.TOO_FEW_FISH: (
        "too few fish of known age for {method}. Lower {first_age}, or pool samples."
    ),
    Reason.TOO_FEW_AGES: (
        "too few ages with fish for {method}, which needs three below any plus group. Widen "
        "the ages, lower any {min_count}, or use chapman-robson."
    ),
    Reason.TOO_FEW_WEIGHTS: (
        "fewer than three ages have a positive weight, which needs a fitted catch above 1. Use "
        "the method regression, or give {sample_size} if the values are rates or proportions."
    ),
    Reason.EMPTY_FIRST_AGE: (
        "{method} needs fish at the first age, and there are none. Change {first_age}."
    ),
    Reason.RISING: (
        "the curve is flat or rising, so survival would be 1 or more. Raise {first_age} to "
        "where the catches decline, or use jaxcc mortality, which allows for selectivity."
    ),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Limbs:
    """Samples from their first ages on.

    Attributes:
        data: the compositions as given, less any bins that are not whole ages.
        curves: the kernels' input, with a row for each sample.
        scale: what each sample's values were multiplied by, to reach its sample size.
        counted: which samples are numbers of fish, and not rates or proportions.
        placed: which samples have a first age. A rule finds none in a sample without sound data.
        problems: for each sample, why no method can use it, or "".
        notes: what was left out, pooled or rescaled.
    """

    data: Compositions
    curves: Curve
    scale: Float[np.ndarray, " samples"]
    counted: Bool[np.ndarray, " samples"]
    placed: Bool[np.ndarray, " samples"]
    problems: np.ndarray
    notes: tuple[str, ...]

    @property
    def counts(self) -> Float[np.ndarray, "samples slots"]:
        """The fish by recoded age."""
        return np.asarray(self.curves.counts)

    @property
    def first_age(self) -> Int[np.ndarray, " samples"]:
        """The age that each sample recodes as 0."""
        return np.asarray(self.curves.first_age)

    @property
    def truncated(self) -> Bool[np.ndarray, " samples"]:
        """Which samples lost their older fish, to `last_age` or to a subcomposition."""
        return np.asarray(self.curves.truncated)

    @property
    def lengths(self) -> Int[np.ndarray, " samples"]:
        """How many ages each limb has, with any plus group."""
        return np.asarray(self.curves.mask).sum(1)

    @property
    def censored(self) -> Float[np.ndarray, " samples"]:
        """The fish in each sample's plus group."""
        return self.counts[np.arange(len(self.data)), self.lengths - 1] * self.curves.plus_group

    def doubts(self) -> np.ndarray:
        """Say which samples do not look like a descending limb, or "" for those that do."""
        ages, plus = np.arange(self.counts.shape[1]), self.censored > 0
        oldest = np.where(self.counts > 0, ages, 0).max(1) - plus
        single = np.where(ages <= oldest[:, None], self.counts, 0)
        # A log-linear fit over these ages slopes down only if the mean age is below the middle.
        rising = (oldest > 0) & ((single * (2 * ages - oldest[:, None])).sum(1) >= 0)
        words = np.full(len(plus), "", object)
        words[rising] = (
            "The curve is flat or rising, so Z reflects the span of ages and not mortality: "
            f"raise {spelled('first_age')}, or use jaxcc mortality, which allows for selectivity."
        )
        words[(self.counts > 0).sum(1) == 1] = (
            f"Every fish is in one age, which shows no decline: lower {spelled('first_age')}, or "
            "pool samples."
        )
        return words


def _check_ages(data: Compositions, first_age: Any, last_age: Any, plus_age: Any) -> None:
    check_one_end(last_age, plus_age)
    keeps_plus = data.plus_group and (
        last_age is None or whole_number("last_age", last_age) >= data.bins[-1]
    )
    if data.truncated and (plus_age is not None or keeps_plus):
        raise refusal(
            data,
            "The oldest fish were cut from this subcomposition, so a plus group would "
            "lack them. Pool the whole table instead.",
        )
    least = 0 if data.open_ended else int(data.bins[0])
    if isinstance(first_age, str):
        if first_age not in RULES:
            raise unknown(f"rule for {spelled('first_age')}", first_age, [*RULES, "a whole number"])
    else:
        check_first_age(data, least := whole_number("first_age", first_age))
    for name, age in (("last_age", last_age), ("plus_age", plus_age)):
        if age is not None and whole_number(name, age) <= least:
            raise DataError(
                f"{spelled(name)} is {age}, but must be above the first age, {least}: survival "
                "needs at least two ages."
            )


def _peaks(table: Float[np.ndarray, "samples ages"], plus: bool) -> Int[np.ndarray, " samples"]:
    """Find each row's peak. It is the youngest of equal catches, and never a plus group."""
    return np.asarray(table[:, : max(table.shape[1] - plus, 1)].argmax(1))


def cut_limbs(
    data: Any,
    first_age: int | str,
    last_age: int | None,
    plus_age: int | None,
    *,
    common: bool = False,
) -> Limbs:
    """Recode each sample's ages from its first. With `common`, a rule sums those of counts."""
    data = data if isinstance(data, Compositions) else Compositions(data)
    if data.kind != "age":
        raise DataError(
            f"{data.source or 'The table'} holds {data.kind}s, and survival needs whole ages. "
            f"Name the column of ages as {spelled('bin_column')}."
        )
    data = data.with_whole_bins(round_down=True)
    _check_ages(data, first_age, last_age, plus_age)
    values, scale, problems, rescaled = scale_to_size(data)
    notes = []

    def refuse(rows: np.ndarray, cause: str) -> None:
        for i in np.flatnonzero(rows & (problems == "")).tolist():
            problems[i] = f"{data.place(i)}: {cause}"

    refuse(values.sum(1) == 0, "there are no fish. Leave the sample out.")
    sound, counted = problems == "", ~np.isnan(data.sample_size)

    # A plus group counts as its youngest age, whatever range it was pooled from.
    ends = np.r_[data.bin_ends[:-1], (data.bins if data.plus_group else data.bin_ends)[-1]]
    youngest, oldest = 0 if data.open_ended else int(data.bins[0]), int(ends[-1])
    end = int(min(age for age in (last_age, plus_age, oldest) if age is not None))
    plus = (data.plus_group and end == oldest) or (plus_age is not None and plus_age <= oldest)
    slots = bucket(end + 1)
    if len(data) * slots > MAX_CELLS:
        raise DataError(f"{len(data):,} samples to age {end} are too many at once: split them.")
    # A range of ages is shared evenly among them, which serves only to find the peak.
    ages = np.arange(youngest, oldest + 1)
    covering = np.searchsorted(data.bins, ages, side="right") - 1
    listed, widths = (covering >= 0) & (ages <= ends[covering]), (ends - data.bins + 1)[covering]
    table = values[:, covering] * (listed / widths)
    table, older = table[:, ages <= end], table[:, ages > end].sum(1)
    if plus:
        table[:, -1], older = table[:, -1] + older, 0 * older

    if isinstance(first_age, str):
        voters = counted if counted.any() else sound
        peaks = _peaks(table[voters].sum(0, keepdims=True) if common else table, plus)
        first, placed = np.full(len(data), youngest + RULES[first_age]) + peaks, sound
        if placed.any():
            span = " to ".join(map(str, np.unique([first[placed].min(), first[placed].max()])))
            whose = "the samples' sum" if common else "each sample"
            notes.append(f"The first age is {span}, by the {first_age} rule on {whose}.")
        refuse(
            (ages[: table.shape[1]] * (table > 0)).max(1) < first,
            f"no fish is old enough for the {first_age} rule: the curve rises to its oldest age, "
            f"or every fish is in one age. Give {spelled('first_age')}, or use a sample with older "
            "fish.",
        )
    else:
        first, placed = np.full(len(data), int(first_age)), np.ones(len(data), bool)
    for j in np.flatnonzero((ends > data.bins) & (data.bins <= end - plus)).tolist():
        refuse(
            first <= ends[j],
            f"the bin {data.bin_labels[j]} holds several ages, and survival needs single ones. "
            f"Raise {spelled('first_age')} past it, or set {spelled('plus_age')} to its first age.",
        )
    start = first[problems == ""].min(initial=end + 1)
    if len(absent := ages[~listed & (ages >= start) & (ages <= end - plus)]):
        notes.append(f"Ages {listing(absent)} are not in the table, and count as having no fish.")
        if not data.open_ended or absent[0] < data.bins[0]:
            warn(notes[-1])

    index = (first - youngest)[:, None] + np.arange(slots)
    mask = index < table.shape[1]
    counts = np.take_along_axis(table, np.where(mask, index, 0), axis=1) * mask
    within = counts.sum(1)
    refuse(within == 0, f"there are no fish from the first age on. Lower {spelled('first_age')}.")
    dropped = older / np.where(within > 0, within + older, np.inf)
    curves = Curve(counts, mask, np.full(len(data), plus), (older > 0) | data.truncated, first)

    young = (table.sum(1) - within) / np.where(within > 0, values.sum(1), np.inf)
    if young.max() > 1e-12:
        notes.append(f"Younger fish were left out: at most {young.max():.1%} of a sample.")
    if dropped.any():
        notes.append(f"Fish older than {end} were left out: at most {dropped.max():.1%} of a limb.")
    if data.truncated:
        notes.append(f"Fish older than {oldest} were cut from this subcomposition.")
    if plus:
        notes.append(f"Age {end}+ is a plus group: its fish are known only to be that old.")
    notes += rescaled
    if (data.size_from_total & sound).any():
        notes.append("Whole values were taken as numbers of fish.")
    return Limbs(data, curves, scale, counted, placed, problems, tuple(notes))


def saved_limbs(state: Mapping[str, Any], common: bool = False) -> Limbs:
    """Cut a saved fit's data again by its options, with the notes that it had."""
    ages = (state["options"][name] for name in ("first_age", "last_age", "plus_age"))
    with warnings.catch_warnings(action="ignore", category=JaxccWarning):
        return dataclasses.replace(
            cut_limbs(state["data"], *ages, common=common), notes=state["notes"]
        )


class Checks(NamedTuple):
    """What each sample's limb shows.

    Attributes:
        rising: the warning of a rising limb, or "".
        rising_in_logs: the same, for the methods that allow for lognormal scatter.
        scattered: whether its ages scatter about a geometric decline more than a random sample's.
        dispersion: Pearson's, with the sparse ages pooled.
    """

    rising: np.ndarray
    rising_in_logs: np.ndarray
    scattered: Bool[np.ndarray, " samples"]
    dispersion: Float[np.ndarray, " samples"]


def check_limbs(limbs: Limbs) -> Checks:
    """Test each sample over its own ages, up to its oldest fish."""
    last = np.where(limbs.counts > 0, np.arange(limbs.counts.shape[1]), 0).max(1)
    ages, plus = np.arange(last.max() + 1), limbs.censored > 0
    counts, used = limbs.counts[:, ages], ages <= last[:, None]
    rising, in_logs = (
        assumptions.rising_limbs(counts, last + 1 - plus, limbs.counted, limbs.first_age, lognormal)
        for lognormal in (False, True)
    )

    n, T = counts.sum(1, keepdims=True), (counts * ages).sum(1, keepdims=True)
    S = T / np.maximum(n - limbs.censored[:, None] + T, 1e-300)
    expected = used * n * S**ages * np.where(ages < last[:, None], 1 - S, 1)
    expected[~plus] = assumptions.declining_fit(counts[~plus], used[~plus])
    statistic, cells = assumptions.pearson(counts, expected)
    scattered = limbs.counted & (chi_squared_tail(statistic, cells - 2) < ALARM)
    return Checks(rising, in_logs, scattered, statistic / np.maximum(cells - 2, 1))


def years_differ(N: Float[np.ndarray, " years"], T: Float[np.ndarray, " years"]) -> bool:
    """Tell whether the years' survival rates differ by more than sampling explains."""
    table = np.stack([N, T])
    expected = table.sum(1, keepdims=True) * table.sum(0) / table.sum()
    deviance = 2 * (table * np.log(np.where(table > 0, table, expected) / expected)).sum()
    return bool(chi_squared_tail(np.maximum(deviance, 0), np.array(len(N) - 1)) < ALARM)


def check_pair(name: str, value: Any, least: tuple[float, float], most: float) -> tuple[float, ...]:
    """Return a prior's two numbers, or say why they are not in range."""
    try:
        pair = np.asarray(value, float)
    except (TypeError, ValueError):
        pair = np.zeros(0)
    if pair.shape != (2,) or not ((pair >= least) & (pair <= most)).all():
        raise DataError(
            f"{spelled(name)} must be two numbers, at least {least[0]:g} and {least[1]:g} and at "
            f"most {most:g}, not {value!r}."
        )
    return tuple(pair.tolist())


def failures(limbs: Limbs, method: str, found: Estimates) -> np.ndarray:
    """Say why a method has no estimate for each sample, or "" where it has one."""
    words, reason = limbs.problems.copy(), np.asarray(found.reason)
    refused = ~limbs.counted & (method not in REGRESSIONS)
    for i in np.flatnonzero((words == "") & (refused | (reason != 0))).tolist():
        cause = NOT_COUNTS if refused[i] else _CAUSES[Reason(reason[i])]
        words[i] = f"{limbs.data.place(i)}: {worded(cause, method=method)}"
    return words


def contradictions(
    checks: Checks, doubts: np.ndarray, method: str, widened: Any = False
) -> np.ndarray:
    """Add to a sample's `doubts` what else it contradicts. `widened` marks a dispersion above 1."""
    if method in LEAVE_OUT_PLUS:  # these take their errors from the scatter of the log catches
        return np.where(doubts == "", checks.rising_in_logs, doubts)
    words, rows = np.where(doubts == "", checks.rising, doubts), checks.scattered & (doubts == "")
    add_remark(words, rows & widened, _WIDENED)
    add_remark(words, rows & np.logical_not(widened), scattered())
    return words


def remarks(
    limbs: Limbs, method: str, found: Estimates, doubts: np.ndarray, checks: Checks
) -> np.ndarray:
    """Say what the reader of each estimate should know."""
    words = contradictions(checks, doubts, method, found.dispersion > 1)
    status = np.asarray(found.status)
    used = np.arange(limbs.counts.shape[1]) <= np.asarray(found.last)[:, None]
    cautions: list[tuple[Any, str]] = [
        (limbs.truncated & (method not in ALLOW_TRUNCATION), worded(TRUNCATED)),
        (
            (limbs.censored > 0) & (method in LEAVE_OUT_PLUS),
            "The plus group was left out, since this method cannot censor it.",
        ),
        (
            (used & (limbs.counts == 0)).any(1) & (method in REGRESSIONS),
            "Ages with zero catch were left out, which biases Z downwards.",
        ),
        (found.Z_lower < 0, "The limits reach below Z = 0, and above S = 1: no decline is shown."),
        (found.zero_weights > 0, "Negative weights, at fitted catches below 1, were set to 0."),
        (
            ~limbs.counted & (method == "weighted-regression"),
            "The values are not counts, so the weights depend on their units.",
        ),
        (
            found.dispersion > 10 * np.maximum(checks.dispersion, 1),
            "A few fish, such as a stray old one, make the dispersion and the errors very large: "
            f"check their ages, or pool the oldest with {spelled('plus_age')}.",
        ),
        (status == Status.AT_BOUND, "The random intercepts' sd is 0: no overdispersion was found."),
        (status > Status.SINGULAR, "The fit reached no optimum: use the method poisson or bayes."),
    ]
    for rows, remark in cautions:
        add_remark(words, rows, remark)
    return words
