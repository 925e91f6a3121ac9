"""Ranking catch curves that were fitted to the same groups."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcc import likelihoods
from jaxcc._version import __version__
from jaxcc.catchcurve.fit import CatchCurveFit
from jaxcc.errors import DataError, unknown
from jaxcc.inference.criteria import akaike_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRITERIA = ("aicc", "aic")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several catch curves, ranked within each sample.

    Attributes:
        fits: the fits, in the order given. The table's `model` column indexes them.
        criterion: what `rank` and `weight` go by, "aicc" or "aic".
    """

    fits: tuple[CatchCurveFit, ...]
    criterion: str = "aicc"
    version: str = __version__

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out or pooled."""
        return tuple(dict.fromkeys(note for fit in self.fits for note in fit.notes))

    @property
    def names(self) -> list[str]:
        """A short name for each fit."""
        names = [f"case {fit.setup.cases.max()}" for fit in self.fits]
        if len({fit.model.likelihood for fit in self.fits}) > 1:
            names = [
                f"{name}, {fit.model.likelihood}"
                for name, fit in zip(names, self.fits, strict=True)
            ]
        if len(set(names)) < len(names):
            names = [f"model {j}: {name}" for j, name in enumerate(names)]
        return names

    def __repr__(self) -> str:
        shown = [
            "sample",
            "rank",
            "case",
            "likelihood",
            "Z",
            "Z_se",
            "nll",
            "aic",
            "aicc",
            "weight",
            "status",
        ]
        table = self.to_frame()[shown].to_string(
            index=False, float_format="{:.4g}".format, max_rows=60
        )
        return "\n".join([f"Catch curves ranked by {self.criterion}", table, *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each sample and model, the best model first.

        Beside the fits' own columns are `rank`, `weight`, and the difference and Akaike weight
        under each criterion. A fit that reached no optimum has none of these. Where every AICc is
        infinite, `rank` and `weight` go by AIC, and `ranked_by` says so.
        """
        frames = [fit.to_frame() for fit in self.fits]
        ok = np.stack([fit.solution.ok for fit in self.fits], axis=1)
        scores, added = {}, {}
        for name in ("aic", "aicc"):
            scores[name] = np.where(ok, np.stack([frame[name] for frame in frames], axis=1), np.nan)
            added[f"delta_{name}"], added[f"{name}_weight"] = akaike_weights(scores[name])
        chosen = np.isfinite(scores[self.criterion]).any(1, keepdims=True) | ~ok.any(
            1, keepdims=True
        )
        order = np.lexsort((scores["aic"], np.where(chosen, scores[self.criterion], scores["aic"])))
        added["weight"] = np.where(chosen, added[f"{self.criterion}_weight"], added["aic_weight"])
        added["rank"] = np.where(ok, order.argsort(1) + 1, np.nan)
        added["ranked_by"] = np.broadcast_to(np.where(chosen, self.criterion, "aic"), ok.shape)

        tables = [
            frame.assign(model=j, **{name: column[:, j] for name, column in added.items()})
            for j, frame in enumerate(frames)
        ]
        table = pd.concat(tables, ignore_index=True).astype({"rank": "Int64"})
        # Parameters that only later models have belong beside the others, not at the end.
        names = [name for fit in self.fits for name in fit.solution.names[:-1]]
        names += [likelihoods.by_name(fit.model.likelihood).DISPERSION for fit in self.fits]
        front = ["sample", "rank", "case", "likelihood", "groups"]
        front += [
            c
            for name in dict.fromkeys(names)
            if f"{name}_se" in table
            for c in (name, f"{name}_se")
        ]
        columns = [*front, *(c for c in table if c not in (*front, "message")), "message"]
        rows = (order * len(ok) + np.arange(len(ok))[:, None]).ravel()
        return table.iloc[rows][columns].reset_index(drop=True)

    def best(self, sample: object | None = None) -> CatchCurveFit:
        """Return the fit of the model that ranks first for a sample. It covers all the samples."""
        row = self.fits[0].grouped.row(sample)
        top = self.to_frame().iloc[row * len(self.fits)]
        if pd.isna(top["rank"]):
            raise DataError(top["message"])
        return self.fits[int(top["model"])]

    def plot(self, sample: object | None = None) -> "Figure":
        """Draw every model over the data, with cumulative curves (the paper's figure 5)."""
        from jaxcc.catchcurve.plots import plot_fits

        return plot_fits(self.fits, self.names, sample)


def compare(fits: Iterable[CatchCurveFit | Comparison], criterion: str = "aicc") -> Comparison:
    """Rank catch curves by "aicc" or "aic", with Akaike weights.

    The fits must share their samples, ages and groups. Dirichlet and logistic-normal fits can be
    ranked together, because both use full densities; multinomial fits only among themselves.
    """
    if criterion not in CRITERIA:
        raise unknown("criterion", criterion, CRITERIA)
    flat = tuple(
        fit
        for item in (fits if isinstance(fits, Iterable) else [fits])
        for fit in (item.fits if isinstance(item, Comparison) else [item])
    )
    if not flat or not all(isinstance(fit, CatchCurveFit) for fit in flat):
        raise DataError(
            "compare needs a list of fitted catch curves: call fit on each model first."
        )
    if len({likelihoods.by_name(fit.model.likelihood).CONTINUOUS for fit in flat}) > 1:
        raise DataError(
            "A multinomial probability cannot be ranked against a Dirichlet or logistic-normal "
            "density. Compare the multinomial fits among themselves."
        )
    for j, fit in enumerate(flat[1:], 1):
        if not _same_data(flat[0], fit):
            raise DataError(
                f"Fit {j} has other samples, ages or groups than fit 0, so their likelihoods "
                "cannot "
                "be compared. Fit the same data with the same first_age, plus_age and grouping."
            )
    return Comparison(flat, criterion)


def _same_data(one: CatchCurveFit, other: CatchCurveFit) -> bool:
    a, b = one.grouped, other.grouped
    if a is b:
        return True
    if a.data.samples != b.data.samples or a.first_age != b.first_age:
        return False
    sized = one.model.likelihood == "multinomial"
    return (
        np.array_equal(np.argwhere(a.begins), np.argwhere(b.begins))
        and np.allclose(a.observed[a.begins], b.observed[b.begins], rtol=1e-9, atol=0)
        and (not sized or np.allclose(a.sample_size, b.sample_size, equal_nan=True))
    )
