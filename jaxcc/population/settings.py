"""An assessment's settings as a commented TOML file. It holds numbers and names, never code."""

import json
import math
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxcc.errors import DataError, listing, unknown
from jaxcc.io.tables import read_bytes
from jaxcc.io.text import decode

FORMAT_VERSION = 1
Settings = dict[str, Any]


class Key(NamedTuple):
    """A setting's kind, and the comment above it."""

    kind: str
    comment: str


_PRIORS: dict[str, tuple[tuple[str, ...], Any]] = {
    "lognormal": (("median", "log_sd"), lambda m, s: dist.LogNormal(np.log(m), s)),
    "normal": (("mean", "sd"), dist.Normal),
    "half-normal": (("sd",), dist.HalfNormal),
    "uniform": (("lower", "upper"), dist.Uniform),
    "beta": (("a", "b"), dist.Beta),
    "gamma": (("shape", "rate"), dist.Gamma),
}
_GROUPS = "Ages with the same number share a value. Count from 0."
_SURVEY = {
    "use": Key("flag", "false leaves the survey out."),
    "catchability": Key("parameter", "The index per fish, for each group of ages."),
    "catchability_groups": Key("groups", _GROUPS),
    "sd": Key("parameter", "The error in the log index, for each group of ages."),
    "sd_groups": Key("groups", _GROUPS),
}
KEYS: dict[str, Any] = {
    "format": Key("whole", "The version of this file's layout."),
    "folder": Key("text", "The Lowestoft files, relative to this file."),
    "missing_codes": Key("texts", "What the Lowestoft files write for a missing value."),
    "fbar": Key("groups", "The first and last age in mean F."),
    "population": {
        "unit": Key("number", "How many fish a 1 in cn.dat stands for."),
        "initial": Key("parameter", "The numbers at each age in the first year."),
        "M_multiplier": Key("parameter", "Multiplies the natural mortality in nm.dat."),
        "eta": Key("parameter", "The concentration of survival: less means more process error."),
        "shape_floor": Key("number", "Limits the process error of rare ages; see the manual."),
    },
    "recruitment": {
        "forms": Key("texts", "Averaged over: beverton-holt, ricker, hockey-stick or shepherd."),
        "slope": Key("parameter", "Recruits per unit of spawning biomass in a small stock."),
        "capacity": Key("parameter", "The highest median recruitment."),
        "power": Key("parameter", "Shepherd's exponent; the other forms ignore it."),
        "sd": Key("parameter", "Of log recruitment about the curve."),
        "autocorrelation": Key("parameter", "Between successive years' deviations."),
    },
    "fishing": {
        "first_F": Key("parameter", "F in the first year, at the ages whose selectivity is 1."),
        "step_sd": Key("parameter", "The yearly step of the random walk in log F."),
        "selectivity_groups": Key("groups", f"{_GROUPS} -1 holds selectivity at 1."),
        "selectivity": Key("parameter", "Of each group in the first year."),
        "selectivity_step_sd": Key("parameter", "The yearly drift in its logarithm; 0 for none."),
        "selectivity_every": Key("whole", "The years between the knots of that drift."),
    },
    "catch": {
        "sd": Key("parameter", "The error in log catch at age, for each group of ages."),
        "sd_groups": Key("groups", _GROUPS),
    },
    "surveys": {"*": _SURVEY},
}
_HEADING = (
    "A jaxcc assessment. Edit it, then run: jaxcc assess THIS_FILE\n"
    "Anything left out takes its default. A parameter is a fixed number, a list of them, or a "
    "prior, whose own numbers may be lists with a value for each group:\n"
    + "\n".join(
        f'  {{ prior = "{name}", {", ".join(f"{word} = ..." for word in words)} }}'
        for name, (words, _) in _PRIORS.items()
    )
)


def _is_number(x: Any) -> bool:
    return type(x) in (int, float) and abs(x) < 1e300 and math.isfinite(x)


def _is_list(x: Any, test: Any) -> bool:
    return isinstance(x, list) and bool(x) and all(map(test, x))


def _are_numbers(x: Any) -> bool:
    return _is_number(x) or _is_list(x, _is_number)


