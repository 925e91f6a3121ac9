"""One likelihood of one data set, at fitted or chosen parameters."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxcc.runtime.keys import resolve_seed
from jaxcc.weighting.distribution import SetDistribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ErrorModel(SetDistribution):
    """A likelihood and its parameters for one data set, from `fit.select` or `Weighting.at`.

    Attributes:
        model: the options.
        likelihood: its name.
        treated: the data set as this likelihood sees it, and what was done to its zeros.
        parameters: its values, by name.
    """

    def residuals(self, *, seed: int | None = None, omit_bin: str | float = "last") -> pd.DataFrame:
        """Return a row for each year and bin, with the residuals that the likelihood has.

        - `osa` is the one-step-ahead residual, which is independent and standard normal under the
          model. One bin of each year has none. Those of counts are randomised.
        - `pearson` is the observed proportion less its mean, over its standard deviation.
        - `centred` and `last_bin`, for a logistic-normal, are standardised log ratios to the
          geometric mean of the bins and to the omitted bin. Francis recommends the first.
        - `bin_from` and `bin_to` give the range of a bin that was pooled, and `note` explains a
          residual that is missing or doubtful.

        Args:
            seed: serves the residuals of counts, which are randomised, and simulated moments.
            omit_bin: the bin that has no one-step residual, and to which `last_bin` takes ratios:
                "last", "first", "largest" (in expected value), or an age or length.
        """
        from jaxcc.weighting.diagnostics import residual_table

        return residual_table(self, resolve_seed(seed), omit_bin)

    def correlations(
        self,
        by: str = "lag",
        *,
        replicates: int = 1000,
        seed: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the correlations across years of observed less expected, actual and predicted.

        Args:
            by: "pair" gives every pair of bins. "lag" gives their means at each lag, within and
                between the sexes, with the range `lower` to `upper` that the likelihood predicts.
            replicates: how many simulated data sets the predictions come from.
            seed: their seed.
            level: the share of them inside the range.
        """
        from jaxcc.weighting.diagnostics import correlation_table

        return correlation_table(self, by, replicates, resolve_seed(seed), level)

    def plot(
        self,
        residual: str | None = None,
        *,
        seed: int | None = None,
        omit_bin: str | float = "last",
    ) -> "Figure":
        """Draw bubbles and a QQ plot of one kind of residual, and the correlations by lag.

        Args:
            residual: "osa", "pearson", "centred" or "last_bin". The default is the first of those
                that the likelihood has.
            seed: the random seed. The default draws a new one.
            omit_bin: the bin that has no one-step residual: "last", "first", "largest" (in expected
                value), or an age or length.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.weighting.plots import overview

        return overview([self], resolve_seed(seed), residual, omit_bin)

    def plot_correlations(self, *, seed: int | None = None) -> "Figure":
        """Draw the actual and predicted correlations between the residuals of each pair of bins.

        Args:
            seed: the random seed. The default draws a new one.

        Returns:
            A Matplotlib figure.
        """
        from jaxcc.weighting.plots import correlation_matrices

        return correlation_matrices(self, resolve_seed(seed))
