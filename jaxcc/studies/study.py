"""What a simulation study is: scenarios, a simulator and estimators."""

import copy
import dataclasses
import itertools
import json
import numbers
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, confidence_level, unknown, whole_number

if TYPE_CHECKING:
    from jaxcc.studies.result import StudyResult

MAX_SCENARIOS = 100_000
_RESERVED = frozenset({
    "scenario", "replicate", "estimator", "parameter", "estimate", "se", "lower", "upper", "truth",
    "selected", "status", "replicates", "failures", "failure_rate", "mean", "bias", "sd", "rmse",
    "mean_se", "coverage", "intervals", "selection_rate", "statuses",
})  # fmt: skip


class Estimate(NamedTuple):
    """What an estimator may return for one parameter. All but the value are optional.

    A value that is an array gives a parameter for each element, named like "p[0]".

    Attributes:
        value: the estimate. One that is not finite counts as a failure.
        se: its standard error.
        lower: its interval's lower limit. With only `se`, the interval is the normal one.
        upper: the upper limit.
        status: a `jaxcc.Status` code, (0 is converged), or True or False for success.
        selected: whether a selection rule chose this model.
        truth: the true value, where it differs between replicates.
    """

    value: Any
    se: Any = None
    lower: Any = None
    upper: Any = None
    status: Any = None
    selected: Any = None
    truth: Any = None


@dataclasses.dataclass(frozen=True)
class Batched:
    """An estimator that runs on the host, and takes many replicates at once.

    `function(data, scenario)` gets NumPy arrays with a row per replicate. It returns what any
    estimator does, with a row per replicate too; no row may depend on another.
    """

    function: Callable[[Any, dict[str, Any]], Any]


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if not (
        isinstance(value, str) or (isinstance(value, numbers.Real) and np.isfinite(float(value)))
    ):
        raise DataError(
            f"The scenario setting {name} is {value!r}: give a finite number or a word."
        )
    return value


