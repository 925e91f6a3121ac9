"""A simulation study, as users build and run it."""

from typing import Any

from jaxcc.errors import whole_number
from jaxcc.studies.definition import StudyDefinition
from jaxcc.studies.result import StudyResult
from jaxcc.studies.runner import run_study


class Study(StudyDefinition):
    """A grid of scenarios, a simulator, and estimators that all see the same simulated data.

    Args:
        scenarios: a dictionary of values to cross, as in {"Z": [0.2, 0.5], "fish": [100, 400]}; or
            a list of dictionaries, or a DataFrame, with one scenario each.
        simulate: a pure JAX function `(key, scenario)` that returns one replicate's arrays.
        estimators: by name, each a pure JAX function `(data)` or `(data, scenario)`, a `Batched`,
            the name of a survival method, or a `Model`. A function returns a number, an
            `Estimate`, a dictionary of those by parameter, or a model's `estimate`. With a key
            `(estimator, parameter)`, one computation can report as several estimators.
        parameter: what an estimator that returns one number estimates, and what the survival
            methods, `Mortality` and catch curves report. Other models report all their parameters.
        truth: a function of the scenario that returns the true values by parameter. The default
            is the setting named `true_` and the parameter, or else named as the parameter.
        ages: the ages of the counts that `simulate` returns, as in `range(1, 21)` or
            `[1, 2, "3+"]`. jaxcc's own estimators need them.
        static: numeric settings that must be Python numbers, such as an array's length. Each value
            of these, or of a setting that is a word, compiles the functions again.
        replicates: how many replicates `run` makes by default.
        level: the level of intervals.
        width: how many replicates of a scenario are computed together. The default follows the
            memory that each needs.
        chunk_size: how many replicates `run` computes and saves at a time, by default.
        name: the study's name.
        settings: anything else that decides the results, as plain JSON values, for the record.
        published: a table of figures to set beside the summary, matched on the columns they share.
        repeatable: before a folder is resumed, recompute a few of its replicates to check that the
            code is the same. Turn it off where rounding changes a result, as it does for MCMC.

    Examples:
        >>> import jax
        >>> def simulate(key, scenario):
        ...     return jax.random.exponential(key, (50,)) / scenario["Z"]
        >>> study = jaxcc.Study({"Z": [0.2, 0.5]}, simulate, {"mine": lambda age: 1 / age.mean()})
        >>> study.run(1000, seed=1).summary()["mean"].round(1).tolist()
        [0.2, 0.5]
    """

    def run(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        out: Any = None,
        keep: bool = True,
        chunk_size: int | None = None,
        client: Any = None,
        timeout: float | None = None,
    ) -> StudyResult:
        """Run the study on every local core or device, or on a Dask cluster.

        Under `jaxcc.using(progress=True)` it shows a progress bar with the time remaining.

        Args:
            replicates: how many replicates each scenario gets. The default is the study's own.
            seed: the random seed. A replicate depends only on it, its index and its scenario's
                settings. The default is the folder's own, or else drawn at random.
            out: a folder to save the replicates in as they finish. A run that is repeated resumes,
                and one with more replicates extends it. One with other settings is refused.
            keep: without a folder, whether to hold the replicates in memory or only the summary.
            chunk_size: how many replicates are computed and saved at a time.
            client: to run on a Dask cluster, a `distributed.Client` or its scheduler's address.
                The workers need the same versions of jaxcc and JAX as this computer.
            timeout: how many seconds to wait while no worker can work, because there are none or
                all are paused for lack of memory, before stopping with an error. The default is to
                say so and wait for ever. It does not limit how long the study takes.

        Returns:
            The result. Its `summary()` gives each estimator's bias, precision and coverage, and its
            `to_frame()` gives every replicate.
        """
        return run_study(
            self._for_one_run(),
            whole_number(
                "replicates", self.replicates if replicates is None else replicates, 1, 10**9
            ),
            seed,
            out,
            keep,
            whole_number(
                "chunk_size", self.chunk_size if chunk_size is None else chunk_size, 1, 10**7
            ),
            client,
            timeout,
        )
