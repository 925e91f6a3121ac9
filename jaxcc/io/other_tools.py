"""Recognising the files of other assessment tools, to say what to export from them."""

import re

from jaxcc.errors import DataError

_FITS = "as a table of year, age, observed, expected and n, for `jaxcc likelihoods`"
_CATCH = "Export its catch at age as a table with a row for each year and a column for each age"
_TOOLS = (
    ("WHAM", rb"wham_(version|commit)|\bNAA_re\b", f"Export catch_paa and pred_catch_paa {_FITS}"),
    (
        "ASAP",
        rb"(?im)^#\s*ASAP +VERSION|^#\s*Number of Years\s*\n\s*\d+\s*\n#|^Age Structured Assess",
        f"{_CATCH}, or its fitted compositions {_FITS}",
    ),
    ("ASAP", rb"catch\.comp\.mats|\"?program\"? ?= ?\"ASAP", f"Export catch.comp.mats {_FITS}"),
    (
        "SAM",
        rb"keyLogFsta|(?m:^\$(minAge|maxAge)\s)",
        "Give the folder of Lowestoft files that it was fitted to (cn.dat and the rest) to "
        "`jaxcc assess`, or cn.dat itself to this command",
    ),
    (
        "Casal2",
        rb"(?im)^(@(model|observation|process|categories)\b|!include "
        rb"|\*observation\[|Casal2? ?\(|Call: casal)",
        f"Export an observation report's comparisons {_FITS}",
    ),
    (
        "iSCAM",
        rb"(?im)^#+\s*(MODEL DIMENSIONS|.*\biscam\b.*\b(data|control) file)|^(d3_A|A_hat)\d*\s*$",
        f"{_CATCH}, or d3_A and A_hat from its report {_FITS}",
    ),
    (
        "Stock Synthesis",
        rb"(?m)^Composition_Database|^KeyWords_of_tables|^\s*\d{4}\s*#_(StartYr|styr)",
        "Give the run's CompReport.sso to `jaxcc likelihoods`, or export one fleet's compositions "
        "as a table with a row for each year",
    ),
)


def refuse_known(raw: bytes, name: str) -> None:
    """Refuse a file that belongs to another tool, by name."""
    for tool, signature, remedy in _TOOLS:
        if re.search(signature, raw):
            raise DataError(f"{name} is a file of {tool}, not a table of fish. {remedy}.")
