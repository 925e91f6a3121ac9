"""BlackJAX's and NumPyro's samplers behind one interface, advanced a block of steps at a time.

One compiled step serves warm-up and sampling, and the host sees every block end. That gives a
progress bar and a prompt Ctrl-C without callbacks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from jaxcc.inference.sampling.target import Target, Vector, find_start
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.tiling import across

BLOCK = 50
PHASES = 64
_LONGEST_PATH = 4.0  # in posterior sds, once the mass matrix is learnt


class Tuning(NamedTuple):
    """The settings that choose the compiled program."""

    sampler: str
    dense_mass: bool
    adapt_mass: bool
    target_accept: float
    max_tree_depth: int
    warmup: int  # NumPyro alone needs this when it compiles; it is 0 for BlackJAX
    in_step: bool = False  # whether a tile's chains of plain HMC share their number of steps


class Kernel(NamedTuple):
    """`step(key, state, stage, pace)` returns the state, the position and the step's statistics.

    A stage is three flags: in warm-up, learning the mass matrix, and ending a window. Then
    comes a phase, which sets the path length of plain HMC alike for all the chains in a tile.
    `pace` is the step size that turns it into a number of steps, or None for the chain's own.
    """

    init: Callable[[PRNGKeyArray, Vector], Any]
    step: Callable[[PRNGKeyArray, Any, Int[Array, " 4"], Any], tuple[Any, Vector, dict[str, Array]]]


def _statistics(
    diverging: Any, acceptance: Any, steps: Any, energy: Any, lp: Any, step_size: Any
) -> dict[str, Array]:
    """Name a step's statistics as ArviZ does."""
    return {
        "diverging": diverging,
        "acceptance_rate": acceptance,
        "n_steps": steps,
        "energy": energy,
        "lp": lp,
        "step_size": step_size,
    }


def _blackjax(log_density: Callable[[Vector], Array], tuning: Tuning) -> Kernel:
    import blackjax
    from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    fixed_length = tuning.sampler == "blackjax-hmc"
    move = (blackjax.hmc if fixed_length else blackjax.nuts).build_kernel()
    size_init, size_update, size_final = dual_averaging_adaptation(tuning.target_accept)
    mass_init, mass_update, mass_final = mass_matrix_adaptation(not tuning.dense_mass)

    def init(key: PRNGKeyArray, x: Vector) -> Any:
        return blackjax.nuts.init(x, log_density), size_init(1.0), mass_init(len(x))

    def choose(flag: Array, new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b).astype(b.dtype), new, old)

    def step(
        key: PRNGKeyArray, state: Any, stage: Array, pace: Any
    ) -> tuple[Any, Vector, dict[str, Array]]:
        chain, size, mass = state
        warming, learning, closing = stage[:3] > 0
        step_size = jnp.where(warming, jnp.exp(size.log_step_size), size_final(size))
        length: Any = tuning.max_tree_depth
        if fixed_length:
            time = _LONGEST_PATH * (stage[3].astype(step_size.dtype) + 0.5) / PHASES
            steps = jnp.ceil(time / (step_size if pace is None else pace))
            length = jnp.clip(steps, 1, 2**length).astype(jnp.int32)
        chain, info = move(key, chain, log_density, step_size, mass.inverse_mass_matrix, length)
        size = choose(warming, size_update(size, info.acceptance_rate), size)
        if tuning.adapt_mass:
            mass = lax.cond(learning, lambda: mass_update(mass, chain.position), lambda: mass)
            mass = lax.cond(closing, lambda: mass_final(mass), lambda: mass)
            size = choose(closing, size_init(size_final(size)), size)
        statistics = _statistics(
            info.is_divergent, info.acceptance_rate, info.num_integration_steps, info.energy,
            chain.logdensity, step_size,
        )  # fmt: skip
        return (chain, size, mass), chain.position, statistics

    return Kernel(init, step)


def _numpyro(log_density: Callable[[Vector], Array], tuning: Tuning) -> Kernel:
    from numpyro.infer.hmc import hmc

    start, advance = hmc(lambda x: -log_density(x), algo="NUTS")

    def init(key: PRNGKeyArray, x: Vector) -> Any:
        return start(
            x, tuning.warmup, dense_mass=tuning.dense_mass, adapt_mass_matrix=tuning.adapt_mass,
            target_accept_prob=tuning.target_accept, max_tree_depth=tuning.max_tree_depth,
            trajectory_length=None, rng_key=key,
        )  # fmt: skip

    def step(
        key: PRNGKeyArray, state: Any, stage: Array, pace: Any
    ) -> tuple[Any, Vector, dict[str, Array]]:
        init(key, state.z)  # this configures `advance`; the compiler drops its result
        state = advance(state)
        statistics = _statistics(
            state.diverging, state.accept_prob, state.num_steps, state.energy,
            -state.potential_energy, state.adapt_state.step_size,
        )  # fmt: skip
        return state, state.z, statistics

    return Kernel(init, step)


SAMPLERS = {"blackjax": _blackjax, "blackjax-hmc": _blackjax, "numpyro": _numpyro}


def start_chains(
    target: Target, data: Any, ids: Array, given: Any, jitter: Array, tuning: Tuning
) -> Any:
    """Return the first state of each chain in a tile."""

    def one(data: Any, identity: Array, given: Any) -> Any:
        first, second = jax.random.split(jax.random.fold_in(replicate_key(identity), 0))
        kernel = SAMPLERS[tuning.sampler](target.given(data)[0], tuning)
        state = kernel.init(second, find_start(target, data, first, given, jitter))
        # Weakly typed scalars would make the second block a different program from the first.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.asarray(leaf).dtype), state)

    return across(one, data, ids, given)


def advance_chains(
    target: Target, data: Any, ids: Array, states: Any, first: Array, stages: Array, tuning: Tuning
) -> tuple[Any, dict[str, Array], dict[str, Array]]:
    """Take a block of steps, numbered from `first`. Returns states, variables and statistics."""
    pace = None
    if tuning.in_step:
        # Chains abreast all wait for the longest path. So all take the steps that most of them
        # need, each at its own size, and none is computed only to be thrown away.
        pace = jnp.exp(jnp.nanquantile(states[1].log_step_size_avg, 0.25))

    def one(data: Any, identity: Array, state: Any) -> Any:
        log_density, variables = target.given(data)
        kernel = SAMPLERS[tuning.sampler](log_density, tuning)
        numbers = first + 1 + jnp.arange(len(stages), dtype=first.dtype)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(replicate_key(identity), numbers)

        def step(state: Any, inputs: tuple[Array, Array]) -> Any:
            state, x, statistics = kernel.step(inputs[0], state, inputs[1], pace)
            return state, (x, statistics)

        state, (positions, statistics) = lax.scan(step, state, (keys, stages))
        return state, jax.vmap(variables)(positions), statistics

    return across(one, data, ids, states)  # type: ignore[no-any-return]
