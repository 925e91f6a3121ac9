"""Small stocks written by hand, and their settings without building a model."""

import tomllib

import numpy as np

from jaxcc.io.sam_config import read_sam_config
from jaxcc.population.assessment import complete, for_model
from jaxcc.population.lognormal.settings import laid_out
from jaxcc.population.stock.data import prepare

CATCH = np.array([[100, 300, 200, 80, 20]]) + np.arange(6)[:, None] * [10, -7, 5, 1, 2]
WEIGHT = np.array([0.1, 0.4, 0.9, 1.5, 2.0])
INDEX = np.array([[50, 30, 10]]) + np.arange(6)[:, None]


def table(values, code=2, title="Invented", ages=(1, 5), years=(2001, 2006)):
    layout = {2: 1, 1: 2, 0: 3}[np.ndim(values)]
    rows = [" ".join(map(str, row)) for row in np.atleast_2d(values)]
    head = [title, f"1 {code}", "{} {}".format(*years), "{} {}".format(*ages), str(layout)]
    return "\n".join([*head, *rows, ""])


def survey(values=INDEX, name="Trawl", ages=(1, 3), first=2001):
    head = [name, f"{first} {first + len(values) - 1}", "1 1 0.5 0.6", "{} {}".format(*ages)]
    return "\n".join([*head, *(" ".join(map(str, [1, *row])) for row in values), ""])


def tuning(*surveys):
    return f"Invented\n{100 + len(surveys)}\n" + "".join(surveys)


FILES = {
    "cn": table(CATCH, 2),
    "cw": table(WEIGHT, 3),
    "sw": table(WEIGHT / 2, 4),
    "nm": table(0.2, 5),
    "mo": table([0, 0.5, 1, 1, 1], 6),
    "pf": table(0.3, 7),
    "pm": table(0.4, 8),
    "survey": tuning(survey()),
}


def write(folder, names=None, **texts):
    """Write the stock, with other `names` for its files, other texts, or None for no file."""
    folder.mkdir(exist_ok=True)
    for key, text in (FILES | texts).items():
        if text is not None:
            (folder / (names or {}).get(key, f"{key}.dat")).write_text(text)
    return folder


def settle(folder, toml="", config=None, model="lognormal"):
    """Return a folder's arrays and complete settings."""
    given = for_model(tomllib.loads(toml), model)
    stock, settings = complete(folder, given, config and read_sam_config(config))
    return (laid_out if settings["model"] == "lognormal" else prepare)(stock, settings), settings


def notes(data):
    return "\n".join(data.notes)
