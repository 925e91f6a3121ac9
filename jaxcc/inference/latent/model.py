"""A user's model with random effects, independent or in a chain."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxcc.inference.estimates import Estimates
from jaxcc.inference.latent import rows
from jaxcc.inference.latent.fit import LatentFit
from jaxcc.inference.model import Model
from jaxcc.inference.optimum import as_estimates, find_optimum
from jaxcc.inference.prepared import Binding, Setup
from jaxcc.runtime.lapack import guarded
from jaxcc.runtime.programs import program

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def _unit_estimates(*inputs: Any) -> Any:
    return guarded(rows.unit_estimates, *inputs)


class LatentModel(Model):
    """A `Model` with random effects or latent states, which Laplace's approximation integrates out.

    Each unit has its own states. A unit is one value of the column named by `by`, such as a lake or
    a year, or else one row. Write `prior` for independent units, or `transition` for a chain.

    `nll` and `draw` see one row at a time, with its unit's states in `p` beside the parameters. The
    other methods see their unit's first row, so centre any covariate beforehand. The fit's
    `states()` and `estimate` give the states, with standard errors.

    The approximation is exact for a linear model with normal errors. It is poor where a unit has
    very little information, such as one yes-or-no observation.

    Attributes:
        by: the column that says which unit a row belongs to. A chain follows its order, so there it
            must hold numbers with no gaps.

    Examples:
        >>> import numpyro.distributions as dist
        >>> class Lakes(jaxcc.LatentModel):
        ...     by = "lake"
        ...
        ...     def table(self):
        ...         return [jaxcc.Parameter(name, 0.1, 100) for name in ("mean", "between")]
        ...
        ...     def prior(self, p, data):
        ...         return {"effect": dist.Normal(0, p["between"])}
        ...
        ...     def nll(self, p, data):
        ...         return -dist.Normal(p["mean"] + p["effect"], 2).log_prob(data["length"])
        >>> fit = Lakes().fit({"lake": [1, 1, 2, 2, 3, 3], "length": [33, 35, 40, 42, 44, 46]})
        >>> fit.states()[["lake", "effect"]].round(1)
           lake  effect
        0     1    -5.4
        1     2     0.9
        2     3     4.5
    """

    by: str | None = None
    _fit_type = LatentFit

    def prior(self, p: Mapping[str, Any], data: Any) -> Mapping[str, "Distribution"]:
        """Return the NumPyro distribution of each of a unit's states, by name.

        In a chain this is for the first unit alone, and a state that it leaves out has a flat
        prior. A state may be a vector. It must be unbounded, so model the logarithm of a positive
        quantity.

        Args:
            p: the parameters' values, by name.
            data: the unit's first row, by column.
        """
        return {}

    def transition(
        self, p: Mapping[str, Any], before: Mapping[str, Any], data: Any
    ) -> Mapping[str, "Distribution"]:
        """Return the distribution of each of a unit's states in a chain, by name.

        For a random walk, that is `{"x": dist.Normal(before["x"], p["sd"])}`. `start` must name any
        state that `prior` does not, with a rough value or one for each row.

        Args:
            p: the parameters' values, by name.
            before: the states of the unit before, by name.
            data: the unit's first row, by column.
        """
        return {}

    def derived(self, p: Mapping[str, Any], data: Any) -> Mapping[str, Any]:
        """Return other quantities to report for each unit, as in `{"N": jnp.exp(p["x"])}`.

        Args:
            p: the parameters and the unit's states, by name.
            data: the unit's first row, by column.
        """
        return {}

    def set_up(self, data: Any, samples: Sequence[Any] | None = None) -> Setup:
        return rows.set_up(self, data, samples)

    def bind(self, data: Any) -> Binding:
        return rows.bind(self, data)

    def _default_starts(self) -> int:
        return 4

    def _estimate(self, bound: Binding, starts: int | None, start: Any, limit: Any) -> Estimates:
        task = bound.task(self._start_count(starts, start), start)
        found = find_optimum(bound.objective, task, bound.valid, limit)
        values, se = program(_unit_estimates, pure=True)(bound.objective, (found, bound.member))
        result = as_estimates(found, bound.names)
        order = (*bound.objective.functions.reported, *result.details)  # type: ignore[attr-defined]
        return Estimates(
            result.values | values, result.se | se, result.nll, result.status,
            details=result.details, names=(*result.values, *order),
        )  # fmt: skip
