"""Module paths that a release documented, and where their names are now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "inference.objective": "inference.solve.objective",
    "inference.prepared": "inference.solve.setup",
    "inference.problem": "inference.solve.problem",
    "population.checks": "population.diagnostics.checks",
    "population.diagnostics.innovations": "population.diagnostics.residuals",
    "population.diagnostics.peels": "population.diagnostics.retrospective",
    "population.projection": "population.advice.forecast",
    "population.simulation": "population.dirichlet.simulation",
    "studies.stock_bootstrap": "population.diagnostics.bootstrap",
    "weighting.example": "weighting.inputs",
}
RENAMED = {"inference.prepared": {"Binding": "Problem"}}


class _Finder:
    """Makes an old path a module whose names are those of the new one."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "jaxcc" and rest in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        names = vars(importlib.import_module(f"jaxcc.{MOVED[old]}"))
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
        vars(module).update({k: names[new] for k, new in RENAMED.get(old, {}).items()})


sys.meta_path.append(_Finder())
