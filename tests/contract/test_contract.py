"""What holds for every family and every stock model."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import computing
from tests.cli.reports import Page
from tests.contract.families import FAMILIES, SETS

pytestmark = pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
COSTLY = ("latent", "mortality", "lognormal", "dirichlet")
every = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (x in COSTLY)) for x in FAMILIES]
)


@functools.cache
def fitted(name, index=0):
    family = FAMILIES[name]()
    return family.fit(family.rows[index])


def alone(name):
    """Return the estimate and standard error of the first two rows, each fitted by itself."""
    return np.array([FAMILIES[name]().read(fitted(name, i)) for i in range(2)])


@every
def test_a_bad_member_of_a_batch_gets_a_status_and_the_rest_their_lone_fits(name):
    family = FAMILIES[name]()
    with pytest.raises(jaxcc.DataError):
        family.fit(family.spoilt)
    if family.batch is not None:
        values, status = family.batch(np.r_[family.spoilt[None], family.rows])
        assert status[0] in ("invalid_data", "non_finite")
        assert np.isnan(values[0])
        assert set(status[1:]) <= {"converged", "at_bound"}
        np.testing.assert_array_equal(values[1:], family.batch(family.rows)[0])
        np.testing.assert_allclose(np.array(values[1:3], float), alone(name)[:, 0], family.rtol)


@pytest.mark.thorough
@pytest.mark.parametrize("name", FAMILIES)
def test_a_wide_batch_of_pure_fits_gives_the_lone_fits(name):
    """A compiler's fault can show only beyond some width, and yet leave every status good."""
    family = FAMILIES[name]()
    rows = np.resize(family.rows, (family.wide, *family.rows.shape[1:]))
    with computing():
        value, se, status = program(jax.vmap(family.estimate))(np.r_[rows, family.spoilt[None]])
    assert status[-1] in (jaxcc.Status.INVALID_DATA, jaxcc.Status.NON_FINITE)
    assert np.isnan(value[-1])
    assert set(status[:-1].tolist()) <= {jaxcc.Status.CONVERGED, jaxcc.Status.AT_BOUND}
    found = np.column_stack([value, se])[:-1].reshape(-1, SETS, 2)
    np.testing.assert_allclose(found, np.broadcast_to(found[0], found.shape), 1e-6)
    np.testing.assert_allclose(found[0, :2], alone(name), family.rtol)


@every
def test_a_fit_owns_its_data(name, tmp_path):
    family = FAMILIES[name]()
    fit = family.fit(row := family.rows[0].copy())
    row[:] = family.rows[1]
    pd.testing.assert_frame_equal(fit.to_frame(), fitted(name).to_frame())
    fit.save(tmp_path / "fit")
    loaded = jaxcc.load_fit(tmp_path / "fit", family.model(family.rows[0]))
    pd.testing.assert_frame_equal(loaded.to_frame(), fitted(name).to_frame())


@every
def test_a_saved_fit_keeps_its_tables_with_or_without_its_model(name, tmp_path):
    fit, family = fitted(name), FAMILIES[name]()
    fit.save(tmp_path / "fit")
    for model in (None, family.model(family.rows[0])):
        loaded = jaxcc.load_fit(tmp_path / "fit", model)
        assert (type(loaded), repr(loaded), loaded.notes) == (type(fit), repr(fit), fit.notes)
        pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame(), check_exact=True)


@pytest.mark.thorough
@pytest.mark.parametrize("name", FAMILIES)
def test_a_report_has_the_rows_and_the_plots(name, tmp_path):
    frame, page = fitted(name).to_frame(), Page(fitted(name).report(tmp_path / "r.html"))
    assert page.images
    assert "The report lacks" not in page.text["warnings"]
    assert (list(page.rows[0]), len(page.rows)) == (list(frame), len(frame))
