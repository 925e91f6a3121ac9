"""One chain: a NumPyro model as a log density, and the samplers that advance on it.

One compiled step serves warm-up and sampling, and the host sees every block end. That gives a
progress bar and a prompt Ctrl-C without callbacks.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from jaxcc.errors import DataError, unknown
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.programs import TRACING
from jaxcc.runtime.tiling import across
from jaxcc.runtime.traced import Traced, trace

Vector = Float[Array, " size"]
_ATTEMPTS = 50
BLOCK = 50
PHASES = 64
_LONGEST_PATH = 4.0  # in posterior sds, once the mass matrix is learnt


def _unconstrained(model: Any, data: Any, key: Array, given: Mapping[str, Any]) -> dict[str, Array]:
    """Start each latent site at its given value, or else at random in (-2, 2), unconstrained."""

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["fn"].support.is_discrete:
            raise DataError(f"NUTS cannot sample the discrete {site['name']!r}: sum it out.")
        return given[site["name"]] if site["name"] in given else init_to_uniform(site)

    chosen = handlers.substitute(handlers.seed(model, key), substitute_fn=choose)
    with TRACING:
        found = handlers.trace(chosen).get_trace(data)
    sites = {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in found.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    if not sites:
        raise DataError("The model has nothing to sample: leave at least one parameter free.")
    for name in given:
        if name not in sites:
            raise unknown("sampled site in init", name, sites)
    return sites


class Target(eqx.Module):
    """The posterior of one of jaxcc's own NumPyro models, whose arrays are its only inputs."""

    model: Any

    def start(self, data: Any, key: PRNGKeyArray, given: Mapping[str, Any]) -> Vector:
        """Return a point with the given values, and random ones for the other sites."""
        return ravel_pytree(_unconstrained(self.model, data, key, given))[0]

    def _unravel(self, data: Any) -> Callable[[Vector], dict[str, Array]]:
        shapes = jax.eval_shape(lambda: _unconstrained(self.model, data, jax.random.key(0), {}))
        return ravel_pytree(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))[1]

    def given(self, data: Any) -> tuple[Callable[[Vector], Array], Callable[[Vector], Any]]:
        """Return one data set's log density, and the map to its sampled and deterministic sites."""
        unravel = self._unravel(data)

        def log_density(x: Vector) -> Array:
            with TRACING:
                return -jnp.asarray(potential_energy(self.model, (data,), {}, unravel(x)))

        def variables(x: Vector) -> dict[str, Array]:
            with TRACING:
                sites = constrain_fn(self.model, (data,), {}, unravel(x), return_deterministic=True)
            return dict(sites)

        return log_density, variables


class _TracedTarget(Target):
    """A user's model as it stands now. Its `model` is its start, density and variables."""

    model: tuple[Traced, Traced, Traced]

    def start(self, data: Any, key: PRNGKeyArray, given: Mapping[str, Any]) -> Vector:
        return self.model[0](data, key, given)  # type: ignore[no-any-return]

    def given(self, data: Any) -> tuple[Callable[[Vector], Array], Callable[[Vector], Any]]:
        return lambda x: self.model[1](data, x), lambda x: self.model[2](data, x)


def target_of(model: Any, data: Any, given: Mapping[str, Any]) -> Target:
    """Return a model's target, for data sets and starts like these.

    A user's model is traced now, since something that it reads may have changed.
    """
    target = Target(jax.tree_util.Partial(model) if jax.tree_util.all_leaves([model]) else model)
    if str(getattr(model, "__module__", "")).startswith("jaxcc."):
        return target
    start = trace(target.start, data, replicate_key(jnp.zeros(3, jnp.uint32)), given)
    density, variables = (
        trace(lambda data, x, i=i: target.given(data)[i](x), data, start.code.shapes)
        for i in range(2)
    )
    return _TracedTarget((start, density, variables))


def find_start(
    target: Target, data: Any, key: PRNGKeyArray, given: Mapping[str, Any], jitter: Array
) -> Vector:
    """Draw a start, again and again until its density is finite or the attempts run out."""
    log_density = target.given(data)[0]

    def draw(attempt: Array) -> Vector:
        first, second = jax.random.split(jax.random.fold_in(key, attempt))
        x = target.start(data, first, given)
        return jnp.asarray(x + jitter * jax.random.uniform(second, x.shape, x.dtype, -1, 1))

    def again(carry: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        x = draw(carry[0])
        return carry[0] + 1, x, jnp.isfinite(log_density(x))

    like = jax.eval_shape(draw, jnp.int32(0))
    start = (jnp.int32(0), jnp.zeros(like.shape, like.dtype), jnp.array(False))
    return lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _ATTEMPTS), again, start)[1]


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
        # Batched chains all wait for the longest path. So all take the steps that most of them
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
