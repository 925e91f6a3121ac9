"""The quillback fits of the paper's Tables 8 and 9, and the best mode in other years."""

import numpy as np
import pandas as pd
import pytest

import jaxcc
from tests.catchcurve import oracle
from tests.catchcurve.conftest import example_3


@pytest.mark.parametrize("index", range(20))
def test_tables_8_and_9_from_default_starts(reference, quillback, index):
    table = pd.read_csv(reference("expected/quillback_fits.csv"))
    assert len(table) == 20
    want = table.iloc[index]
    anomalies = table[table.example == want.example].anomalies.dropna().iloc[0]
    model = jaxcc.CatchCurve(
        first_age=5, plus_age=want.plus_age, min_proportion=want.min_proportion,
        full_selectivity_age=20, anomalies=[int(age) for age in anomalies.split()],
        likelihood=want.likelihood, case=want.case,
    )  # fmt: skip
    got = model.fit(quillback.select(want.year)).to_frame().iloc[0]
    assert (got.groups, got.case) == (want.groups, want.case)
    assert pytest.approx(want.Z, abs=0.0005) == got.Z
    assert got.nll == pytest.approx(want.nll, abs=0.002)
    assert got.nll_kernel == pytest.approx(want.nll_kernel, abs=0.002)
    assert got.aicc == pytest.approx(want.aicc, abs=0.004)
    for name, value in want["beta_k":"sigma"].items():
        assert got.get(name, np.nan) == pytest.approx(value, rel=0.005, abs=0.001, nan_ok=True), (
            name
        )
    assert got.status == ("at_bound" if want.alpha in (2, 25) else "converged")


def test_table_8_misprint_of_aicc(quillback):
    model = example_3(plus_age=60, min_proportion=0.01, anomalies=(10, 19))
    got = model.fit(quillback.select(1986)).to_frame().iloc[0]
    assert round(got.aicc + 2 * (got.nll_kernel - got.nll), 1) == 85.7  # printed as 88.7
    assert got.sample_size / (1 - got.excluded) == pytest.approx(313)


@pytest.mark.parametrize(("criterion", "case"), [("aic", 4), ("aicc", 3)])
def test_the_criteria_select_the_papers_cases(quillback, criterion, case):
    ranking = example_3().compare(quillback.select(2004), criterion=criterion)
    assert ranking.to_frame().case[0] == ranking.best().model.case == case


def assert_no_better_mode(model, data, starts):
    fit = model.fit(data)
    for sample, got in zip(data, fit.to_frame().itertuples(), strict=True):
        curve, estimates = oracle.Curve(model, sample), fit.parameters(got.sample)
        assert got.nll == pytest.approx(curve.nll(estimates), abs=1e-7)
        assert got.nll <= curve.multistart(estimates, starts) + 1e-4, got.sample


@pytest.mark.thorough
@pytest.mark.parametrize("likelihood", ["dirichlet", "logistic-normal"])
def test_scipy_finds_no_better_mode_in_any_year(quillback, likelihood):
    assert_no_better_mode(example_3(likelihood=likelihood), quillback, starts=4)


DESIGNS = [
    {},
    {"case": 2},
    {"case": 3},
    {"plus_age": 60, "min_proportion": 0.01, "anomalies": (10, 19, 26, 40)},
    {"plus_age": 60, "min_proportion": 0.01, "anomalies": (10, 19, 26, 40), "case": 3},
    {"min_proportion": 0.02, "anomalies": (8, 16), "full_selectivity_age": 12},
    {"min_proportion": 0.02, "spread_per_anomaly": True},
    {"min_proportion": 0.02, "estimate_anomaly_ages": True, "case": 3},
]


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["dirichlet", "logistic-normal"])
@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_heavy_scipy_multistart_finds_no_better_mode(quillback, design, likelihood):
    assert_no_better_mode(example_3(likelihood=likelihood, **design), quillback, starts=60)
