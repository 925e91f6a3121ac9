"""Where a data set sits in an assessment, and how the assessment weighted it."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

AGE_AT_LENGTH = "age-at-length"


class Sample(NamedTuple):
    """When one composition was taken. `length` is the lower end of an age-at-length's class."""

    year: str
    season: str = ""
    length: float = 0.0

    @classmethod
    def from_label(cls, text: str) -> "Sample":
        """Read a label such as "2001" or "2001 season 2 #3"."""
        year, _, season = re.sub(r" #\d+$", "", text).partition(" season ")
        return cls(year, season)


@dataclasses.dataclass(frozen=True)
class Origin:
    """What an assessment's own output says of one data set.

    Attributes:
        fleet: the fleet's number. `fleet_name` is its name, or "".
        sexes: "unsexed", "female", "male" or "joint".
        method: a size composition's method, or "".
        samples: the time of each composition, by its label.
        likelihood: "multinomial", "DM-linear" or "DM-saturating", or "" or "unrecognised"
            if the output does not show it.
        parameter: a Dirichlet-multinomial's theta or beta.
        adjustment: the factor by which the fleet's input sample sizes were multiplied, or NaN.
        emphasis: the factor on the fleet's log-likelihood (lambda), where that is known.
        floored: the share of the fleet's samples whose size the model raised to its minimum.
        version: the model's version, such as "3.30", or "".
    """

    fleet: int
    fleet_name: str = ""
    sexes: str = ""
    method: str = ""
    samples: Mapping[str, Sample] = dataclasses.field(default_factory=dict, repr=False)
    likelihood: str = ""
    parameter: float = np.nan
    adjustment: float = np.nan
    emphasis: float = 1.0
    floored: float = 0.0
    version: str = ""


def effective_n(
    likelihood: str, parameter: float, n: Float[np.ndarray, " samples"]
) -> Float[np.ndarray, " samples"]:
    """Return the multinomial sample sizes that have the variance of this likelihood."""
    if not likelihood.startswith("DM"):
        return n
    concentration = parameter * n if likelihood == "DM-linear" else parameter
    return np.asarray(n * (1 + concentration) / (n + concentration))
