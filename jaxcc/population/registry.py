"""The stock models that an assessment can name. Each is imported only when it is asked for."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcc.errors import unknown

if TYPE_CHECKING:
    from jaxcc.io.lowestoft import Stock
    from jaxcc.population.fit.model import FittableModel
    from jaxcc.population.stock.settings import Settings


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to make one kind of stock model from a folder of files.

    Attributes:
        build: makes the model, from the stock and its complete settings.
        sections: the model's own sections of a model file, with a `Setting` for each key.
        defaults: gives a value for each of those, from the stock and the settings that were stated.
        guide: what the top of a model file says about editing it.
    """

    build: Callable[["Stock", "Settings"], "FittableModel"]
    sections: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    defaults: Callable[["Stock", "Settings"], "Settings"] = lambda stock, given: {}
    guide: str = ""


class Entry(NamedTuple):
    """A model's description for the help, and the module that holds its `RECIPE`."""

    summary: str
    module: str


MODELS = {
    "dirichlet": Entry("Mäntyniemi et al.", "jaxcc.population.dirichlet.settings"),
    "lognormal": Entry("as in SAM", "jaxcc.population.lognormal.settings"),
}
DEFAULT_MODEL = "dirichlet"  # which is also the only one that a model file of format 1 can mean
SAM_MODEL = "lognormal"


def recipe_of(name: str) -> Recipe:
    """Return a model's recipe, or say which models there are."""
    if name not in list(MODELS):
        raise unknown("model", name, MODELS)
    return importlib.import_module(MODELS[name].module).RECIPE  # type: ignore[no-any-return]
