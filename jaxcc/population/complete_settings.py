"""From the settings that a user states to a stock and all of its settings."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxcc.io.lowestoft import Stock, read_lowestoft
from jaxcc.io.sam_config import SamConfig
from jaxcc.population.data_defaults import data_defaults, has_data, survey_defaults
from jaxcc.population.lognormal_defaults import lognormal_defaults
from jaxcc.population.sam_settings import facts_in_folder, from_sam_config
from jaxcc.population.settings import FORMAT_VERSION, KEYS, Settings, merged, overlaid

# By the fish that a 1 stands for. Lowestoft files are meant to hold thousands, and weights in kg.
_UNITS = {1: ["fish", "kg"], 1000: ["thousands", "tonnes"], 1e6: ["millions", "thousand tonnes"]}


def complete(
    folder: Path,
    given: Settings,
    config: SamConfig | None = None,
    fbar: tuple[int, int] | None = None,
) -> tuple[Stock, Settings]:
    """Read a stock and settle its settings: the defaults, then `given`, `config` and `fbar`.

    `given` has been through `for_model`.
    """
    model, version = given["model"], given.get("format", FORMAT_VERSION)
    codes, wrapped = given.get("missing_codes", []), given.get("wrapped_rows", version == 1)
    stock = read_lowestoft(
        folder, codes, files=given.get("files"), plus_age=given.get("plus_age"),
        wrapped_rows=wrapped, format_1=version == 1,
    )  # fmt: skip
    defaults = {
        "format": FORMAT_VERSION,
        "model": model,
        "folder": str(folder),
        "missing_codes": codes,
        "wrapped_rows": wrapped,
        **data_defaults(stock),
        "units": _UNITS.get(given.get("population", {}).get("unit", 1000), ["", ""]),
        "files": dict(stock.files),
    }
    stated, notes = given.get("surveys", {}), list(stock.notes)
    used = [
        k for k, survey in stock.surveys.items() if stated.get(k, {}).get("use", has_data(survey))
    ]
    if config is None:
        facts = facts_in_folder(stock, used, notes)
    else:
        given, facts = overlaid(given, from_sam_config(config, stock, used)), {}
        notes.append(f"The model is configured by {config.path.name}.")
    if model == "lognormal":
        defaults |= lognormal_defaults(stock, given)
    else:
        from jaxcc.population.defaults import dirichlet_defaults

        defaults |= dirichlet_defaults(stock, version)
    surveys = survey_defaults(stock, given.get("surveys", {}), facts, version)
    defaults["surveys"] = overlaid(surveys, defaults["surveys"])
    given = given | {"format": FORMAT_VERSION} | ({"fbar": np.ravel(fbar).tolist()} if fbar else {})
    return dataclasses.replace(stock, notes=tuple(notes)), merged(defaults, given, KEYS[model])
