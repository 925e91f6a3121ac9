"""A NumPyro model as a log density over one flat, unconstrained vector."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from jaxcc.errors import DataError, unknown
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.programs import TRACING
from jaxcc.runtime.traced import Traced, trace

Vector = Float[Array, " size"]
_ATTEMPTS = 50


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
