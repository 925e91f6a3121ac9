"""Files in each stored format keep opening. Add to tests/stored; never regenerate what is there."""

import numpy as np
import pandas as pd

import jaxcc
from tests.conftest import ROOT

STORED = ROOT / "tests" / "stored"


def test_a_study_folder_of_format_1():
    result = jaxcc.load_study(STORED / "study-1")
    written = pd.read_csv(STORED / "study-1" / "summary.csv")
    np.testing.assert_allclose(result.summary()[["mean", "sd"]], written[["mean", "sd"]])
    assert (result.seed, len(result.to_frame())) == (1, 8)


def test_a_posterior_of_format_1():
    posterior = jaxcc.load_posterior(STORED / "posterior-1.nc")
    np.testing.assert_allclose(posterior.select(2004)["Z"], np.arange(16, 32) / 100)
    assert list(posterior.draws_frame("p").columns[3:5]) == ["p[1]", "p[2]"]
    assert posterior.notes == ("Made-up numbers.",)
