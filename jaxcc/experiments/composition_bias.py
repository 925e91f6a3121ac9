"""Francis's (2014) figures 9 and 10, and the recovery of weighting parameters.

Each likelihood is fitted to one data set, and the fit is then the truth.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.data.sets import CompositionSet
from jaxcc.data.zeros import Treated, Zeros
from jaxcc.errors import DataError, listing, warn
from jaxcc.inference.solve.solution import Estimates
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.settings import cast, using
from jaxcc.studies.study import Study
from jaxcc.weighting.error_model import ErrorModel
from jaxcc.weighting.fit import WeightingFit
from jaxcc.weighting.inputs import Data, as_sets, example_composition_sets
from jaxcc.weighting.model import Weighting
from jaxcc.weighting.one_set import ARRAYS
from jaxcc.weighting.options import DENSITIES, FORMS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult

Observed = Float[Array, "years bins"]
_OPTIONS = ("sexes", "weight_years", "sigma_by_bin", "process_error")
_UNBIASED = {"ratio_rare": 1.0, "ratio_common": 1.0, "log_ratio_slope": 0.0}
_MOST_POINTS = 20_000


def _centred_logs(values: Any, mask: np.ndarray) -> Any:
    logs = namespace(values).log(namespace(values).where(mask, values, 1))
    return (logs - (logs.sum(-1) / mask.sum(-1))[:, None]) * mask


class _Experiment:
    """The simulators and estimators, built from the record that the study keeps in its settings."""

    def __init__(self, record: dict[str, Any]) -> None:
        expected = np.array(record["expected"])
        self.data = CompositionSet(
            record["dataset"], record["kind"], tuple(record["years"]), np.array(record["bins"]),
            tuple(record["sexes"]), expected, expected, expected > 0, np.array(record["n"]),
        )  # fmt: skip
        self.distributions = {}
        for name, values in record["parameters"].items():
            matrix = record["covariance"] if name == "LN-user" else None
            model = Weighting(name, zeros="none", covariance=matrix, **record["options"])
            self.distributions[name] = (
                model,
                ErrorModel(model, name, Treated(self.data), values).simulator,
            )
        self.parameters: dict[str, dict[str, float]] = record["parameters"]

    def simulate(self, key: PRNGKeyArray, scenario: dict[str, Any]) -> Float[Array, "years bins"]:
        drawn: Array = cast(self.distributions[scenario["likelihood"]][1])(key)
        return drawn[: len(self.data.years), : len(self.data.bins)]

    def truth(self, scenario: dict[str, Any]) -> dict[str, float]:
        return {**self.parameters[scenario["likelihood"]], **_UNBIASED}

    def refit(self, observed: Observed, scenario: dict[str, Any]) -> Estimates:
        name, known = scenario["likelihood"], {key: getattr(self.data, key) for key in ARRAYS}
        return self.distributions[name][0].estimate({**known, "observed": observed}, name)

    def cells(self, observed: Observed, scenario: dict[str, Any]) -> dict[str, Array]:
        """Return each cell's S / E, and its centred log ratio."""
        mask = self.data.mask
        ratios = observed / np.where(mask, self.data.expected, 1)
        return {"ratio": ratios[mask], "centred": _centred_logs(ratios, mask)[mask]}

    def biases(self, observed: Observed, scenario: dict[str, Any]) -> dict[str, Array]:
        mask, found = self.data.mask, self.cells(observed, scenario)
        order = np.argsort(self.data.expected[mask], stable=True)
        fifth, x = max(len(order) // 5, 1), _centred_logs(self.data.expected, mask)
        # A regression over every pair of bins is one over centred logs, weighted by the bins.
        weights = (x * mask.sum(1, keepdims=True))[mask]
        return {
            "ratio_rare": found["ratio"][order[:fifth]].mean(),
            "ratio_common": found["ratio"][order[-fifth:]].mean(),
            "log_ratio_slope": (found["centred"] * weights).sum() / max(weights @ x[mask], 1e-12),
        }

    def study(self, record: dict[str, Any], **estimators: Any) -> Study:
        return Study(
            {"likelihood": list(self.distributions)},
            self.simulate,
            estimators,
            truth=self.truth,
            chunk_size=int(np.clip(2**19 // self.data.mask.size, 1, 512)),
            name="composition-bias",
            settings=record,
        )


def study(
    data: Data | WeightingFit | None = None,
    *,
    dataset: str | None = None,
    likelihoods: str | Iterable[str] | None = None,
    zeros: str | Zeros | None = None,
    sexes: str | None = None,
) -> Study:
    """Build the study: 1,000 data sets from each fitted likelihood, each refitted.

    The estimator "refit" recovers the weighting parameters. "bias" has the mean of simulated over
    expected in the rarest and commonest fifth of the cells, and the slope of the error in log
    ratios on their expected values.

    Args:
        data: an assessment's compositions, or a fit to them. The default is simulated.
        dataset: the name of the data set. The default is the first.
        likelihoods, zeros, sexes: as in `Weighting`, for the Dirichlet and logistic-normals.
    """
    given = {"likelihoods": likelihoods, "zeros": zeros, "sexes": sexes}
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if isinstance(data, WeightingFit):
        if options:
            raise DataError("A fit already has its model and data: give it with only a dataset.")
        model, sets = data.model, data.data
    else:
        model = Weighting(**options)
        sets = model.data_sets(example_composition_sets()[0] if data is None else as_sets(data))
    if dataset is None and len(sets) > 1:
        warn(
            f"The study uses {sets[0].name!r}. Name a dataset for any of {listing(sets.names[1:])}."
        )
    chosen = sets[sets.row(sets[0].name if dataset is None else dataset)]
    if others := [name for name in model.likelihoods if FORMS[name].scale != DENSITIES]:
        raise DataError(
            f"This study is of the Dirichlet and logistic-normals: drop {listing(others)}."
        )
    with using(precision="float64"):
        fit = data if isinstance(data, WeightingFit) else Weighting(**vars(model)).fit(chosen)
    distributions = [fit.select(chosen.name, name) for name in model.likelihoods]
    seen, matrix = distributions[0].data, model._matrix(chosen)
    record = {
        "dataset": seen.name, "kind": seen.kind,
        **{key: list(getattr(seen, key)) for key in ("years", "sexes", "notes")},
        **{key: getattr(seen, key).tolist() for key in ("bins", "n", "expected")},
        "options": {key: getattr(model, key) for key in _OPTIONS},
        "covariance": None if matrix is None else matrix.tolist(),
        # Rounded, so that a run can be resumed on a machine whose fit differs in the last digits.
        "parameters": {
            each.likelihood: {key: float(f"{value:.5g}") for key, value in each.parameters.items()}
            for each in distributions
        },
    }  # fmt: skip
    experiment = _Experiment(record)
    return experiment.study(record, refit=experiment.refit, bias=experiment.biases)


def cell_biases(result: "StudyResult") -> pd.DataFrame:
    """Return each cell's mean `ratio` of simulated to expected, and mean `centred` log ratio.

    These are too many to store for every replicate, so the same replicates are drawn again.
    """
    record = result.options["options"]
    experiment = _Experiment(record)
    again = experiment.study(record, cells=experiment.cells)
    summary = again.run(result.replicates, seed=result.seed, keep=False).summary()
    cells, parts = experiment.data.to_frame().drop(columns="observed"), []
    for name, rows in summary.groupby("likelihood", sort=False):
        means, errors = (rows[key].to_numpy().reshape(2, -1) for key in ("mean", "mean_mcse"))
        parts.append(
            cells.assign(
                likelihood=name,
                ratio=means[0],
                ratio_mcse=errors[0],
                centred=means[1],
                centred_mcse=errors[1],
            )
        )
    return pd.concat(parts, ignore_index=True)


def plot(result: "StudyResult") -> "Figure":
    """Draw both biases, and the parameters' recovery, in a column for each likelihood."""
    table, summary = cell_biases(result), result.summary()
    names = list(table["likelihood"].unique())
    figure, grid = panels(3 * len(names), len(names), (max(3.2, 5 / len(names)), 2.9))
    for j, name in enumerate(names):
        rows, (ratios, logs, recovery) = table[table["likelihood"] == name], grid[j :: len(names)]
        ratios.semilogx(rows["expected"], rows["ratio"], ".", color=COLOURS[0], markersize=3)
        ratios.set(title=name, xlabel="Expected proportion E")
        years = [year for _, year in rows.groupby("year")]
        most = _MOST_POINTS // len(years) + 1
        for year in years:
            a, b = np.triu_indices(len(year), 1)
            a, b = (index[:: -(-len(a) // most)] for index in (a, b))
            expected, bias = year["expected"].to_numpy(), year["centred"].to_numpy()
            logs.semilogx(
                expected[a] / expected[b], bias[a] - bias[b], ".", color=COLOURS[0], markersize=1.5
            )
        logs.set_xlabel("Expected ratio of two bins")
        own = summary[(summary["likelihood"] == name) & (summary["estimator"] == "refit")]
        sd = own["sd"].where(own["sd"] > 0)
        labels = [f"{row.parameter}\n{row.truth:.3g}" for row in own.itertuples()]
        recovery.errorbar(
            labels, own["bias"] / sd, 1.96 * own["bias_mcse"] / sd, fmt="o", color=COLOURS[1]
        )
        recovery.set(xlabel="Parameter and its true value", xlim=(-0.6, len(own) - 0.4))
        for axes, first, level in zip(
            (ratios, logs, recovery), grid[:: len(names)], (1, 0, 0), strict=True
        ):
            axes.axhline(level, color=GUIDE, linewidth=0.8)
            if j:
                axes.sharey(first)
    titles = ("Mean simulated / E", "Bias of the log ratio", "Bias of the estimate / its sd")
    for axes, title in zip(grid[:: len(names)], titles, strict=True):
        axes.set_ylabel(title)
        axes.autoscale(axis="y")
    figure.suptitle(plain(f"{table['dataset'].iloc[0]}: {result.replicates:,} replicates"))
    return figure
