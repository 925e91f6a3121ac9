"""An assessment's settings as a commented TOML file. It holds numbers and names, never code."""

import contextlib
import json
import math
import re
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxcc.data.labels import as_codes
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.io.lowestoft_folder import ROLES
from jaxcc.io.tables import read_bytes
from jaxcc.io.text import decode

FORMAT_VERSION = 2
Settings = dict[str, Any]


class Key(NamedTuple):
    """A setting's kind, and the comment above it."""

    kind: str
    comment: str


PRIORS = {
    "lognormal": ("median", "log_sd"),
    "normal": ("mean", "sd"),
    "half-normal": ("sd",),
    "uniform": ("lower", "upper"),
    "beta": ("a", "b"),
    "gamma": ("shape", "rate"),
}
_GROUPS = "Ages with the same number share a value. Count from 0."
_SURVEY = {
    "use": Key("flag", "false leaves the survey out."),
    "plus_group": Key("flag", "Whether its last age counts all older fish too."),
    "kind": Key("text", "The biomass that it measures: spawning, catch, fishable or total."),
}
_DATA: dict[str, Any] = {
    "format": Key("whole", "The version of this file's layout."),
    "model": Key("text", "dirichlet or lognormal. Each has its own sections below [files]."),
    "folder": Key("text", "The Lowestoft files, relative to this file."),
    "missing_codes": Key("codes", "What the Lowestoft files write for a missing value."),
    "wrapped_rows": Key("flag", "true accepts rows that run over several short lines."),
    "plus_age": Key(
        "whole", "Older ages are pooled with it. If you change it, delete lists by age."
    ),
    "closed_years": Key("wholes", "F is 0 in these. Other years with no catch count as unsampled."),
    "fbar": Key("groups", "The first and last age in mean F."),
    "units": Key("pair", "Of numbers, and of numbers times weights. They only label the results."),
    "files": {
        key: Key("files", f"The file of {role.meaning}, relative to the folder.")
        for key, role in ROLES.items()
    },
}
_DIRICHLET: dict[str, Any] = {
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
        "unfished_ages": Key("wholes", "The ages that have no F."),
        "selectivity_groups": Key("groups", f"{_GROUPS} -1 holds selectivity at 1."),
        "selectivity": Key("parameter", "Of each group in the first year."),
        "selectivity_step_sd": Key("parameter", "The yearly drift in its logarithm; 0 for none."),
        "selectivity_every": Key("whole", "The years between the knots of that drift."),
    },
    "catch": {
        "sd": Key("parameter", "The error in log catch at age, for each group of ages."),
        "sd_groups": Key("groups", _GROUPS),
    },
    "surveys": {
        "*": {
            **_SURVEY,
            "catchability": Key("parameter", "The index per fish, for each group of ages."),
            "catchability_groups": Key("groups", _GROUPS),
            "sd": Key("parameter", "The error in the log index, for each group of ages."),
            "sd_groups": Key("groups", _GROUPS),
        }
    },
}
_ERRORS = {
    "sd_groups": Key("groups", "The error in the logarithm, by age (keyVarObs)."),
    "correlation_groups": Key(
        "wholes", "Empty for independent errors, or by step between ages (keyCorObs)."
    ),
}
_LOGNORMAL: dict[str, Any] = {
    "population": {
        "sd_groups": Key(
            "groups", "Process error by age; the first is the recruits' (keyVarLogN)."
        ),
        "plus_group": Key("flag", "Whether the last age keeps its own survivors."),
    },
    "recruitment": {"form": Key("text", "random-walk, ricker or beverton-holt.")},
    "fishing": {
        "groups": Key("groups", "F by age, or -1 for none (keyLogFsta)."),
        "sd_groups": Key("groups", "The yearly step in log F, by age (keyVarF)."),
        "correlation": Key("text", "Of those steps between ages: none, equal or ar1 (corFlag)."),
    },
    "catch": _ERRORS,
    "surveys": {
        "*": {
            **_SURVEY,
            "catchability_groups": Key("groups", "The index per fish, by age (keyLogFpar)."),
            **_ERRORS,
        }
    },
}
KEYS = {"dirichlet": _DATA | _DIRICHLET, "lognormal": _DATA | _LOGNORMAL}
_HEADING = "A jaxcc assessment. Edit it, then run: jaxcc assess THIS_FILE\n"
_ADVICE = {
    "dirichlet": "Anything left out takes its default. A parameter is a fixed number, a list of "
    "them, or a prior, whose own numbers may be lists with a value for each group:\n"
    + "\n".join(
        f'  {{ prior = "{name}", {", ".join(f"{word} = ..." for word in words)} }}'
        for name, words in PRIORS.items()
    ),
    "lognormal": "Anything left out takes its default. In a list of groups, equal numbers share a "
    "parameter. As in SAM, that holds across the catch and the surveys too. Numbers may have gaps.",
}


def _is_number(x: Any) -> bool:
    return type(x) in (int, float) and abs(x) < 1e300 and math.isfinite(x)


def _is_list(x: Any, test: Any) -> bool:
    return isinstance(x, list) and bool(x) and all(map(test, x))


def are_numbers(x: Any) -> bool:
    """Say whether a setting is a finite number, or a list of them."""
    return _is_number(x) or _is_list(x, _is_number)


def _is_whole(x: Any) -> bool:
    return type(x) is int and abs(x) < 2**31


