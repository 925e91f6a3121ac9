"""Fits that several files use. Their compiled programs are shared through the cache."""

import json

import pytest

import jaxcc
from jaxcc import Assessment


@pytest.fixture(scope="session")
def sam(reference):
    return json.loads(reference("expected/sam_fits.json").read_text())


@pytest.fixture(scope="session")
def real_model(reference, sam):
    def read(name):
        folder = reference("data/lowestoft/nscod" if name == "nscod" else f"data/stocks/{name}")
        if (folder / "model.cfg").exists():
            return Assessment.read(folder, sam_config=folder / "model.cfg").model
        return Assessment.read(folder, tuple(sam[name]["fbar_ages"]), model="lognormal").model

    return read


@pytest.fixture(scope="session")
def cod(real_model):
    return real_model("nscod").fit()


@pytest.fixture(scope="session")
def example_folder(tmp_path_factory):
    return jaxcc.example_stock(tmp_path_factory.mktemp("example"))


@pytest.fixture(scope="session")
def example(example_folder):
    return Assessment.read(example_folder, (3, 5), model="lognormal").model.fit()


@pytest.fixture
def assess(cli, example_folder):
    return lambda *words: cli(
        "assess", example_folder, "--model", "lognormal", "--fbar", "3-5", *words
    )
