"""Warnings for fits that measure the constant that stands for zeros, and not the data."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.sets import CompositionSets
from jaxcc.data.zeros import MOST_REPLACED
from jaxcc.errors import listing, warn
from jaxcc.weighting.catalogue import DENSITIES, FORMS
from jaxcc.weighting.fit import WeightingFit

_AIC_MOVE = 10  # a difference in AIC that would settle a comparison
_VARIANCE_MOVE = 2.0


def warn_of_constants(fit: WeightingFit) -> None:
    """Warn where a constant stands for many values, or where the assessment's decides the fits."""
    treated, sentences = fit.prepared.get(False, ()), []
    if many := [t for t in treated if t.replaced > MOST_REPLACED]:
        shares = listing([f"{t.data.name} ({t.replaced:.1%})" for t in many], 6)
        sentences.append(
            f"A constant stands for over 5% of the observed values in {shares}. The Dirichlet and "
            "logistic-normal fits depend on it, and it can reverse their ranking: see the "
            "sensitivity table, or pool more bins."
        )
    # A few zeros are enough, if the constant is tiny. Only a refit without it can tell.
    rows = [
        row
        for row, t in enumerate(treated)
        if t.data.added_constant and t.replaced > 0 and not t.data.problem
    ]
    if rows and (changes := _changes(fit, rows)):
        sentences.append(
            "The constant that the assessment added to its zeros decides these fits: "
            f"{listing(changes, 4)}. Take it out with remove_added (--remove-added) before you "
            "rely on their ranking or their estimates."
        )
    if sentences:
        warn(" ".join(sentences))


def _changes(fit: WeightingFit, rows: list[int]) -> list[str]:
    """Refit some sets without their added constant, and describe each that changes much."""
    names = tuple(name for name in fit.model.likelihoods if FORMS[name].scale == DENSITIES)
    if not names:
        return []
    zeros = dataclasses.replace(fit.model.zeros, remove_added=True)
    model: Any = dataclasses.replace(fit.model, likelihoods=names, zeros=zeros)
    sets = CompositionSets([fit.data[row] for row in rows])
    again = model._fit_sets(sets, fit.options["starts"], fit.options["max_iterations"])
    keys = ["dataset", "likelihood"]
    both = fit.to_frame().merge(again.to_frame(), on=keys, suffixes=("", "_without"))
    both = both[(both["ranked_with"] != "") & (both["ranked_with_without"] != "")]
    found = ((name, _change(part)) for name, part in both.groupby("dataset", sort=False))
    return [f"{name} (without it, {change})" for name, change in found if change]


def _change(rows: pd.DataFrame) -> str:
    now, then = rows["delta_aic"].to_numpy(), rows["delta_aic_without"].to_numpy()
    names, best = rows["likelihood"].to_numpy(), now.argmin()
    if now[then.argmin()] > 2 and then[best] > 2:
        return f"{names[then.argmin()]} is best in place of {names[best]}"
    if (moved := (np.maximum(now, then) > _AIC_MOVE) & (np.minimum(now, then) < 2)).any():
        i = moved.argmax()
        return f"{names[i]} is {then[i]:.1f} from the best AIC, not {now[i]:.1f}"
    # The first is usually the simplest. A correlated form's sigma can move with phi alone.
    key, power = ("alpha0", 1) if names[0] == "dirichlet" else ("sigma", 2)
    first, second = rows[[key, f"{key}_without"]].to_numpy()[0]
    if abs(np.log(first / second)) * power > np.log(_VARIANCE_MOVE):
        return f"{key} of {names[0]} is {second:.3g}, not {first:.3g}"
    return ""
