"""The future of one draw of a stock, steered year by year to a target. Either model supplies it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# A year's target is a mean F, a multiple of the year before's, or a catch in weight.
KINDS = ("F", "multiple", "catch")
MOST_F = 5.0
Yearly = dict[str, Array]


class Assumptions(NamedTuple):
    """What the future takes from the fitted years.

    Attributes:
        weights: each year's share in the biology and the fishing pattern.
        again: whether the first year ahead is the last fitted one, from its fitted numbers.
        recruit_years: those whose recruits are resampled, or given a curve.
        covariates: recruitment's, by future step, or None for their past mean.
    """

    weights: Float[Any, " years"]
    again: Bool[Any, ""]
    recruit_years: Bool[Any, " years"]
    covariates: Any = None


class Outlook(NamedTuple):
    """A stock on the eve of its future, with its luck already drawn.

    Attributes:
        start: whatever passes from year to year.
        years: each year's inputs, on a leading axis.
        advance: takes those two and a multiplier of the fishing pattern, which is about the mean
            F. It returns the next year's `start`, and the yearly quantities.
        fbar: the mean F of the year before the first.
    """

    start: Any
    years: Any
    advance: Callable[[Any, Any, Array], tuple[Any, Yearly]]
    fbar: Float[Array, ""]


class _Search(NamedTuple):
    trial: Array
    last: tuple[Array, Array]  # a multiplier, and what it gave
    bracket: tuple[Array, Array]
    steps: Array
    result: Any


def _meet(
    run: Callable[[Array], tuple[Any, Yearly]], by_catch: Bool[Array, ""], target: Array
) -> tuple[Any, Yearly]:
    """Run a year at the multiplier that gives a catch or a mean F, by a guarded secant method.

    With one area a mean F is met at once. With several it depends on where the fish then are.
    """
    zero = jnp.zeros_like(target)
    most = jnp.where(by_catch, MOST_F, 100 * (target + 1))

    def attempt(now: _Search) -> _Search:
        x, (x0, y0) = now.trial, now.last
        result = run(x)
        y = jnp.where(by_catch, result[1]["catch"], result[1]["fbar"])
        low, high = (
            jnp.where(y < target, x, now.bracket[0]),
            jnp.where(y < target, now.bracket[1], x),
        )
        secant = x + (target - y) * (x - x0) / (y - y0)
        trial = jnp.where((low < secant) & (secant < high), secant, (low + high) / 2)
        return _Search(jnp.minimum(trial, most), (x, y), (low, high), now.steps + 1, result)

    def unmet(now: _Search) -> Array:
        close = jnp.abs(now.last[1] - target) <= 1e-12 * target
        return (now.steps == 0) | (~close & (now.bracket[0] < most) & (now.steps < 60))

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, target))
    guess = jnp.where(by_catch & (target > 0), 0.3, target)
    first = _Search(guess, (zero, zero), (zero, zero + jnp.inf), jnp.int32(0), blank)
    end = lax.while_loop(unmet, attempt, first)
    return end.result[0], end.result[1] | {"short": end.bracket[0] >= most}


def steered(
    outlook: Outlook, kinds: Int[Array, " years"], targets: Float[Array, " years"]
) -> Yearly:
    """Return the yearly quantities under a plan. `short` marks a catch beyond `MOST_F`."""

    def year(carry: tuple[Any, Array], now: Any) -> tuple[tuple[Any, Array], Yearly]:
        (state, fbar), (inputs, kind, target) = carry, now
        target = jnp.where(kind == KINDS.index("multiple"), target * fbar, target)
        state, found = _meet(
            lambda x: outlook.advance(state, inputs, x), kind == KINDS.index("catch"), target
        )
        return (state, found["fbar"]), found

    return lax.scan(year, (outlook.start, outlook.fbar), (outlook.years, kinds, targets))[1]
