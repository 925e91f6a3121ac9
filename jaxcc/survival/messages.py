"""The words that go with each survival estimate, and the checks of the estimators' options."""

from typing import Any

import numpy as np

from jaxcc.errors import DataError
from jaxcc.inference.assumptions import add_remark, scattered
from jaxcc.inference.estimates import Estimates
from jaxcc.inference.status import Status
from jaxcc.survival.checks import Checks
from jaxcc.survival.curve import Reason
from jaxcc.survival.limbs import Limbs

UNRELIABLE = "unreliable"
REGRESSIONS = ("regression", "weighted-regression")
LEAVE_OUT_PLUS = (*REGRESSIONS, "poisson-random-intercept")
ALLOW_TRUNCATION = (*LEAVE_OUT_PLUS, "poisson")
NOT_COUNTS = (
    "{method} needs numbers of fish, but the values are not whole: they look like catch rates or "
    "proportions. Give sample_size, or use the method regression, which accepts them."
)
TRUNCATED = (
    "Older fish were left out, by last_age or a subcomposition, which biases Z upwards: keep them, "
    "and give plus_age to censor them."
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
    Reason.NO_FISH: "there are no fish from the first age on. Lower first_age.",
    Reason.FIRST_AGE_ONLY: (
        "every fish is in one age, the first, so Z would be infinite. Lower first_age, or pool "
        "samples."
    ),
    Reason.TOO_FEW_FISH: (
        "too few fish of known age for {method}. Lower first_age, or pool samples."
    ),
    Reason.TOO_FEW_AGES: (
        "too few ages with fish for {method}, which needs three below any plus group. Widen the "
        "ages, lower any min_count, or use chapman-robson."
    ),
    Reason.TOO_FEW_WEIGHTS: (
        "fewer than three ages have a positive weight, which needs a fitted catch above 1. Use "
        "the method regression, or give sample_size if the values are rates or proportions."
    ),
    Reason.EMPTY_FIRST_AGE: (
        "{method} needs fish at the first age, and there are none. Change first_age."
    ),
    Reason.RISING: (
        "the curve is flat or rising, so survival would be 1 or more. Raise first_age to where "
        "the catches decline, or use jaxcc mortality, which allows for selectivity."
    ),
}


def check_pair(name: str, value: Any, least: tuple[float, float], most: float) -> tuple[float, ...]:
    """Return a prior's two numbers, or say why they are not in range."""
    try:
        pair = np.asarray(value, float)
    except (TypeError, ValueError):
        pair = np.zeros(0)
    if pair.shape != (2,) or not ((pair >= least) & (pair <= most)).all():
        raise DataError(
            f"{name} must be two numbers, at least {least[0]:g} and {least[1]:g} and at most "
            f"{most:g}, not {value!r}."
        )
    return tuple(pair.tolist())


def failures(limbs: Limbs, method: str, found: Estimates) -> np.ndarray:
    """Say why a method has no estimate for each sample, or "" where it has one."""
    words, reason = limbs.problems.copy(), np.asarray(found.reason)
    refused = ~limbs.counted & (method not in REGRESSIONS)
    for i in np.flatnonzero((words == "") & (refused | (reason != 0))).tolist():
        cause = NOT_COUNTS if refused[i] else _CAUSES[Reason(reason[i])]
        words[i] = f"{limbs.data.place(i)}: {cause.format(method=method)}"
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
        (limbs.truncated & (method not in ALLOW_TRUNCATION), TRUNCATED),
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
            "check their ages, or pool the oldest with plus_age.",
        ),
        (status == Status.AT_BOUND, "The random intercepts' sd is 0: no overdispersion was found."),
        (status > Status.SINGULAR, "The fit reached no optimum: use the method poisson or bayes."),
    ]
    for rows, remark in cautions:
        add_remark(words, rows, remark)
    return words
