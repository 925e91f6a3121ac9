"""Numbers beyond a 64-bit integer print as what they are."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import jaxcc
from jaxcc.cli.console import as_text
from jaxcc.population.analysis import years_view

STORED = Path(__file__).parents[1] / "stored" / "assessment-1"


def test_a_stock_in_tiny_units():
    fit = jaxcc.load_fit(STORED / "sampled.nc")
    draws = fit.posterior.draws | {"ssb": fit.posterior.draws["ssb"] * 1e18}
    fit = dataclasses.replace(fit, posterior=fit.posterior.with_draws(draws))
    frame = fit.to_frame()
    frame.loc[0, "recruits_upper"] = np.inf
    text = as_text(years_view(fit, frame, 0.95, []).blocks()[-1])
    first = next(line for line in text.splitlines() if line.startswith(str(fit.years[0])))
    assert float(first.split()[1]) == pytest.approx(np.median(draws["ssb"][..., 0]), 1e-3)
    assert "inf" in text


def test_a_table_of_very_many_fish(cli):
    done = cli("read", "-", input="age,count\n1,5e19\n2,2e19\n")
    assert "7e+19" in done.stdout
