"""Plots show the numbers that the tables hold."""

import io

import numpy as np
import pytest

import jaxcc
from tests.catchcurve.conftest import TRUTH, example_3


def test_fit_and_cumulative_curve(simulated):
    ranking = example_3().compare(simulated.select(0, 1))
    assert len(ranking.plot().axes) == 4
    left, right = ranking.plot("1").axes
    table = ranking.fits[3].fitted().query("sample == '1'")
    np.testing.assert_allclose([bar.get_height() for bar in left.patches], table.observed)
    np.testing.assert_allclose(right.lines[-1].get_ydata(), table.expected.cumsum())
    assert len(right.lines) == 5


def test_components(fit):
    for figure, table in (
        (fit.plot_components(), fit.components()),
        (example_3().plot_components(TRUTH), example_3().components(TRUTH)),
    ):
        np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), table.selectivity)
        assert [line.get_xdata()[0] for line in figure.axes[2].lines[1:]] == [11, 19]


def test_bootstrap_histogram(fit):
    result = fit.bootstrap(200, seed=1)
    (axes,) = result.plot().axes
    assert sum(bar.get_height() for bar in axes.patches) == 200
    assert axes.lines[1].get_xdata()[0] == result.summary().lower[0]


def test_bubbles_and_cohort_lines():
    data = jaxcc.example_data()
    (axes,) = jaxcc.plot_bubbles(data, cohorts=[2013], shade=[2020]).axes
    shares, areas = data.close().values, axes.collections[0].get_sizes()
    np.testing.assert_allclose(areas / areas.max(), shares[shares > 0] / shares.max())
    years, ages = axes.lines[-1].get_data()
    assert set(np.subtract(years, ages)) == {2013}


def test_cohort_lines_need_years(simulated):
    with pytest.raises(jaxcc.DataError, match="one sample a year"):
        jaxcc.plot_bubbles(simulated, cohorts=[2000])


def test_ternary_distances_are_proportional_to_the_shares():
    (axes,) = jaxcc.plot_ternary(jaxcc.Compositions([[3, 2, 1]], [1, 2, 3], [r"$\bad{$"])).axes
    x, y = axes.collections[0].get_offsets()[0]
    distances = [(np.sqrt(3) * (1 - x) - y) / 2, (np.sqrt(3) * x - y) / 2, y]
    np.testing.assert_allclose(distances, np.sqrt(3) / 2 * np.array([1 / 2, 1 / 3, 1 / 6]))
    assert axes.lines[1].get_xdata()[0] == pytest.approx(0.4)
    axes.figure.savefig(io.BytesIO())  # the label is not read as mathematics
    with pytest.raises(jaxcc.DataError, match="three groups"):
        jaxcc.plot_ternary(jaxcc.example_data(), [10])
