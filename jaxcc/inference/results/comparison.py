"""Ranking models that were fitted to the same data."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcc._version import __version__
from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing, unknown
from jaxcc.inference.results.fit import Fit, Scores, printed
from jaxcc.inference.results.result import Result
from jaxcc.io.contents import Plot, Titled, View
from jaxcc.status import OPTIMA

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def aic(nll: ArrayLike, parameters: ArrayLike) -> Float[np.ndarray, "*fits"]:
    """Return Akaike's criterion, from the negative log-likelihood and the free parameters."""
    return np.asarray(2 * np.asarray(nll, float) + 2 * np.asarray(parameters))


def aicc(
    nll: ArrayLike, parameters: ArrayLike, observations: ArrayLike
) -> Float[np.ndarray, "*fits"]:
    """Return the criterion corrected for few observations (a composition of g groups has g - 1).

    It is infinite unless the observations exceed the parameters by at least two.
    """
    free, size = np.asarray(parameters), np.asarray(observations)
    spare = size - free - 1
    penalty = np.where(spare > 0, 2 * free * size / np.maximum(spare, 1), np.inf)
    return np.asarray(2 * np.asarray(nll, float) + penalty)


def akaike_weights(
    criterion: ArrayLike,
) -> tuple[Float[np.ndarray, "*sets models"], Float[np.ndarray, "*sets models"]]:
    """Return each model's distance from the best along the last axis, and its Akaike weight.

    An infinite criterion gets weight 0. NaN (no fit) stays NaN, as does a set with no finite value.
    """
    values = np.asarray(criterion, float)
    best = np.where(np.isfinite(values), values, np.inf).min(-1, keepdims=True)
    delta = values - np.where(np.isfinite(best), best, np.nan)
    support = np.exp(-delta / 2)
    return delta, support / np.maximum(np.nansum(support, axis=-1, keepdims=True), 1)


CRITERIA = ("aicc", "aic")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Several models, ranked within each sample.

    Attributes:
        fits: the fits, in the order given. The table's `model` column indexes them.
        criterion: what `rank` and `weight` go by, "aicc" or "aic".
    """

    fits: tuple[Any, ...]
    criterion: str = "aicc"
    version: str = __version__

    @functools.cached_property
    def _scores(self) -> Scores:
        return self.fits[0]._score(self.fits)  # type: ignore[no-any-return]

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out, pooled or assumed."""
        own = (note for fit in self.fits for note in fit.notes)
        return tuple(dict.fromkeys((*own, *self._scores.notes)))

    @property
    def names(self) -> list[str]:
        """A short name for each fit."""
        names = self._scores.names
        if len(set(names)) < len(names):
            return [f"model {j}: {name}" for j, name in enumerate(names)]
        return names

    def _brief(self) -> pd.DataFrame:
        frame, scores = self.to_frame(), self._scores
        first = [name for name in scores.estimates[:1] if frame[name].notna().all()]
        shown = ["sample", "rank", *scores.leading, *first, *(f"{name}_se" for name in first)]
        shown += ["nll", "aic", "aicc", "weight", "status"]
        return frame[shown]

    def __repr__(self) -> str:
        return printed(f"Models ranked by {self.criterion}", self._brief(), self.notes)

    def _view(self) -> View:
        places = ("nll", "aic", "aicc", "weight")
        ranking = Titled(f"Models ranked by {self.criterion}", self._brief(), places)
        return View(self.to_frame(), lambda: [ranking], [Plot.of(self.plot)])

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each sample and model, the best model first.

        Beside the fits' own columns are `rank`, `weight`, and the difference and Akaike weight
        under each criterion. A fit that reached no optimum has none of these. Where every AICc is
        infinite, `rank` and `weight` go by AIC, and `ranked_by` says so.
        """
        frames = self._scores.frames
        ok = np.stack([f["status"].isin(OPTIMA) & f["aic"].notna() for f in frames], axis=1)
        scores, added = {}, {}
        for name in ("aic", "aicc"):
            scores[name] = np.where(ok, np.stack([frame[name] for frame in frames], axis=1), np.nan)
            added[f"delta_{name}"], added[f"{name}_weight"] = akaike_weights(scores[name])
        chosen = np.c_[np.isfinite(scores[self.criterion]).any(1) | ~ok.any(1)]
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
        names = [name for name in dict.fromkeys(self._scores.estimates) if f"{name}_se" in table]
        front = ["sample", "rank", *self._scores.leading]
        front += [column for name in names for column in (name, f"{name}_se")]
        columns = [*front, *(c for c in table if c not in (*front, "message")), "message"]
        rows = (order * len(ok) + np.arange(len(ok))[:, None]).ravel()
        return table.iloc[rows][columns].reset_index(drop=True)

    def _rows(self, sample: object | None) -> pd.DataFrame:
        table, samples = self.to_frame(), list(self._scores.frames[0]["sample"])
        if sample is None and len(samples) > 1:
            raise DataError(f"There are several samples: name one of {listing(samples)}.")
        if sample is not None and label(sample) not in samples:
            raise unknown("sample", label(sample), samples)
        return table if sample is None else table[table["sample"] == label(sample)]

    def best(self, sample: object | None = None) -> Any:
        """Return the fit of the model that ranks first for a sample. It covers all the samples.

        Args:
            sample: the sample's label, which is needed only where there are several.
        """
        top = self._rows(sample).iloc[0]
        if pd.isna(top["rank"]):
            raise DataError(top["message"])
        return self.fits[int(top["model"])]

    def plot(self, sample: object | None = None) -> "Figure":
        """Draw catch curves over their data, or the Akaike weights of other models.

        Args:
            sample: the label of the sample to draw. The default is all of them.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.plotting.estimates import plot_weights

        figure: Figure | None = self.fits[0]._plot_ranking(self.fits, self.names, sample)
        rows = self.to_frame() if sample is None else self._rows(sample)
        return figure or plot_weights(rows, self.names)


def compare(fits: Iterable[Any], criterion: str = "aicc") -> Comparison:
    """Rank fits to the same data, with Akaike weights.

    Catch curves must share their samples, ages and groups. A density can be ranked against other
    densities and a probability against probabilities, so Dirichlet and logistic-normal fits go
    together, and multinomial fits only among themselves.

    Args:
        fits: fits of one kind (your own models, catch curves, composition likelihoods or logits),
            or earlier comparisons of them.
        criterion: "aicc" or "aic".

    Returns:
        The ranking, with `to_frame()`, `best()`, `plot()` and `report()`.

    Examples:
        >>> ages = jaxcc.example_data().select(2024)
        >>> names = ["dirichlet", "logistic-normal"]
        >>> fits = [jaxcc.CatchCurve(first_age=12, likelihood=name).fit(ages) for name in names]
        >>> jaxcc.compare(fits).to_frame()["rank"].tolist()
        [1, 2]
    """
    if criterion not in CRITERIA:
        raise unknown("criterion", criterion, CRITERIA)
    given = [
        fit
        for item in (fits if isinstance(fits, Iterable) else [fits])
        for fit in (item.fits if isinstance(item, Comparison) else [item])
    ]
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise DataError("compare needs a list of fitted models: call fit on each model first.")
    flat = tuple(candidate for fit in given for candidate in fit._candidates())
    if len(kinds := dict.fromkeys(type(fit).__name__ for fit in flat)) > 1:
        raise DataError(
            f"These fits are of different kinds ({listing(kinds)}), whose likelihoods are not of "
            "the same data. Compare each kind by itself."
        )
    ranking = Comparison(flat, criterion)
    _ = ranking._scores  # scoring refuses fits that cannot be compared
    return ranking
