"""An assessment's settings as a commented TOML file. It holds numbers and names, never code."""

import json
import math
import re
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxcc.errors import DataError, unknown
from jaxcc.io.lowestoft_folder import ROLES
from jaxcc.io.tables import read_bytes
from jaxcc.io.text import decode

FORMAT_VERSION = 2
Settings = dict[str, Any]
_HEADING = "A jaxcc assessment. Edit it, then run: jaxcc assess THIS_FILE\n"


class Setting(NamedTuple):
    """A setting's kind, and the comment above it."""

    kind: str
    comment: str


_SURVEY = {
    "use": Setting("flag", "false leaves the survey out."),
    "plus_group": Setting("flag", "Whether its last age counts all older fish too."),
    "kind": Setting("text", "The biomass that it measures: spawning, catch, fishable or total."),
}
_DATA: dict[str, Any] = {
    "format": Setting("whole", "The version of this file's layout."),
    "model": Setting("text", "As for --model. Each model has its own sections below [files]."),
    "folder": Setting("text", "The Lowestoft files, relative to this file."),
    "missing_codes": Setting("codes", "What the Lowestoft files write for a missing value."),
    "wrapped_rows": Setting("flag", "true accepts rows that run over several short lines."),
    "plus_age": Setting(
        "whole", "Older ages are pooled with it. If you change it, delete lists by age."
    ),
    "closed_years": Setting(
        "wholes", "F is 0 in these. Other years with no catch count as unsampled."
    ),
    "fbar": Setting("groups", "The first and last age in mean F."),
    "units": Setting(
        "pair", "Of numbers, and of numbers times weights. They only label the results."
    ),
    "files": {
        key: Setting("files", f"The file of {role.meaning}, relative to the folder.")
        for key, role in ROLES.items()
    },
    "surveys": {"*": _SURVEY},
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
        if not isinstance(key, Setting):
            _check(value, key, f"{place}{name}.")
        elif not _KINDS[key.kind][1](value):
            raise DataError(f"{place}{name} must be {_KINDS[key.kind][0]}, not {value!r}.")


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
        result[name] = (
            value if isinstance(key, Setting) else merged(defaults[name], value, key, inner)
        )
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
        if isinstance(key, Setting):
            lines += [f"# {key.comment}", f"{name} = {_literal(value)}"]
        else:
            inner = (*path, _literal(name) if "*" in keys else name)
            lines += [] if "*" in key else ["", f"[{'.'.join(inner)}]"]
            lines += _section(value, key, inner)
    return lines


def keys_of(sections: Mapping[str, Any]) -> dict[str, Any]:
    """Return every key of a model file, given the sections that are its model's own."""
    return overlaid(_DATA, dict(sections))


def check_settings(given: Settings, sections: Mapping[str, Any]) -> None:
    """Refuse unknown keys and values of the wrong kind, given a model's own sections."""
    _check(given, keys_of(sections))


def data_settings(given: Settings) -> Settings:
    """Keep the settings that describe the data, which suit any model."""
    kept = {name: value for name, value in given.items() if name in _DATA}
    if "surveys" in given:
        kept["surveys"] = {
            name: {key: value for key, value in section.items() if key in _SURVEY}
            for name, section in given["surveys"].items()
        }
    return kept


def to_toml(settings: Settings, sections: Mapping[str, Any], guide: str) -> str:
    """Write settings with a comment above each, given their model's own sections and guide."""
    parts = f"{_HEADING}Anything left out takes its default. {guide}".split("\n")
    heading = [f"# {line}" for part in parts for line in textwrap.wrap(part, 96)]
    return "\n".join([*heading, "", *_section(settings, keys_of(sections), ())]) + "\n"
