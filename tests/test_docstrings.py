"""All that users call says what each argument is and what comes back, and its example runs."""

import doctest
import functools
import importlib
import inspect
import re
import sys

import pytest

import jaxcc
from jaxcc.likelihoods import autoregressive, correlations, distributions
from jaxcc.population import examples, parts
from jaxcc.survival import curve, random_effects

# Users call these, beside the models and IMPORTED. Every other class is only handed to them.
BUILT_BY_USERS = """
    AgeLengthKey Batched BinomialGLM ClassicKey CompositionSets Compositions
    Estimate LengthModel Linear Log LognormalModel Parameter PopulationModel
    SamplerOptions Study SurvivalEstimator Weighting Zeros
"""
MAIN = """
    AgeLengthKey Assessment CatchCurve ClassicKey Compositions LatentModel LengthModel Model
    Mortality Study Weighting age_composition assign_ages builtin_study compare estimate_survival
    load_fit multiyear read read_composition_sets tuning using
"""
# What the manual tells users to import from below the top level.
IMPORTED = [
    *(getattr(parts, name) for name in parts.__all__),
    *(examples.appendix4, examples.size_structured, examples.two_areas),
    *(correlations.ar1, correlations.ar2, correlations.arma, autoregressive.year_weights),
    *(distributions.LogisticNormal, distributions.CorrelatedLogisticNormal),
    *(curve.Curve, random_effects.fit_years),
    *(
        getattr(module, name)
        for module in (getattr(jaxcc.likelihoods, name) for name in jaxcc.likelihoods.__all__)
        for name in ("log_density", "sample", "moments")
        if inspect.ismodule(module) and hasattr(module, name)
    ),
]
# These have no underscore because other modules of jaxcc call them, but users have no need to.
INTERNAL = {
    "joins a model to the optimiser": """
        Model.bind Model.set_up CurveOptions.layout WeightingOptions.parameters Regression.refit
        Regression.estimable Transform.slope Transform.to_natural Transform.to_working
    """,
    "joins a stock model to its analyses": """
        StockModel.catch_in_weight StockModel.doubt StockModel.history StockModel.objective
        StockModel.observe StockModel.outlook StockModel.per_recruit StockModel.pointwise
        StockModel.posterior_at StockModel.prior_draws StockModel.standardised StockModel.labels
        StockModel.sources StockModel.process_sources
    """,
    "assembles a result or a message": """
        Solution.named Solution.put Solution.unfitted OrdinalFit.table SeparateKeys.from_samples
        Compositions.place CompositionSet.place CompositionSet.keeping CompositionSets.row
        Observation.refuse Observation.source
    """,
    "is one step of a fit or a simulation": """
        Zeros.apply Zeros.restore Zeros.with_constant ErrorModel.draw Process.broadcast
        Recruitment.by_area Recruitment.deviations Recruitment.innovations Recruitment.log_density
        Recruitment.log_medians Recruitment.shifts
    """,
}


def is_function(item):
    return inspect.isfunction(item) or inspect.ismethod(item)


def members(kind):
    """Yield the public methods and properties that jaxcc itself gives a class."""
    internal = " ".join(INTERNAL.values()).split()
    for name in dir(kind):
        home = next((base for base in kind.__mro__ if name in vars(base)), object)
        hidden = any(f"{base.__name__}.{name}" in internal for base in kind.__mro__)
        if not (hidden or name.startswith("_")) and home.__module__.startswith("jaxcc"):
            item = getattr(kind, name, None)
            if is_function(item) or isinstance(item, property | functools.cached_property):
                yield name, item


def results(function):
    """Yield the classes of jaxcc's that a function says it returns."""
    text = str(inspect.signature(function).return_annotation)
    for home, word in re.findall(r"(?:(jaxcc[\w.]*)\.)?\b([A-Z]\w+)", text):
        module = sys.modules[home or function.__module__]
        # A class that is imported only for type checking is no attribute of the module.
        if late := re.search(rf"from (jaxcc\S+) import .*\b{word}\b", inspect.getsource(module)):
            module = importlib.import_module(late[1])
        kind = getattr(module, word, None)
        if inspect.isclass(kind) and kind.__module__.startswith("jaxcc"):
            yield kind


def public():
    """Find the exported names, their methods, and the results that those lead to."""
    waiting = [getattr(jaxcc, name) for name in jaxcc.__all__ if name != "likelihoods"]
    waiting += [getattr(jaxcc.likelihoods, name) for name in jaxcc.likelihoods.__all__]
    waiting += IMPORTED
    found = {}
    for item in waiting:
        if not hasattr(item, "__qualname__") or item in found.values():
            continue
        title = item.__qualname__
        if item in IMPORTED or title in found:  # several modules have a sample, or a Curve
            title = f"{item.__module__}.{title}"
        found[title] = item
        if is_function(item):
            waiting += results(item)
        elif inspect.isclass(item):
            for name, member in members(item):
                found[f"{title}.{name}"] = member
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
        if not (built or item in IMPORTED):
            return
    elif not is_function(item):
        return
    signature = inspect.signature(item)
    names = [name for name in signature.parameters if not name.startswith("_")]
    # The analyses of a stock are functions of a fit, which its class binds as methods.
    analysis = item.__module__.startswith("jaxcc.population") and names[:1] == ["fit"]
    for name in names[analysis:]:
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
    assert {"Retrospective.plot", "Projection.plot", "Simulation.data"} <= set(PUBLIC)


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
