"""All that users call says what each argument is and what comes back, and its example runs."""

import doctest
import enum
import functools
import inspect
import re
import sys

import pytest

import jaxcc

# Users call these, beside the models and likelihoods. Every other class is only handed to them.
BUILT_BY_USERS = """
    AgeLengthKey Batched BinomialGLM ClassicKey CompositionSet CompositionSets Compositions
    ErrorModel Estimate LengthModel Linear Log LognormalModel Parameter PopulationModel
    SamplerOptions SeparateKeys Study SurvivalEstimator Weighting Zeros
"""
MAIN = """
    AgeLengthKey Assessment CatchCurve ClassicKey Compositions LatentModel LengthModel Model
    Mortality Study Weighting age_composition assign_ages builtin_study compare estimate_survival
    load_fit multiyear read read_composition_sets tuning using
"""


def is_function(item):
    return inspect.isfunction(item) or inspect.ismethod(item)


def members(kind):
    """Yield the public methods and properties that jaxcc itself gives a class."""
    for name in dir(kind):
        home = next((base for base in kind.__mro__ if name in vars(base)), object)
        if not name.startswith("_") and home.__module__.startswith("jaxcc"):
            item = getattr(kind, name, None)
            if is_function(item) or isinstance(item, property | functools.cached_property):
                yield name, item


def results(function):
    """Yield the classes of jaxcc's that a function says it returns."""
    text = str(inspect.signature(function).return_annotation)
    for word in re.findall(r"\b[A-Z]\w+", text):
        kind = getattr(sys.modules[function.__module__], word, None)
        if inspect.isclass(kind) and kind.__module__.startswith("jaxcc"):
            yield kind


def public():
    """Find the exported names, their methods, and the results that those lead to."""
    waiting = [getattr(jaxcc, name) for name in jaxcc.__all__ if name != "likelihoods"]
    waiting += [getattr(jaxcc.likelihoods, name) for name in jaxcc.likelihoods.__all__]
    found = {}
    for item in waiting:
        if not hasattr(item, "__qualname__") or item.__qualname__ in found:
            continue
        found[item.__qualname__] = item
        if is_function(item):
            waiting += results(item)
        elif inspect.isclass(item):
            for name, member in members(item):
                found[f"{item.__qualname__}.{name}"] = member
                waiting += results(member) if is_function(member) else ()
    return found


PUBLIC = public()


def gaps(item):
    """Yield what a docstring leaves unsaid."""
    text = inspect.getdoc(item) or ""
    if not text or text.startswith(f"{getattr(item, '__name__', '')}("):
        yield "no docstring"
        return
    if inspect.isclass(item):
        built = item.__name__ in BUILT_BY_USERS.split() or issubclass(item, jaxcc.Model)
        built = built or item.__name__ in jaxcc.likelihoods.__all__
        if issubclass(item, enum.Enum) or not built:
            return
    elif not is_function(item):
        return
    signature = inspect.signature(item)
    for name in signature.parameters:
        if name not in ("self", "cls") and not re.search(rf"^ +\**{name}:", text, re.MULTILINE):
            yield f"the argument {name}"
    returns = not inspect.isclass(item) and signature.return_annotation not in (None, "None")
    if returns and not re.search(r"\AReturn |^(Returns|Yields):", text, re.MULTILINE):
        yield "what comes back"


def test_each_argument_and_result_is_named():
    missing = {name: found for name, item in PUBLIC.items() if (found := list(gaps(item)))}
    assert not missing


def test_a_gap_is_noticed():
    def shift(values, by) -> list:
        """Move values.

        Args:
            values: the numbers.
        """

    assert list(gaps(shift)) == ["the argument by", "what comes back"]
    assert {"Mortality.fit", "MortalityFit.plot", "PopulationEstimate.at_age"} <= set(PUBLIC)


def test_the_main_names_have_examples():
    assert [name for name in MAIN.split() if ">>>" not in PUBLIC[name].__doc__] == []


EXAMPLES = {
    item.__doc__: name for name, item in reversed(PUBLIC.items()) if ">>>" in (item.__doc__ or "")
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("default::jaxcc.errors.JaxccWarning")
@pytest.mark.parametrize(("text", "name"), EXAMPLES.items(), ids=EXAMPLES.values())
def test_example(text, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"jaxcc": jaxcc}, name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert doctest.DocTestRunner(optionflags=flags).run(example).failed == 0
