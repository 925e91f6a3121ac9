"""What a simulation study is: scenarios, a simulator and estimators."""

import copy
import dataclasses
import itertools
import json
import numbers
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, confidence_level, unknown, whole_number
from jaxcc.studies.estimators import adapt_all
from jaxcc.studies.outputs import Batched

MAX_SCENARIOS = 100_000
_RESERVED = frozenset({
    "scenario", "replicate", "estimator", "parameter", "estimate", "se", "lower", "upper", "truth",
    "selected", "status", "replicates", "failures", "failure_rate", "mean", "bias", "sd", "rmse",
    "mean_se", "coverage", "intervals", "selection_rate", "statuses",
})  # fmt: skip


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
                f"The results use the name {name!r}: call that scenario setting something else. "
                f"As true_{name}, it is still the true value of a parameter of that name."
            )
        if len({isinstance(_plain(name, value), str) for value in table[name]}) > 1:
            raise DataError(f"The scenario setting {name} mixes words and numbers: use one kind.")
        if table[name].dtype.kind in "iu" and table[name].abs().max() >= 2**31:
            table[name] = table[name].astype(float)  # the kernels' integers have 32 bits
    return table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StudyDefinition:
    """The checked settings of a `Study`, which documents them."""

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
        ready = adapt_all(self.estimators, self.parameter, self.ages, self.level)
        object.__setattr__(self, "_ready", ready)
        object.__setattr__(self, "_rows", self.scenarios.to_dict("records") or [{}])

    def __repr__(self) -> str:
        return f"Study {self.name!r}: {len(self.scenarios)} scenarios for {list(self.estimators)}"

    @property
    def _functions(self) -> dict[str, Any]:
        """The estimators, each as a `Batched` or a pure function `(data, scenario)`."""
        return dict(vars(self)["_ready"])

    @property
    def _on_host(self) -> bool:
        """Whether some estimator needs the simulated data on the host."""
        return any(isinstance(item, Batched) for item in self.estimators.values())

    def _for_one_run(self) -> Self:
        """Return a copy whose functions are traced anew, since a global they read may have changed.

        jaxcc's own functions read none. A program is compiled again only if it has changed.
        """
        pure = [item for item in self.estimators.values() if not isinstance(item, Batched | str)]
        # A bound method, such as a model's own `estimate`, is as foreign as its object.
        owners = (getattr(f, "__self__", f) for f in (self.simulate, *pure))
        own = all(str(getattr(f, "__module__", "")).startswith("jaxcc.") for f in owners)
        other = copy.copy(self)
        object.__setattr__(other, "run_token", None if own else secrets.token_hex(8))
        return other

    def scenario(self, index: int) -> dict[str, Any]:
        """Return one scenario's settings.

        Args:
            index: its row in `scenarios`, counted from 0.
        """
        return dict(vars(self)["_rows"][index])
