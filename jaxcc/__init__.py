"""Inference from fish age and length compositions, on JAX.

Names are imported on first use, so `import jaxcc` is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcc import _moved as _moved
from jaxcc._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxcc import likelihoods as likelihoods
    from jaxcc.catchcurve.fit import CatchCurveFit as CatchCurveFit
    from jaxcc.catchcurve.fit import mortality_ratio as mortality_ratio
    from jaxcc.catchcurve.model import CatchCurve as CatchCurve
    from jaxcc.data.compositions import Compositions as Compositions
    from jaxcc.data.sets import CompositionSet as CompositionSet
    from jaxcc.data.sets import CompositionSets as CompositionSets
    from jaxcc.data.table import Reading as Reading
    from jaxcc.errors import DataError as DataError
    from jaxcc.errors import JaxccError as JaxccError
    from jaxcc.errors import JaxccWarning as JaxccWarning
    from jaxcc.experiments.builtin import builtin_study as builtin_study
    from jaxcc.inference.latent_model import LatentFit as LatentFit
    from jaxcc.inference.latent_model import LatentModel as LatentModel
    from jaxcc.inference.minimize import Minimum as Minimum
    from jaxcc.inference.minimize import minimize as minimize
    from jaxcc.inference.model import Model as Model
    from jaxcc.inference.results.bootstrap import Bootstrap as Bootstrap
    from jaxcc.inference.results.comparison import Comparison as Comparison
    from jaxcc.inference.results.comparison import compare as compare
    from jaxcc.inference.results.fit import Fit as Fit
    from jaxcc.inference.results.fit import load_fit as load_fit
    from jaxcc.inference.results.model_fit import ModelFit as ModelFit
    from jaxcc.inference.sampling.posterior import Posterior as Posterior
    from jaxcc.inference.sampling.posterior import load_posterior as load_posterior
    from jaxcc.inference.sampling.posterior import plot_posteriors as plot_posteriors
    from jaxcc.inference.sampling.run import SamplerOptions as SamplerOptions
    from jaxcc.inference.sampling.run import sample as sample
    from jaxcc.inference.sampling.run import sample_batch as sample_batch
    from jaxcc.inference.solve.newton import damped_newton as damped_newton
    from jaxcc.inference.solve.parameters import Linear as Linear
    from jaxcc.inference.solve.parameters import Log as Log
    from jaxcc.inference.solve.parameters import Parameter as Parameter
    from jaxcc.inference.solve.solution import Estimates as Estimates
    from jaxcc.io.example import example_data as example_data
    from jaxcc.io.example import example_stock as example_stock
    from jaxcc.io.read import read as read
    from jaxcc.io.tables import read_table as read_table
    from jaxcc.logits.assignment import assign_ages as assign_ages
    from jaxcc.logits.classic import ClassicKey as ClassicKey
    from jaxcc.logits.classic import ClassicKeyFit as ClassicKeyFit
    from jaxcc.logits.composition import AgeComposition as AgeComposition
    from jaxcc.logits.composition import age_composition as age_composition
    from jaxcc.logits.continuation import conditional_binomials as conditional_binomials
    from jaxcc.logits.continuation import unconditional_proportions as unconditional_proportions
    from jaxcc.logits.example import example_hauls as example_hauls
    from jaxcc.logits.glm import BinomialFit as BinomialFit
    from jaxcc.logits.glm import BinomialGLM as BinomialGLM
    from jaxcc.logits.key import AgeLengthKey as AgeLengthKey
    from jaxcc.logits.key import KeyFit as KeyFit
    from jaxcc.logits.lengths import LengthFit as LengthFit
    from jaxcc.logits.lengths import LengthModel as LengthModel
    from jaxcc.logits.ordinal import LogitBootstrap as LogitBootstrap
    from jaxcc.logits.separate import SeparateKeys as SeparateKeys
    from jaxcc.mortality.fit import MortalityFit as MortalityFit
    from jaxcc.mortality.model import Mortality as Mortality
    from jaxcc.plotting.compositions import plot_bubbles as plot_bubbles
    from jaxcc.plotting.compositions import plot_ternary as plot_ternary
    from jaxcc.population.assessment import Assessment as Assessment
    from jaxcc.population.dirichlet.model import PopulationModel as PopulationModel
    from jaxcc.population.fit.estimate import PopulationEstimate as PopulationEstimate
    from jaxcc.population.fit.posterior import PopulationFit as PopulationFit
    from jaxcc.population.lognormal.model import LognormalModel as LognormalModel
    from jaxcc.runtime.cache import enable_cache as enable_cache
    from jaxcc.runtime.settings import using as using
    from jaxcc.status import Status as Status
    from jaxcc.studies.estimators import SurvivalEstimator as SurvivalEstimator
    from jaxcc.studies.outputs import Batched as Batched
    from jaxcc.studies.outputs import Estimate as Estimate
    from jaxcc.studies.result import StudyResult as StudyResult
    from jaxcc.studies.result import load_study as load_study
    from jaxcc.studies.study import Study as Study
    from jaxcc.survival.estimates import SurvivalEstimates as SurvivalEstimates
    from jaxcc.survival.estimates import estimate_survival as estimate_survival
    from jaxcc.survival.years import MultiyearFit as MultiyearFit
    from jaxcc.survival.years import multiyear as multiyear
    from jaxcc.survival.years import multiyear_batch as multiyear_batch
    from jaxcc.weighting.error_model import ErrorModel as ErrorModel
    from jaxcc.weighting.fit import WeightingFit as WeightingFit
    from jaxcc.weighting.inputs import example_composition_sets as example_composition_sets
    from jaxcc.weighting.inputs import read_composition_sets as read_composition_sets
    from jaxcc.weighting.matrices import read_composition_matrices as read_composition_matrices
    from jaxcc.weighting.model import Weighting as Weighting
    from jaxcc.weighting.model import Zeros as Zeros
    from jaxcc.weighting.sample_sizes import effective_sample_sizes as effective_sample_sizes
    from jaxcc.weighting.tuning import control_rows as control_rows
    from jaxcc.weighting.tuning import tuning as tuning

_NAMES: dict[str, tuple[str, ...]] = {
    "catchcurve.fit": ("CatchCurveFit", "mortality_ratio"),
    "catchcurve.model": ("CatchCurve",),
    "data.compositions": ("Compositions",),
    "data.sets": ("CompositionSet", "CompositionSets"),
    "data.table": ("Reading",),
    "errors": ("DataError", "JaxccError", "JaxccWarning"),
    "experiments.builtin": ("builtin_study",),
    "inference.latent_model": ("LatentFit", "LatentModel"),
    "inference.minimize": ("Minimum", "minimize"),
    "inference.model": ("Model",),
    "inference.results.bootstrap": ("Bootstrap",),
    "inference.results.comparison": ("Comparison", "compare"),
    "inference.results.fit": ("Fit", "load_fit"),
    "inference.results.model_fit": ("ModelFit",),
    "inference.sampling.posterior": ("Posterior", "load_posterior", "plot_posteriors"),
    "inference.sampling.run": ("SamplerOptions", "sample", "sample_batch"),
    "inference.solve.newton": ("damped_newton",),
    "inference.solve.parameters": ("Linear", "Log", "Parameter"),
    "inference.solve.solution": ("Estimates",),
    "io.example": ("example_data", "example_stock"),
    "io.read": ("read",),
    "io.tables": ("read_table",),
    "likelihoods": ("likelihoods",),
    "logits.assignment": ("assign_ages",),
    "logits.classic": ("ClassicKey", "ClassicKeyFit"),
    "logits.composition": ("AgeComposition", "age_composition"),
    "logits.continuation": ("conditional_binomials", "unconditional_proportions"),
    "logits.example": ("example_hauls",),
    "logits.glm": ("BinomialFit", "BinomialGLM"),
    "logits.key": ("AgeLengthKey", "KeyFit"),
    "logits.lengths": ("LengthFit", "LengthModel"),
    "logits.ordinal": ("LogitBootstrap",),
    "logits.separate": ("SeparateKeys",),
    "mortality.fit": ("MortalityFit",),
    "mortality.model": ("Mortality",),
    "plotting.compositions": ("plot_bubbles", "plot_ternary"),
    "population.assessment": ("Assessment",),
    "population.dirichlet.model": ("PopulationModel",),
    "population.fit.estimate": ("PopulationEstimate",),
    "population.fit.posterior": ("PopulationFit",),
    "population.lognormal.model": ("LognormalModel",),
    "runtime.cache": ("enable_cache",),
    "runtime.settings": ("using",),
    "status": ("Status",),
    "studies.estimators": ("SurvivalEstimator",),
    "studies.outputs": ("Batched", "Estimate"),
    "studies.result": ("StudyResult", "load_study"),
    "studies.study": ("Study",),
    "survival.estimates": ("SurvivalEstimates", "estimate_survival"),
    "survival.years": ("MultiyearFit", "multiyear", "multiyear_batch"),
    "weighting.error_model": ("ErrorModel",),
    "weighting.fit": ("WeightingFit",),
    "weighting.inputs": ("example_composition_sets", "read_composition_sets"),
    "weighting.matrices": ("read_composition_matrices",),
    "weighting.model": ("Weighting", "Zeros"),
    "weighting.sample_sizes": ("effective_sample_sizes",),
    "weighting.tuning": ("control_rows", "tuning"),
}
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
