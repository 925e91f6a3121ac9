"""The posterior of a ratio of two mortalities."""

import numbers

import numpy as np

from jaxcc.errors import DataError
from jaxcc.inference.sampling.posterior import Posterior


def mortality_ratio(fished: Posterior, unfished: Posterior | float) -> Posterior:
    """Return the posterior of one total mortality Z over another.

    Its variables are the `ratio` and `F_over_M`, which is the ratio less 1. That is F/M if the
    second Z is natural mortality alone, and M has not changed.

    Args:
        fished: the posterior of one or more samples.
        unfished: the posterior of one other sample, with as many chains and draws; or a value of M.
    """
    parents = [item for item in (fished, unfished) if isinstance(item, Posterior)]
    if not isinstance(fished, Posterior) or not all("Z" in item.draws for item in parents):
        raise DataError("A ratio needs posteriors of Z: sample a model in which it is free.")
    doubts = list(fished.diagnostics()["message"])
    top, statistics, notes = fished.draws["Z"], dict(fished.statistics), fished.notes
    if isinstance(unfished, Posterior):
        alike = unfished.seed == fished.seed and unfished.samples[0] in fished.samples
        if unfished["Z"].size != top[0].size or alike:
            raise DataError(
                "The two posteriors must be of different samples or seeds, with equally many draws."
            )
        doubts = [own or unfished.diagnostics()["message"][0] for own in doubts]
        bottom, name = unfished["Z"].reshape(top.shape[1:]), unfished.samples[0]
        statistics["diverging"] = statistics["diverging"] | unfished.statistics[
            "diverging"
        ].reshape(bottom.shape)
    elif isinstance(unfished, numbers.Real) and 0 < unfished < np.inf:
        bottom, name = np.float64(unfished), f"{unfished:g}"
    else:
        raise DataError(f"unfished must be a posterior or a positive M, not {unfished!r}.")
    draws = {"ratio": top / bottom, "F_over_M": top / bottom - 1}
    samples = tuple(f"{sample}/{name}" for sample in fished.samples)
    return fished.with_draws(
        draws,
        samples=samples,
        statistics=statistics,
        doubts=tuple(doubts),
        model="a ratio of Z",
        notes=notes,
    ).checked()
