"""Inference from fish age and length compositions, on JAX.

Names are imported on first use, so `import jaxcc` is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcc._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxcc import likelihoods as likelihoods
    from jaxcc.catchcurve.fit import CatchCurveFit as CatchCurveFit
    from jaxcc.catchcurve.model import CatchCurve as CatchCurve
    from jaxcc.catchcurve.ratio import mortality_ratio as mortality_ratio
    from jaxcc.data.compositions import Compositions as Compositions
    from jaxcc.data.table import Reading as Reading
    from jaxcc.errors import DataError as DataError
    from jaxcc.errors import JaxccError as JaxccError
    from jaxcc.errors import JaxccWarning as JaxccWarning
    from jaxcc.inference.bootstrap import Bootstrap as Bootstrap
    from jaxcc.inference.comparison import Comparison as Comparison
    from jaxcc.inference.comparison import compare as compare
    from jaxcc.inference.estimates import Estimates as Estimates
    from jaxcc.inference.fit import Fit as Fit
    from jaxcc.inference.fit import load_fit as load_fit
    from jaxcc.inference.latent.fit import LatentFit as LatentFit
    from jaxcc.inference.latent.model import LatentModel as LatentModel
    from jaxcc.inference.minimize import Minimum as Minimum
    from jaxcc.inference.minimize import minimize as minimize
    from jaxcc.inference.model import Model as Model
    from jaxcc.inference.model_fit import ModelFit as ModelFit
    from jaxcc.inference.newton import damped_newton as damped_newton
    from jaxcc.inference.parameters import Linear as Linear
    from jaxcc.inference.parameters import Log as Log
    from jaxcc.inference.parameters import Parameter as Parameter
    from jaxcc.inference.sampling.posterior import Posterior as Posterior
    from jaxcc.inference.sampling.posterior import plot_posteriors as plot_posteriors
    from jaxcc.inference.sampling.run import SamplerOptions as SamplerOptions
    from jaxcc.inference.sampling.run import sample as sample
    from jaxcc.inference.sampling.run import sample_batch as sample_batch
    from jaxcc.inference.sampling.storage import load_posterior as load_posterior
    from jaxcc.inference.status import Status as Status
    from jaxcc.io.example import example_data as example_data
    from jaxcc.io.example_stock import example_stock as example_stock
    from jaxcc.io.read import read as read
    from jaxcc.io.tables import read_table as read_table
    from jaxcc.logits.assignment import assign_ages as assign_ages
    from jaxcc.logits.bootstrap import LogitBootstrap as LogitBootstrap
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
    from jaxcc.logits.separate import SeparateKeys as SeparateKeys
    from jaxcc.mortality.fit import MortalityFit as MortalityFit
    from jaxcc.mortality.model import Mortality as Mortality
    from jaxcc.plotting.bubbles import plot_bubbles as plot_bubbles
    from jaxcc.plotting.ternary import plot_ternary as plot_ternary
    from jaxcc.population.assessment import Assessment as Assessment
    from jaxcc.population.estimated import PopulationEstimate as PopulationEstimate
    from jaxcc.population.fit import PopulationFit as PopulationFit
    from jaxcc.population.lognormal.model import LognormalModel as LognormalModel
    from jaxcc.population.model import PopulationModel as PopulationModel
    from jaxcc.runtime.cache import enable_cache as enable_cache
    from jaxcc.runtime.settings import using as using
    from jaxcc.studies.builtin import builtin_study as builtin_study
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
    from jaxcc.survival.years_batch import multiyear_batch as multiyear_batch
    from jaxcc.weighting.error_model import ErrorModel as ErrorModel
    from jaxcc.weighting.example import example_composition_sets as example_composition_sets
    from jaxcc.weighting.fit import WeightingFit as WeightingFit
    from jaxcc.weighting.inputs import CompositionSet as CompositionSet
    from jaxcc.weighting.inputs import CompositionSets as CompositionSets
    from jaxcc.weighting.inputs import read_composition_sets as read_composition_sets
    from jaxcc.weighting.matrices import read_composition_matrices as read_composition_matrices
    from jaxcc.weighting.model import Weighting as Weighting
    from jaxcc.weighting.model import Zeros as Zeros
    from jaxcc.weighting.sample_sizes import effective_sample_sizes as effective_sample_sizes
    from jaxcc.weighting.tuning import control_rows as control_rows
    from jaxcc.weighting.tuning import tuning as tuning

_NAMES: dict[str, tuple[str, ...]] = {
    "catchcurve.fit": ("CatchCurveFit",),
    "catchcurve.model": ("CatchCurve",),
    "catchcurve.ratio": ("mortality_ratio",),
    "data.compositions": ("Compositions",),
    "data.table": ("Reading",),
    "errors": ("DataError", "JaxccError", "JaxccWarning"),
    "inference.bootstrap": ("Bootstrap",),
    "inference.comparison": ("Comparison", "compare"),
    "inference.estimates": ("Estimates",),
    "inference.fit": ("Fit", "load_fit"),
    "inference.latent.fit": ("LatentFit",),
    "inference.latent.model": ("LatentModel",),
    "inference.minimize": ("Minimum", "minimize"),
    "inference.model": ("Model",),
    "inference.model_fit": ("ModelFit",),
    "inference.newton": ("damped_newton",),
    "inference.parameters": ("Linear", "Log", "Parameter"),
    "inference.sampling.posterior": ("Posterior", "plot_posteriors"),
    "inference.sampling.run": ("SamplerOptions", "sample", "sample_batch"),
    "inference.sampling.storage": ("load_posterior",),
    "inference.status": ("Status",),
    "io.example": ("example_data",),
    "io.example_stock": ("example_stock",),
    "io.read": ("read",),
    "io.tables": ("read_table",),
    "likelihoods": ("likelihoods",),
    "logits.assignment": ("assign_ages",),
    "logits.bootstrap": ("LogitBootstrap",),
    "logits.classic": ("ClassicKey", "ClassicKeyFit"),
    "logits.composition": ("AgeComposition", "age_composition"),
    "logits.continuation": ("conditional_binomials", "unconditional_proportions"),
    "logits.example": ("example_hauls",),
    "logits.glm": ("BinomialFit", "BinomialGLM"),
    "logits.key": ("AgeLengthKey", "KeyFit"),
    "logits.lengths": ("LengthFit", "LengthModel"),
    "logits.separate": ("SeparateKeys",),
    "mortality.fit": ("MortalityFit",),
    "mortality.model": ("Mortality",),
    "plotting.bubbles": ("plot_bubbles",),
    "plotting.ternary": ("plot_ternary",),
    "population.assessment": ("Assessment",),
    "population.estimated": ("PopulationEstimate",),
    "population.lognormal.model": ("LognormalModel",),
    "population.fit": ("PopulationFit",),
    "population.model": ("PopulationModel",),
    "runtime.cache": ("enable_cache",),
    "runtime.settings": ("using",),
    "studies.builtin": ("builtin_study",),
    "studies.estimators": ("SurvivalEstimator",),
    "studies.outputs": ("Batched", "Estimate"),
    "studies.result": ("StudyResult", "load_study"),
    "studies.study": ("Study",),
    "survival.estimates": ("SurvivalEstimates", "estimate_survival"),
    "survival.years": ("MultiyearFit", "multiyear"),
    "survival.years_batch": ("multiyear_batch",),
    "weighting.example": ("example_composition_sets",),
    "weighting.fit": ("WeightingFit",),
    "weighting.inputs": ("CompositionSet", "CompositionSets", "read_composition_sets"),
    "weighting.error_model": ("ErrorModel",),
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
