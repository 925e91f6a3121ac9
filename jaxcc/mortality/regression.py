"""Pauly's length-converted catch curve: a straight line through log fish per year of age."""

import numpy as np
import pandas as pd

from jaxcc.inference.status import Status
from jaxcc.inference.student import student
from jaxcc.mortality.options import MortalityOptions
from jaxcc.mortality.samples import Samples


def length_converted(options: MortalityOptions, found: Samples) -> pd.DataFrame:
    """Fit each sample's classes that have fish, from `first_length` or else from past the peak."""
    assert options.growth is not None
    (Linf, K), ruler, middles = options.growth, found.axis.ruler, found.axis.middles
    age = -np.log1p(-np.where(ruler.inside, middles, 0) / Linf) / K
    used = ruler.inside & (found.counts > 0) & (found.problems == "")[:, None]
    y = np.log(np.where(used, found.counts, 1) / ruler.span)
    if options.first_length is None:
        used &= np.arange(len(age)) > np.where(used, y, -np.inf).argmax(1)[:, None]
    count = used.sum(1)
    enough, n = count > 2, np.maximum(count, 3)
    x, y = (used * (v - (used * v).sum(1, keepdims=True) / n[:, None]) for v in (age, y))
    spread = np.where(enough, (x * x).sum(1), np.nan)
    Z = -(x * y).sum(1) / spread
    se = np.sqrt(((y + Z[:, None] * x) ** 2).sum(1) / (n - 2) / spread)
    half = student(n - 2.0, options.level) * se
    message = np.where(Z <= 0, "The line is flat or rising: raise first_length.", "").astype(object)
    message[~enough] = "A line needs three classes with fish past the peak: give first_length."
    if options.unit is not None:
        message[message == ""] = "These limits take no account of hauls."
    status = np.select([~enough, Z <= 0], [Status.INVALID_DATA.label, "unreliable"], "converged")
    return pd.DataFrame({
        "sample": found.labels,
        "Z": Z, "Z_se": se, "Z_lower": Z - half, "Z_upper": Z + half,
        "n": (used * found.counts).sum(1),
        "first_length": np.where(enough, middles[used.argmax(1)], np.nan),
        "last_length": np.where(enough, np.where(used, middles, 0).max(1), np.nan),
        "status": status,
        "message": np.where(found.problems == "", message, found.problems),
    })  # fmt: skip
