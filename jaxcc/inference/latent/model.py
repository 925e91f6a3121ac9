"""A user's model with random effects, independent or in a chain."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxcc.inference.estimates import Estimates
from jaxcc.inference.latent import rows
from jaxcc.inference.latent.fit import LatentFit
from jaxcc.inference.model import Model
from jaxcc.inference.optimum import as_estimates, find_optimum
from jaxcc.inference.prepared import Binding, Setup

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class LatentModel(Model):
    """A `Model` with random effects or latent states, which Laplace's approximation integrates out.

    Each unit has its own states. A unit is one value of the column named by `by`, such as a lake
    or a year, or else one row. Write `prior` for independent units, or `transition` for a chain.
    `nll`, `draw` and `derived` see one row at a time, with its unit's states in `p` beside the
    parameters. The fit and `estimate` give the states too, with standard errors.

    Example:
        class Lakes(jaxcc.LatentModel):
            by = "lake"

            def table(self):
                return [Parameter("mean"), Parameter("between", 0.01, 50), Parameter("sd", 0.1, 50)]

            def prior(self, p, data):
                return {"effect": dist.Normal(0, p["between"])}

            def nll(self, p, data):
                return -dist.Normal(p["mean"] + p["effect"], p["sd"]).log_prob(data["length"])

        print(Lakes().fit(frame).states())

    Attributes:
        by: the column that says which unit a row belongs to. A chain follows its order.
    """

    by: str | None = None
    _fit_type = LatentFit

    def prior(self, p: Mapping[str, Any], data: Any) -> Mapping[str, "Distribution"]:
        """Return the NumPyro distribution of each of a unit's states, by name.

        In a chain this is for the first unit alone, and a state that it leaves out has a flat
        prior. `data` is the unit's first row. A state may be a vector, and must be unbounded.
        """
        return {}

    def transition(
        self, p: Mapping[str, Any], before: Mapping[str, Any], data: Any
    ) -> Mapping[str, "Distribution"]:
        """Return the distribution of each of a unit's states, given those of the unit `before`.

        `start` must name any state that `prior` does not, with a rough value or one for each row.
        """
        return {}

    def derived(self, p: Mapping[str, Any], data: Any) -> Mapping[str, Any]:
        """Return other quantities to report for a unit, such as exp(state), by name."""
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
        values, se = rows.unit_estimates(bound.objective, (found, bound.member))  # type: ignore[arg-type]
        result = as_estimates(found, bound.names)
        order = (*bound.objective.functions.reported, *result.details)  # type: ignore[attr-defined]
        return Estimates(
            result.values | values, result.se | se, result.nll, result.status,
            details=result.details, names=(*result.values, *order),
        )  # fmt: skip
