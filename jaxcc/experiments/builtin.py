"""The built-in studies, by name."""

import importlib
import inspect
from typing import Any

from jaxcc.errors import DataError, listing, unknown
from jaxcc.studies.study import Study

NAMES = (
    "survival-bias", "model-selection", "curve-bias", "composition-bias", "length-bootstrap",
    "population-recovery", "mortality-coverage",
)  # fmt: skip


def builtin_study(name: str, *inputs: Any, **options: Any) -> Study:
    """Return one of the studies that `jaxcc study` runs, ready to `run`.

    Args:
        name: "mortality-coverage", "survival-bias", "model-selection", "curve-bias",
            "composition-bias", "length-bootstrap" or "population-recovery".
        *inputs: for "composition-bias" and "length-bootstrap", your own data or a fit to them. The
            default is simulated example data.
        **options: the study's own options, which `jaxcc study NAME --help` lists. Write them with
            underscores in place of hyphens. The replicates and the seed are given to `run`.

    Returns:
        The study, which has not yet been run.

    Examples:
        >>> study = jaxcc.builtin_study("survival-bias", design="independent")
        >>> len(study.scenarios), study.replicates
        (9, 10000)
    """
    if name not in NAMES:
        raise unknown("study", name, NAMES)
    build = importlib.import_module(f"jaxcc.experiments.{name.replace('-', '_')}").study
    try:
        inspect.signature(build).bind(*inputs, **options)
    except TypeError as error:
        takes = listing(inspect.signature(build).parameters) or "no options"
        raise DataError(f"The study {name} takes {takes}: {error}.") from None
    return build(*inputs, **options)  # type: ignore[no-any-return]
