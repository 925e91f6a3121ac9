"""Module paths that a release documented still import, and give the names of their new homes."""

import importlib
import subprocess
import sys

import pytest

from jaxcc._moved import MOVED, RENAMED
from tests.conftest import ROOT

# Run in a new process. The package is forgotten before each statement, so that no path is
# helped by the import of another.
FIRST_IMPORTS = """
import importlib, sys

for statement, found, home, name in {cases!r}:
    for module in [x for x in sys.modules if x.partition(".")[0] == "jaxcc"]:
        del sys.modules[module]
    sys.meta_path[:] = [x for x in sys.meta_path if type(x).__module__ != "jaxcc._moved"]
    exec(statement, names := dict())
    assert eval(found, names) is getattr(importlib.import_module(home), name), statement
    print(statement)
"""


def own_names(path):
    """Return the public classes and functions that a module defines."""
    module = importlib.import_module(path)
    return [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and getattr(value, "__module__", None) == path
    ]


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_objects_of_its_new_home(old):
    moved, home = (importlib.import_module(f"jaxcc.{path}") for path in (old, MOVED[old]))
    assert (moved.__name__, home.__name__) == (f"jaxcc.{old}", f"jaxcc.{MOVED[old]}")
    assert own_names(home.__name__)
    names = {name: name for name in vars(home) if not name.startswith("__")} | RENAMED.get(old, {})
    for was, now in names.items():
        assert getattr(moved, was) is getattr(home, now), was


@pytest.mark.parametrize(
    "place",
    [
        "inference.objective.Objective",
        "inference.prepared.Binding",
        "inference.problem.Problem",
        "population.checks.PredictiveCheck",
        "population.diagnostics.innovations.Residuals",
        "population.diagnostics.peels.Retrospective",
        "population.projection.Projection",
        "population.simulation.Simulation",
        "studies.stock_bootstrap.StockBootstrap",
        "weighting.example.example_table",
    ],
)
def test_a_name_of_a_release_is_still_at_its_path(place):
    """These are written out, so that an entry cannot leave the table unnoticed."""
    path, _, name = place.rpartition(".")
    assert callable(getattr(importlib.import_module(f"jaxcc.{path}"), name))


@pytest.mark.parametrize(
    ("statement", "found"),
    [("import {old}", "{old}.{name}"), ("from {old} import {name}", "{name}")],
    ids=["import", "from"],
)
def test_an_old_path_can_be_the_first_import(statement, found):
    cases = []
    for old, new in MOVED.items():
        words = {"old": f"jaxcc.{old}", "name": own_names(home := f"jaxcc.{new}")[0]}
        cases.append((statement.format(**words), found.format(**words), home, words["name"]))
    command = [sys.executable, "-c", FIRST_IMPORTS.format(cases=cases)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [case[0] for case in cases]


@pytest.mark.parametrize(
    "path",
    [
        "jaxcc.nowhere",
        "jaxcc.inference.nowhere",
        "jaxcc.inference.problems",
        "jaxcc.inference.problem.nowhere",
        "jaxcc.weighting.problem",
    ],
)
def test_an_unknown_path_is_not_found(path):
    with pytest.raises(ModuleNotFoundError, match=path):
        importlib.import_module(path)


def test_the_same_path_in_another_package_is_not_found(tmp_path, monkeypatch):
    (tmp_path / "not_jaxcc" / "inference").mkdir(parents=True)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match=r"not_jaxcc\.inference\.problem"):
        importlib.import_module("not_jaxcc.inference.problem")
