"""The lognormal model's default settings, which are SAM's."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from jaxcc.io.lowestoft import Stock
from jaxcc.population.settings import Settings


def _last_two_share(seen: Bool[np.ndarray, " ages"]) -> Int[np.ndarray, " ages"]:
    """Number the ages that have data. One that has none takes its neighbour's number."""
    return np.clip(np.cumsum(seen) - 1, 0, max(seen.sum() - 2, 0))


def _free_blocks(given: Settings, key: str, size: int) -> Iterator[int]:
    """Give each fleet its own hundred, so that editing one's groups does not tie it to another."""
    step = 100 if size <= 100 else 1000
    sections = [given.get("catch", {}), *given.get("surveys", {}).values()]
    taken = {group // step for section in sections for group in section.get(key, [])}
    return (step * block for block in itertools.count() if block not in taken)


def lognormal_defaults(stock: Stock, given: Settings) -> Settings:
    """Return the default groups, numbered apart from those that are `given`."""
    caught = (stock.tables["cn"] > 0).any().to_numpy()
    size = len(caught)
    q, sd = (_free_blocks(given, f"{key}_groups", size) for key in ("catchability", "sd"))
    catch = {"sd_groups": [next(sd)] * size, "correlation_groups": []}
    surveys = {}
    for name, survey in stock.surveys.items():
        seen = (survey.index > 0).any().to_numpy()
        surveys[name] = {
            "catchability_groups": (next(q) + _last_two_share(seen)).tolist(),
            "sd_groups": [next(sd)] * len(seen),
            "correlation_groups": [],
        }
    return {
        "population": {"sd_groups": [0, *[1] * (size - 1)], "plus_group": True},
        "recruitment": {"form": "random-walk"},
        "fishing": {
            "groups": np.where(caught, _last_two_share(caught), -1).tolist(),
            "sd_groups": [0] * size,
            "correlation": "ar1",
        },
        "catch": catch,
        "surveys": surveys,
    }
