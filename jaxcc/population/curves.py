"""The forms of the stock-recruitment curve."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

# Each gives log(recruits / capacity) from x = log(slope * eggs / capacity) and Shepherd's power.
# They share their slope at the origin, and the first three their highest recruitment.
FORMS: dict[str, Callable[[Array, Array], Array]] = {
    "beverton-holt": lambda x, power: -jnp.logaddexp(0, -x),
    "ricker": lambda x, power: x - jnp.exp(x - 1),
    "hockey-stick": lambda x, power: jnp.minimum(x, 0),
    "shepherd": lambda x, power: x - jnp.logaddexp(0, power * x),
}
