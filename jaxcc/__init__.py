"""Inference from fish age and length compositions, on JAX.

Names are imported on first use, so `import jaxcc` is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcc._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxcc import likelihoods as likelihoods
    from jaxcc.catchcurve.comparison import Comparison as Comparison
    from jaxcc.catchcurve.comparison import compare as compare
    from jaxcc.catchcurve.fit import CatchCurveFit as CatchCurveFit
    from jaxcc.catchcurve.model import CatchCurve as CatchCurve
    from jaxcc.data.compositions import Compositions as Compositions
    from jaxcc.errors import DataError as DataError
    from jaxcc.errors import JaxccError as JaxccError
    from jaxcc.errors import JaxccWarning as JaxccWarning
    from jaxcc.inference.bootstrap import Bootstrap as Bootstrap
    from jaxcc.inference.minimize import Minimum as Minimum
    from jaxcc.inference.minimize import minimize as minimize
    from jaxcc.inference.newton import damped_newton as damped_newton
    from jaxcc.inference.parameters import Linear as Linear
    from jaxcc.inference.parameters import Log as Log
    from jaxcc.inference.parameters import Parameter as Parameter
    from jaxcc.inference.status import Status as Status
    from jaxcc.io.example import example_data as example_data
    from jaxcc.io.read import read as read
    from jaxcc.plotting.bubbles import plot_bubbles as plot_bubbles
    from jaxcc.plotting.ternary import plot_ternary as plot_ternary
    from jaxcc.runtime.programs import enable_cache as enable_cache
    from jaxcc.runtime.settings import using as using

_NAMES: dict[str, tuple[str, ...]] = {
    "catchcurve.comparison": ("Comparison", "compare"),
    "catchcurve.fit": ("CatchCurveFit",),
    "catchcurve.model": ("CatchCurve",),
    "catchcurve.posterior": ("mortality_ratio",),
    "data.compositions": ("Compositions",),
    "errors": ("DataError", "JaxccError", "JaxccWarning"),
    "inference.bootstrap": ("Bootstrap",),
    "inference.minimize": ("Minimum", "minimize"),
    "inference.newton": ("damped_newton",),
    "inference.parameters": ("Linear", "Log", "Parameter"),
    "inference.sampling.posterior": ("Posterior", "plot_posteriors"),
    "inference.sampling.run": ("SamplerOptions", "sample", "sample_batch"),
    "inference.sampling.storage": ("load_posterior",),
    "inference.status": ("Status",),
    "io.example": ("example_data",),
    "io.read": ("read",),
    "io.tables": ("read_table",),
    "likelihoods": ("likelihoods",),
    "plotting.bubbles": ("plot_bubbles",),
    "plotting.ternary": ("plot_ternary",),
    "runtime.programs": ("enable_cache",),
    "runtime.settings": ("using",),
}
for _family in ("survival", "weighting", "logits", "population", "studies"):
    _public = importlib.import_module(f"jaxcc.{_family}").PUBLIC
    _NAMES.update({f"{_family}.{home}": names for home, names in _public.items()})
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcc' has no attribute {name!r}")
    module = importlib.import_module(f"jaxcc.{_HOMES[name]}")
    globals()[name] = module if name == _HOMES[name] else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
