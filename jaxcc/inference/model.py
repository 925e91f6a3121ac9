"""The model contract: a parameter table, a pure likelihood and a pure simulator."""

import copy
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxtyping import Array, PRNGKeyArray

from jaxcc.errors import DataError, whole_number
from jaxcc.inference import datasets
from jaxcc.inference.calls import inherited
from jaxcc.inference.results.model_fit import ModelFit, warn_of_failures
from jaxcc.inference.solve.optimum import as_estimates
from jaxcc.inference.solve.parameters import Parameter
from jaxcc.inference.solve.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.runtime.arrays import refuse_traced
from jaxcc.runtime.settings import current

if TYPE_CHECKING:
    import optax

    from jaxcc.inference.sampling.posterior import Posterior


class Model:
    """The base of your own model. Write `table` and `nll`, and `draw` if you want a bootstrap.

    In return you get `fit`, with standard errors, profiles, AIC and a file to save it in; `sample`,
    for a posterior; and `estimate`, the same fit as a pure JAX function. A model can also stand as
    an estimator in a `Study`.

    In your methods, use `jax.numpy` in place of NumPy, and `jnp.where` in place of `if`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jax.scipy.stats import norm
        >>> class Growth(jaxcc.Model):
        ...     def table(self):
        ...         return [jaxcc.Parameter("Linf", 1, 500), jaxcc.Parameter("K", 0.01, 3)]
        ...
        ...     def nll(self, p, data):
        ...         mean = p["Linf"] * (1 - jnp.exp(-p["K"] * data["age"]))
        ...         return -norm.logpdf(data["length"], mean, 2.0)
        >>> fit = Growth().fit({"age": [1, 2, 3, 5, 8], "length": [16, 26, 36, 47, 54]})
        >>> fit.to_frame()[["Linf", "K"]].round(2)
            Linf    K
        0  59.58  0.3
    """

    _fit_type: type[ModelFit] = ModelFit
    _by_row = False  # whether its methods see one row at a time

    def __repr__(self) -> str:
        plain = numbers.Number | str | tuple
        shown = (
            f"{k}={v!r}" for k, v in vars(self).items() if isinstance(v, plain) and k[0] != "_"
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def table(self) -> Sequence[Parameter]:
        """Return the parameters, as a list of `jaxcc.Parameter`."""
        raise DataError(f"{type(self).__name__} needs a table method, which lists its parameters.")

    def nll(self, p: Mapping[str, Any], data: Any) -> Array:
        """Return the negative log-likelihood: one term for each row of the data, or their sum.

        Keep every constant if AIC is to compare different distributions. If you return the sum,
        AICc counts the rows as the observations.

        Args:
            p: the parameters' values, by name.
            data: one sample's columns of numbers, by name.
        """
        raise DataError(f"{type(self).__name__} needs an nll method, which is its likelihood.")

    @inherited
    def draw(self, key: PRNGKeyArray, p: Mapping[str, Any], data: Any) -> Any:
        """Return a new data set like this one, as a dictionary of the columns that change.

        Only `simulate` and `bootstrap` need it. Columns that it leaves out stay as they are.

        Args:
            key: a JAX random key, to pass to functions such as `jax.random.normal`.
            p: the parameters' values, by name.
            data: one sample's columns of numbers, by name.
        """
        raise DataError(
            f"{type(self).__name__} cannot be simulated or bootstrapped: give it a method "
            "draw(self, key, p, data), which returns a new data set."
        )

    def start(self, data: Any) -> Mapping[str, Any]:
        """Return rough values of any parameters, by name, for the first search.

        You need not write it. It helps most where a parameter has no bounds.

        Args:
            data: one sample's columns of numbers, by name.
        """
        return {}

    def set_up(self, data: Any, samples: Sequence[Any] | None = None) -> Setup:
        """Check and label data on the host. A model with a solver of its own overrides this."""
        return datasets.set_up(self, data, samples)

    def bind(self, data: Any) -> Problem:
        """Join one data set to the objective, as a pure function. It is `set_up` for the device."""
        return datasets.bind(self, data)

    def _default_starts(self) -> int:
        return 8

    def _near_mode(self, data: Any) -> Solution | None:
        """Return the fit to start a sampler near, if the engine's own search would not serve."""
        return None

    def _start_count(self, starts: int | None, start: Any) -> int:
        if starts is None:
            return self._default_starts() if start is None else 1
        return whole_number("starts", starts, 1, 100_000)

    def estimate(
        self,
        data: Any,
        *,
        starts: int | None = None,
        start: Mapping[str, Any] | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Estimates:
        """Fit one data set as a pure function, which works under `jit`, `vmap`, `scan` and `grad`.

        It computes in JAX's current precision. That is float32, which gives about four correct
        digits, unless you have run `jax.config.update("jax_enable_x64", True)`. Bad data give a
        status and NaN, never an error, so look at the result's `ok`.

        Args:
            data: one data set, as a dictionary of arrays. Use `jax.vmap` for a batch.
            starts: how many starts to search from, as in `fit`.
            start: values by name for the first start, such as an earlier fit's `values`.
            max_iterations: the most steps from each start.

        Returns:
            The `values` and `se` by name, the `nll` and the `status`. Derivatives of the first
            three come from the optimum's own equations, and are 0 for a fit that failed.
        """
        return self._estimate(self.bind(data), starts, start, max_iterations)

    def _estimate(self, bound: Problem, starts: int | None, start: Any, limit: Any) -> Estimates:
        found = bound.optimum(self._start_count(starts, start), start, limit)
        return as_estimates(found, bound.reported)

    def fit(
        self,
        data: Any,
        *,
        samples: Sequence[Any] | None = None,
        starts: int | None = None,
        start: Mapping[str, float] | None = None,
        max_iterations: int = MAX_ITERATIONS,
        optimizer: "optax.GradientTransformation | None" = None,
    ) -> Any:
        """Fit every sample by maximum likelihood, in one batch.

        A lone sample that cannot be fitted raises `DataError`. Among several it gets a status and
        a message, and the others are not affected.

        Args:
            data: one DataFrame or dictionary of arrays is one sample. A list of them, or a pandas
                `groupby`, is a batch, and may be of unequal sizes. `CatchCurve` and `Mortality`
                take `Compositions`, such as `jaxcc.read` returns.
            samples: labels for a list of samples. The default counts from 0.
            starts: how many starting points to search from. None of them is random. The default is
                8 for your own model, 4 for a `LatentModel` and 1 for `Mortality`; a `CatchCurve`
                sets it by its case. It is 1 if `start` is given.
            start: values by name for the first start, such as an earlier fit's `parameters()`.
            max_iterations: the most steps from each start.
            optimizer: an optax optimiser to use in place of the damped Newton step.

        Returns:
            The fits, with `to_frame()`, `profile_interval()`, `bootstrap()`, `plot()` and `save()`.
        """
        refuse_traced(data, "fit", "model.estimate")
        search = {"max_iterations": max_iterations, "optimizer": optimizer}
        fit = self._fit(self.set_up(data, samples), starts, start, **search)
        if len(fit) == 1 and not fit.solution.ok[0] and fit.setup.problems[0]:
            raise DataError(fit.setup.problems[0])
        warn_of_failures([fit])
        return fit

    def _fit(self, setup: Setup, starts: int | None, start: Any, **search: Any) -> Any:
        count = self._start_count(starts, start)
        solution = setup.solve(count, start, **search)
        options = {"starts": count, **search, "precision": current().precision}
        # A copy, so that changing this model later does not relabel the fit.
        return self._fit_type(copy.copy(self), options, solution, setup)

    def sample(
        self,
        data: Any,
        *,
        priors: Mapping[str, Any] | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> "Posterior":
        """Sample every sample's posterior by MCMC. Bad samples are treated as in `fit`.

        Args:
            data: as in `fit`.
            priors: NumPyro distributions by parameter name. Each is truncated to the parameter's
                bounds, with a warning if they cut off over 5% of it. The other parameters are
                uniform within their bounds.
            seed: the random seed. A chain depends only on it, its index and its sample's label.
            **options: `chains`, `draws`, `warmup`, `sampler` and the rest of `SamplerOptions`; and
                `samples`, as in `fit`. Here `target_accept` is 0.9 and `dense_mass` is on by
                default. A `CatchCurve` also defaults to "blackjax-hmc", 4,000 draws and a `width`
                of 4.

        Returns:
            A `Posterior`, which holds the draws and their diagnostics.
        """
        from jaxcc.inference.sampling.bounded import sample_setup

        setup = self.set_up(data, options.pop("samples", None))
        return sample_setup(setup, self._near_mode(data), repr(self), priors, seed=seed, **options)
