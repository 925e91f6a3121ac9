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

    The options are the command's own, with underscores.
    """
    if name not in NAMES:
        raise unknown("study", name, NAMES)
    build = importlib.import_module(f"jaxcc.studies.{name.replace('-', '_')}").study
    try:
        inspect.signature(build).bind(*inputs, **options)
    except TypeError as error:
        takes = listing(inspect.signature(build).parameters) or "no options"
        raise DataError(f"The study {name} takes {takes}: {error}.") from None
    return build(*inputs, **options)  # type: ignore[no-any-return]
