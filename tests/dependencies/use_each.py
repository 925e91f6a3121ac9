"""Put each of jaxcc's dependencies to work. test_install.py runs this in other environments."""

import importlib.util
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxcc

HERE = Path(__file__).parent


def posterior():
    """BlackJAX, NumPyro, xarray, h5netcdf and h5py."""
    model, ages = jaxcc.CatchCurve(first_age=12), jaxcc.example_data().select(2024)
    best = model.fit(ages).to_frame()["Z"].item()
    for sampler in ("blackjax", "numpyro"):
        drawn = model.sample(
            ages, priors={"Z": dist.LogNormal(-2, 1)}, seed=1, draws=1000, sampler=sampler
        )
        assert abs(drawn["Z"].mean() - best) < 0.02
    drawn.save("drawn.nc")
    np.testing.assert_array_equal(jaxcc.load_posterior("drawn.nc")["Z"], drawn["Z"])
    drawn.plot().savefig("drawn.png")


def cache():
    """The store that stands in for JAX's, and flatbuffers for a kept trace."""
    folder = jaxcc.enable_cache("cache")
    jaxcc.CatchCurve(first_age=12).fit(jaxcc.example_data()).to_frame()
    assert list(folder.glob("jaxcc-*"))
    programs = list(folder.glob("*-cache"))
    for file in programs:
        file.write_bytes(b"")
    jax.clear_caches()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*compilation cache")
        jaxcc.CatchCurve(first_age=12).fit(jaxcc.example_data()).to_frame()
    assert any(file.stat().st_size for file in programs)


def formula():
    """Formulaic."""
    key = jaxcc.AgeLengthKey("poly(length, 2) + C(area)", plus_age=8)
    fit = key.fit(jaxcc.example_hauls().ages)
    fit.save("key.fit")
    pd.testing.assert_frame_equal(jaxcc.load_fit("key.fit").to_frame(), fit.to_frame())


def files():
    """python-calamine and rdata, on three made-up counts that openpyxl and R saved."""
    for name in ("ages.xlsx", "ages.rds"):
        assert jaxcc.read(HERE / name).to_frame().to_numpy().tolist() == [[9, 5, 2]]


def study():
    """PyArrow, filelock and Rich, and Dask where it is installed."""
    built = jaxcc.Study(
        {"Z": [0.2, 0.5]},
        lambda key, scenario: jax.random.exponential(key, (50,)) / scenario["Z"],
        {"mean": lambda age: 1 / age.mean()},
    )
    with jaxcc.using(progress=True):
        built.run(200, seed=1, out="study")
    longer = built.run(400, out="study")
    assert longer.reused == 400
    np.testing.assert_allclose(longer.summary()["mean"], [0.2, 0.5], 0.06)
    assert len(pd.read_parquet("study/replicates")) == 800
    if importlib.util.find_spec("distributed"):
        from distributed import Client

        options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(**options) as client:
            far = built.run(400, seed=1, client=client.scheduler.address, timeout=60)
        pd.testing.assert_frame_equal(far.to_frame(), longer.to_frame())


if __name__ == "__main__":
    for use in (files, study, cache, posterior, formula):
        use()