_KINDS: dict[str, tuple[str, Any]] = {
    "flag": ("true or false", lambda x: isinstance(x, bool)),
    "whole": ("a whole number", lambda x: type(x) is int and abs(x) < 2**31),
    "number": ("a number", _is_number),
    "text": ("text in quotes", lambda x: isinstance(x, str)),
    "texts": ("a list of names", lambda x: _is_list(x, lambda item: isinstance(item, str))),
    "groups": ("a list of whole numbers", lambda x: _is_list(x, lambda item: type(item) is int)),
    "parameter": ("numbers or a prior", lambda x: _are_numbers(x) or isinstance(x, dict)),
}


def parameter(name: str, given: Any, size: int | None = None) -> Any:
    """Turn a setting into fixed numbers or a NumPyro prior: one value, or `size` of them."""

    def numbers(value: Any) -> np.ndarray:
        if not _are_numbers(value) or np.size(value) not in (1, size):
            wanted = "one number" if size in (None, 1) else f"one number, or {size}"
            raise DataError(f"{name} takes {wanted}, not {value!r}.")
        return np.full(size, value, float) if size else np.array(value, float).reshape(())

    if not isinstance(given, dict):
        return numbers(given)
    family = given.get("prior")
    if not isinstance(family, str) or family not in _PRIORS:
        raise unknown(f"prior for {name}", family, _PRIORS)
    words, build = _PRIORS[family]
    for word in given:
        if word not in ("prior", *words):
            raise unknown(f"key in the prior for {name}", word, words)
    if len(given) <= len(words):
        raise DataError(f"The {family} prior for {name} needs {listing(words)}.")
    values = {word: numbers(given[word]) for word in words}
    for word, value in values.items():
        least = values["lower"] if word == "upper" else -np.inf if word in ("mean", "lower") else 0
        if (value <= least).any():
            raise DataError(f"In the prior for {name}, {word} must be above {least}.")
    return build(*values.values())


def merged(defaults: Settings, given: Any, keys: Any = KEYS, place: str = "") -> Settings:
    """Lay given settings over the defaults, refusing unknown keys and values of the wrong kind."""
    if not isinstance(given, Mapping):
        raise DataError(f"{place[:-1]} must be a section, as in [{place[:-1]}].")
    result = dict(defaults)
    for name, value in given.items():
        if name not in defaults:
            raise unknown(f"key in [{place[:-1]}]" if place else "key", name, defaults)
        key = keys.get(name) or keys["*"]
        if not isinstance(key, Key):
            value = merged(defaults[name], value, key, f"{place}{name}.")
        elif not _KINDS[key.kind][1](value):
            raise DataError(f"{place}{name} must be {_KINDS[key.kind][0]}, not {value!r}.")
        result[name] = value
    return result


def read_settings(path: Path) -> Settings:
    """Read a model file's settings, and check its version and folder."""
    try:
        given = tomllib.loads(decode(read_bytes(path), str(path)))
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None
    if given.get("format", FORMAT_VERSION) != FORMAT_VERSION:
        raise DataError(f"{path} has format {given['format']!r}, but this jaxcc reads format 1.")
    if not isinstance(given.get("folder"), str) or "\0" in given["folder"]:
        raise DataError(f'{path} must name its Lowestoft files at the top, as in folder = "cod".')
    return given


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_literal(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _section(settings: Settings, keys: Any, path: tuple[str, ...]) -> list[str]:
    lines: list[str] = []
    for name, value in settings.items():
        key = keys.get(name) or keys["*"]
        if isinstance(key, Key):
            lines += [f"# {key.comment}", f"{name} = {_literal(value)}"]
        else:
            inner = (*path, name if name in keys else _literal(name))
            lines += [] if "*" in key else ["", f"[{'.'.join(inner)}]"]
            lines += _section(value, key, inner)
    return lines


def to_toml(settings: Settings) -> str:
    """Write settings with a comment above each."""
    heading = [f"# {line}" for part in _HEADING.split("\n") for line in textwrap.wrap(part, 96)]
    return "\n".join([*heading, "", *_section(settings, KEYS, ())]) + "\n"