def _is_text(x: Any) -> bool:
    return isinstance(x, str)


def _is_code(x: Any) -> bool:
    return _is_text(x) or _is_number(x)


_KINDS: dict[str, tuple[str, Any]] = {
    "flag": ("true or false", lambda x: isinstance(x, bool)),
    "whole": ("a whole number", _is_whole),
    "number": ("a number", _is_number),
    "text": ("text in quotes", _is_text),
    "texts": ("a list of names", lambda x: _is_list(x, _is_text)),
    "pair": ("two names in quotes", lambda x: _is_list(x, _is_text) and len(x) == 2),
    "files": ("a file's name in quotes", lambda x: _is_text(x) or _is_list(x, _is_text)),
    "codes": ("a list of codes", lambda x: x == [] or _is_code(x) or _is_list(x, _is_code)),
    "groups": ("a list of whole numbers", lambda x: _is_list(x, _is_whole)),
    "wholes": ("a list of whole numbers, or []", lambda x: x == [] or _is_list(x, _is_whole)),
    "parameter": ("numbers or a prior", lambda x: are_numbers(x) or isinstance(x, dict)),
}


def dotted(*names: str) -> str:
    """Spell a setting's place as TOML does, for a message."""
    return ".".join(x if re.fullmatch(r"[\w-]+", x, re.ASCII) else _literal(x) for x in names)


def _unknown_key(place: str, name: str, choices: Any) -> DataError:
    return unknown(f"key in [{place[:-1]}]" if place else "key", name, choices)


def _check(given: Any, keys: Any, place: str = "") -> None:
    """Refuse unknown keys and values of the wrong kind."""
    if not isinstance(given, Mapping):
        raise DataError(f"{place[:-1]} must be a section, as in [{place[:-1]}].")
    for name, value in given.items():
        if (key := keys.get("*") or keys.get(name)) is None:
            raise _unknown_key(place, name, keys)
        if not isinstance(key, Key):
            _check(value, key, f"{place}{name}.")
        elif not _KINDS[key.kind][1](value):
            raise DataError(f"{place}{name} must be {_KINDS[key.kind][0]}, not {value!r}.")


def for_model(given: Settings, model: str | None) -> Settings:
    """Check stated settings. If `model` is not the one they were written for, keep the data's."""
    own = given.get("model", "dirichlet" if given.get("format") == 1 else model or "dirichlet")
    if own not in list(KEYS):
        raise unknown("model", own, KEYS)
    try:
        _check(given, KEYS[own])
    except DataError as error:
        for other in [] if "model" in given else KEYS.keys() - {own}:
            with contextlib.suppress(DataError):
                _check(given, KEYS[other])
                error = DataError(f'{error} For the {other} model, begin with model = "{other}".')
        raise error from None
    kept = dict(given)
    if model not in (None, own):
        kept = {name: value for name, value in given.items() if name in _DATA}
        if "surveys" in given:
            kept["surveys"] = {
                name: {key: value for key, value in section.items() if key in _SURVEY}
                for name, section in given["surveys"].items()
            }
        if kept != given:
            warn(
                f"The model file is for the {own} model, so the {model} model takes only its "
                f"settings for the data: {listing(name for name in kept if name != 'model')}."
            )
    if "missing_codes" in kept:
        kept["missing_codes"] = as_codes(kept["missing_codes"])
    return kept | {"model": model or own}


def overlaid(lower: Settings, upper: Settings) -> Settings:
    """Lay some settings over others, section by section."""
    both = {k for k in lower if isinstance(lower[k], dict) and isinstance(upper.get(k), dict)}
    return lower | upper | {name: overlaid(lower[name], upper[name]) for name in both}


def merged(defaults: Settings, given: Settings, keys: Any, place: str = "") -> Settings:
    """Lay checked settings over the defaults, refusing those that this stock has no place for."""
    result = dict(defaults)
    for name, value in given.items():
        if name not in defaults:
            raise _unknown_key(place, name, defaults)
        key = keys.get("*") or keys[name]
        inner = f"{place}{name}."
        result[name] = value if isinstance(key, Key) else merged(defaults[name], value, key, inner)
    return result


def read_settings(path: Path) -> Settings:
    """Read a model file's settings, and check its version and folder."""
    try:
        given = tomllib.loads(decode(read_bytes(path), str(path)))
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None
    if given.get("format", 1) not in range(1, FORMAT_VERSION + 1):
        raise DataError(
            f"{path} has format {given['format']!r}, but this jaxcc reads formats 1 to "
            f"{FORMAT_VERSION}. Update jaxcc."
        )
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
        key = keys.get("*") or keys[name]
        if isinstance(key, Key):
            lines += [f"# {key.comment}", f"{name} = {_literal(value)}"]
        else:
            inner = (*path, _literal(name) if "*" in keys else name)
            lines += [] if "*" in key else ["", f"[{'.'.join(inner)}]"]
            lines += _section(value, key, inner)
    return lines


def to_toml(settings: Settings) -> str:
    """Write settings with a comment above each."""
    model = settings["model"]
    parts = (_HEADING + _ADVICE[model]).split("\n")
    heading = [f"# {line}" for part in parts for line in textwrap.wrap(part, 96)]
    return "\n".join([*heading, "", *_section(settings, KEYS[model], ())]) + "\n"