def _scenario_table(given: Any) -> pd.DataFrame:
    if isinstance(given, Mapping):
        axes = [[values] if np.isscalar(values) else list(values) for values in given.values()]
        if np.prod([float(len(axis)) for axis in axes]) > MAX_SCENARIOS:
            raise DataError(f"The grid has over {MAX_SCENARIOS:,} scenarios: thin it.")
        given = [dict(zip(given, row, strict=True)) for row in itertools.product(*axes)]
    table = pd.DataFrame(given).reset_index(drop=True)
    if not len(table) or table.duplicated().any():
        raise DataError("A study needs at least one scenario, and each only once.")
    for name in table:
        if not isinstance(name, str) or name.removesuffix("_mcse") in _RESERVED:
            raise DataError(
                f"The results use the name {name!r}: call that scenario setting something else."
            )
        if len({isinstance(_plain(name, value), str) for value in table[name]}) > 1:
            raise DataError(f"The scenario setting {name} mixes words and numbers: use one kind.")
        if table[name].dtype.kind in "iu" and table[name].abs().max() >= 2**31:
            table[name] = table[name].astype(float)  # the kernels' integers have 32 bits
    return table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A grid of scenarios, a simulator, and estimators that all see the same simulated data.

    Attributes:
        scenarios: a dictionary of values to cross, as in {"Z": [0.2, 0.5], "fish": [100, 400]}; or
            a list of dictionaries, or a DataFrame, with one scenario each.
        simulate: a pure JAX function `(key, scenario)` that returns one replicate's arrays.
        estimators: by name, each a pure JAX function `(data)` or `(data, scenario)`, a `Batched`,
            the name of a survival method, or a `CatchCurve`. A function returns a number, an
            `Estimate`, or a dictionary of those by parameter. With a key `(estimator, parameter)`,
            one computation can report as several estimators.
        parameter: what an estimator that returns no dictionary estimates, and what jaxcc's report.
        truth: a function of the scenario that returns the true values by parameter. The default
            is the setting named `true_` and the parameter, or else named as the parameter.
        ages: the ages of the counts that `simulate` returns, as in `range(1, 21)` or
            `[1, 2, "3+"]`. jaxcc's own estimators need them.
        static: numeric settings that must be Python numbers, such as an array's length. Each value
            of these, or of a setting that is a word, compiles the functions again.
        replicates: how many replicates `run` makes by default.
        level: the level of intervals.
        width: how many replicates are computed together. Lower it if each needs much memory.
        chunk_size: how many replicates `run` computes and saves at a time, by default.
        name: the study's name.
        settings: anything else that decides the results, as plain JSON values, for the record.
        published: a table of figures to set beside the summary, matched on the columns they share.
        repeatable: before a folder is resumed, recompute a few of its replicates to check that the
            code is the same. Turn it off where rounding changes a result, as it does for MCMC.
    """

    scenarios: Any
    simulate: Callable[[Any, dict[str, Any]], Any]
    estimators: Mapping[str, Any]
    _: dataclasses.KW_ONLY
    parameter: str = "Z"
    truth: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None
    ages: Sequence[Any] | None = None
    static: Sequence[str] = ()
    replicates: int = 1000
    level: float = 0.95
    width: int | None = None
    chunk_size: int = 5000
    name: str = "study"
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    published: pd.DataFrame | None = None
    repeatable: bool = True
    run_token: str | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        from jaxcc.studies.estimators import adapt

        object.__setattr__(self, "scenarios", _scenario_table(self.scenarios))
        confidence_level(self.level)
        if self.width is not None:
            whole_number("width", self.width, 1, 10**6)
        for name in self.static:
            if name not in self.scenarios:
                raise unknown("static setting", name, self.scenarios)
        if not isinstance(self.estimators, Mapping) or {type(name) for name in self.estimators} != {
            str
        }:
            raise DataError("Give the estimators as a dictionary by name, with at least one.")
        try:
            json.dumps(self.settings)
        except (TypeError, ValueError):
            raise DataError(
                "settings must hold only numbers, words, lists and dictionaries."
            ) from None
        ready = {name: adapt(name, item, self) for name, item in self.estimators.items()}
        object.__setattr__(self, "_ready", ready)
        object.__setattr__(self, "_rows", self.scenarios.to_dict("records") or [{}])

    def __repr__(self) -> str:
        return f"Study {self.name!r}: {len(self.scenarios)} scenarios for {list(self.estimators)}"

    @property
    def functions(self) -> dict[str, Any]:
        """The estimators, each as a `Batched` or a pure function `(data, scenario)`."""
        return dict(vars(self)["_ready"])

    def for_one_run(self) -> "Study":
        """Return a copy whose functions are traced anew, since a global they read may have changed.

        jaxcc's own functions read none, and keep their compiled programs.
        """
        pure = [item for item in self.estimators.values() if not isinstance(item, Batched | str)]
        own = all(getattr(f, "__module__", "").startswith("jaxcc.") for f in (self.simulate, *pure))
        other = copy.copy(self)
        object.__setattr__(other, "run_token", None if own else secrets.token_hex(8))
        return other

    def scenario(self, index: int) -> dict[str, Any]:
        """Return one scenario's settings."""
        return dict(vars(self)["_rows"][index])

    def run(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        out: Any = None,
        keep: bool = True,
        chunk_size: int | None = None,
        client: Any = None,
    ) -> "StudyResult":
        """Run the study on every local core or device, or on a Dask cluster.

        Under `jaxcc.using(progress=True)` it shows a progress bar with the time remaining.

        Args:
            replicates: how many replicates each scenario gets.
            seed: the random seed. A replicate depends only on it, its index and its scenario's
                settings. The default is the folder's own, or else drawn at random.
            out: a folder to save the replicates in as they finish. A run that is repeated resumes,
                and one with more replicates extends it. One with other settings is refused.
            keep: without a folder, whether to hold the replicates in memory or only the summary.
            chunk_size: how many replicates are computed and saved at a time.
            client: a `distributed.Client`, or the address of its scheduler.
        """
        from jaxcc.studies.runner import run_study

        return run_study(
            self.for_one_run(),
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
        )
