"""Choosing the likelihood whose residuals are shown for each data set."""

from collections.abc import Callable, Iterable

import pandas as pd

from jaxcc.data.sets import CompositionSet, CompositionSets, with_fleet_names
from jaxcc.errors import DataError, listing, warn
from jaxcc.weighting.catalogue import DEFAULT, FORMS
from jaxcc.weighting.error_model import ErrorModel
from jaxcc.weighting.options import WeightingOptions

OWN, BEST = "assessment", "best"


def assessment_law(model: WeightingOptions, data: CompositionSet) -> ErrorModel:
    """Return the likelihood that the assessment used for a set, at its own parameter."""
    if not data.problem and data.likelihood not in FORMS:
        raise DataError(
            f"{data.name}: the input does not show the assessment's likelihood. Name one instead."
        )
    treated = model._prepare(data, True)
    if treated.data.problem or data.origin is None:
        raise DataError(f"{data.name}: {treated.data.problem}")
    names = model.parameters(data.likelihood)
    return ErrorModel(model, data.likelihood, treated, dict.fromkeys(names, data.origin.parameter))


def laws_to_diagnose(
    model: WeightingOptions,
    sets: CompositionSets,
    likelihood: str | None,
    select: Callable[[str, str | None], ErrorModel],
) -> list[ErrorModel]:
    """Return a likelihood for every set that has one, and warn of those with none.

    The default is the assessment's own, unless that is not known or the model was given its
    likelihoods by name. Then it is the best. `select` is called only where a fit is needed.
    """
    laws, failed = [], {}
    wanted = str(likelihood).lower()
    for item in sets:
        usual = likelihood is None and model.likelihoods == DEFAULT and item.likelihood in FORMS
        try:
            own = usual or wanted == OWN
            laws.append(assessment_law(model, item) if own else select(item.name, likelihood))
        except DataError as error:
            failed[item.name] = error
    if not laws:
        raise next(iter(failed.values()))
    if failed:
        warn(f"These data sets have no such fit, and were left out: {listing(failed)}.")
    return laws


def joined(laws: Iterable[ErrorModel], table: Callable[[ErrorModel], pd.DataFrame]) -> pd.DataFrame:
    """Return the tables of several likelihoods, one below another."""
    laws = list(laws)
    frame = pd.concat(map(table, laws), ignore_index=True)
    return with_fleet_names(frame, (law.data for law in laws))
