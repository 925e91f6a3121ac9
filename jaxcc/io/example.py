"""Simulated data to try jaxcc on: the bundled ages, and a stock in Lowestoft files."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError
from jaxcc.io.read import read
from jaxcc.io.write import write_files

EXAMPLE_FILE = Path(__file__).with_name("simulated_ages.csv")
ByYearAndAge = Float[np.ndarray, "years ages"]
_TITLE = "Simulated by jaxcc, not a real stock"
_YEARS, _AGES, _M = np.arange(1995, 2026), np.arange(1, 7), 0.25
_WEIGHT = np.array([0.15, 0.5, 1.0, 1.6, 2.2, 3.0])
_MATURE = np.array([0, 0.2, 0.7, 1, 1, 1])


def example_data() -> Compositions:
    """Return six simulated surveys of a long-lived fish, 2019 to 2024.

    The truth is Z = 0.15, selectivity rising from age 4 to age 12, and strong year classes born
    in 2005 and 2013. `examples/make_example_data.py` made the file.
    """
    data = read(EXAMPLE_FILE)
    data.source, data.notes = "", ("Simulated data, not a real stock.",)
    return data


def _history(rng: np.random.Generator) -> tuple[ByYearAndAge, ByYearAndAge]:
    """Return the numbers and F of a stock that was overfished, and is recovering."""
    shape = (len(_YEARS), len(_AGES))
    effort = np.interp(_YEARS, [1995, 2008, 2020], [0.3, 0.8, 0.35])[:, None]
    drift = np.cumsum(0.05 * rng.standard_normal(shape), 0)
    F = (
        effort
        * np.array([0.15, 0.6, 1, 1, 1, 1])
        * np.exp(drift + rng.normal(0, 0.06, effort.shape))
    )
    F[:, -1] = F[:, -2]
    N = np.zeros(shape)
    N[0] = 60_000 * np.exp(-0.45 * (_AGES - 1)) * [1, 1, 1, 1, 1, 2.4]
    for t in range(1, len(N)):
        ssb, left = N[t - 1] @ (_WEIGHT * _MATURE), N[t - 1] * np.exp(-_M - F[t - 1])
        recruits = 80_000 * ssb / (ssb + 20_000) * rng.lognormal(0, 0.4)
        N[t] = np.r_[recruits, np.r_[left[:-2], left[-2:].sum()] * rng.lognormal(0, 0.12, 5)]
    return N, F


def _rows(values: np.ndarray) -> list[str]:
    return [
        " ".join(f"{x:.5g}" if x < 1e4 else f"{x:.0f}" for x in row)
        for row in np.atleast_2d(values)
    ]


def _texts() -> dict[str, list[str]]:
    rng = np.random.default_rng(1)
    N, F = _history(rng)
    Z, texts = F + _M, {}
    catch = (N * F / Z * -np.expm1(-Z) * rng.lognormal(0, 0.15, N.shape))[:-1]
    tables = {"cn": (2, catch), "cw": (3, _WEIGHT), "sw": (4, _WEIGHT), "nm": (5, _M)}
    for name, (code, values) in (tables | {"mo": (6, _MATURE), "pf": (7, 0), "pm": (8, 0)}).items():
        span = f"{_YEARS[0]} {_YEARS[-2 if name == 'cn' else -1]}"
        head = [
            _TITLE,
            f"1 {code}",
            span,
            f"{_AGES[0]} {_AGES[-1]}",
            str(3 - np.asarray(values).ndim),
        ]
        texts[name] = head + _rows(np.asarray(values))
    texts["survey"] = [_TITLE, "102"]
    for name, at, ages, time, sd in (
        ("Spring", np.s_[3:], 5, 0.2, 0.25),
        ("Autumn", np.s_[8:-1], 3, 0.8, 0.3),
    ):
        index = (0.01 * N * np.exp(-time * Z) * rng.lognormal(0, sd, N.shape))[at, :ages]
        head = [name, f"{_YEARS[at][0]} {_YEARS[at][-1]}", f"1 1 {time - 0.1:g} {time + 0.1:g}"]
        texts["survey"] += [*head, f"1 {ages}", *_rows(np.c_[np.ones(len(index)), index])]
    return texts


def example_stock(folder: str | os.PathLike[str]) -> Path:
    """Write a simulated stock's Lowestoft files, to try `Assessment.read` on.

    It has ages 1 to 6, catches from 1995 to 2024, and two surveys, one of which reaches 2025. Its
    recruits follow a Beverton-Holt curve. F peaked near 0.8 in 2008, and has halved since.

    Args:
        folder: where to write them. No file with other contents is overwritten.

    Returns:
        The folder.
    """
    folder = Path(folder)
    files = {folder / f"{name}.dat": "\n".join([*lines, ""]) for name, lines in _texts().items()}
    try:
        for path, text in files.items():
            if path.exists() and path.read_text(errors="replace") != text:
                raise DataError(f"{path} exists, and holds other data: choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None
    write_files({path: text.encode() for path, text in files.items()})
    return folder
