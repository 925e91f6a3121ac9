"""A Stock Synthesis model's folder: finding its CompReport.sso, and what Report.sso adds."""

import dataclasses
import os
import re
from pathlib import Path

import numpy as np

from jaxcc.errors import DataError, listing, warn
from jaxcc.io.tables import read_bytes
from jaxcc.io.text import decode

_PACKINGS = ("", ".gz", ".bz2", ".xz")
_HEAD_BYTES = 4_000_000  # the tables that are used come first, and the rest can be huge
_ADJUSTMENTS = {
    "effN_mult_Lencomp": "length",
    "effN_mult_Agecomp": "age",
    "effN_mult_generalized_sizecomp": "size",
}
_EMPHASES = {"Length_lambda:": "length", "Age_lambda:": "age"}
_ERROR_TABLES = {"Length_comp_error_controls": "length", "Age_comp_error_controls": "age"}


@dataclasses.dataclass(frozen=True)
class Report:
    """What a Report.sso says of the fleets.

    Attributes:
        source: its path.
        names: each fleet's name, by number.
        adjustments: the variance adjustments, by fleet and "length", "age" or "size".
        emphases: the factors on the log-likelihoods (lambdas), likewise, but with the method
            after "size", as in "size2".
        compound: the labels of its Dirichlet-multinomial parameters.
        estimated: the fleets and kinds whose likelihood it says is not the multinomial.
    """

    source: str = ""
    names: dict[int, str] = dataclasses.field(default_factory=dict)
    adjustments: dict[tuple[int, str], float] = dataclasses.field(default_factory=dict)
    emphases: dict[tuple[int, str], float] = dataclasses.field(default_factory=dict)
    compound: tuple[str, ...] = ()
    estimated: frozenset[tuple[int, str]] = frozenset()


def _files(folder: Path) -> dict[str, Path]:
    """Return a folder's files by their lower-case names, since models often come from Windows."""
    try:
        return {path.name.lower(): path for path in sorted(folder.iterdir()) if path.is_file()}
    except OSError:
        return {}


def _named(files: dict[str, Path], *names: str) -> Path | None:
    return next((files[n + end] for n in names for end in _PACKINGS if n + end in files), None)


def find_comp_report(source: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """Return the CompReport.sso in a model's folder or beside its Report.sso, or else `source`."""
    path = Path(os.path.expanduser(source))
    if path.name.lower() == "report.sso":
        return _named(_files(path.parent), "compreport.sso") or source
    if not os.fspath(source) or not os.path.isdir(path):
        return source
    files = _files(path)
    if found := _named(files, "compreport.sso"):
        return found
    others = [file for name, file in files.items() if re.search(r"compreport.*\.sso", name)]
    if len(others) == 1:
        return others[0]
    remedy = (
        f"Name one of {listing(file.name for file in others)}."
        if others
        else "Run Stock Synthesis with its detailed reports on, or name a file."
    )
    raise DataError(f"The folder {source} has no CompReport.sso. {remedy}")


def _start_time(text: str) -> list[str]:
    found = re.search(r"StartTime:([^\r\n]*)", text[:5000])
    return found[1].split() if found else []


def find_report(comp_report: str | os.PathLike[str]) -> Path | None:
    """Return the Report.sso that belongs with a CompReport.sso, if there is one."""
    if os.fspath(comp_report) == "-":
        return None
    path = Path(os.path.expanduser(comp_report))
    own = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    names = [own.replace("compreport", "report")] if "compreport" in own else []
    return _named(_files(path.parent), *names, "report.sso")


def report_beside(source: str | os.PathLike[str], comp_report: str) -> Report:
    """Read the Report.sso beside a CompReport.sso, whose text is given. It may be absent."""
    if (file := find_report(source)) is None:
        return Report()
    try:
        text = decode(read_bytes(file)[:_HEAD_BYTES], str(file))
    except DataError as error:
        warn(f"Fleet names and variance adjustments were not read. {error}")
        return Report()
    report = _parse(text, str(file))
    ours, theirs = _start_time(comp_report), _start_time(text)
    if ours and theirs and ours != theirs:
        warn(
            f"{file} is from another run than {source}, since their start times differ. Only its "
            "fleet names were used: check them, or run the model again."
        )
        return Report(report.source, report.names)
    return report


def _by_fleet(words: list[str], kind: str) -> dict[tuple[int, str], float]:
    try:
        values = [np.nan if word == "NA" else float(word) for word in words]
    except ValueError:
        return {}
    return {(i, kind): value for i, value in enumerate(values, 1) if 0 <= value < np.inf}


def _estimated(text: str) -> frozenset[tuple[int, str]]:
    """Read the column CompError of the tables that later versions write for lengths and ages."""
    found = set()
    for title, kind in _ERROR_TABLES.items():
        table = re.search(rf"^{title}\s+(Fleet .*)\n((?:[0-9]{{1,6}} .*\n)*)", text, re.MULTILINE)
        if table and "CompError" in (header := table[1].split()):
            column = header.index("CompError")
            rows = (line.split() for line in table[2].splitlines())
            found |= {(int(row[0]), kind) for row in rows if row[column:] and row[column] != "0"}
    return frozenset(found)


def _parse(text: str, source: str) -> Report:
    names: dict[int, str] = {}
    adjustments: dict[tuple[int, str], float] = {}
    emphases: dict[tuple[int, str], float] = {}
    column = 0  # of the names, while the table of fleets is being read
    for line in text.splitlines():
        first, *rest = line.split() or [""]
        if first == "DERIVED_QUANTITIES":
            break
        if column and re.fullmatch(r"[0-9]{1,6}", first) and len(rest) >= column:
            names.setdefault(int(first), rest[column - 1])
            continue
        column = 0
        if first.lower() == "fleet_names:":  # up to version 3.30.11
            names = dict(enumerate(rest, 1))
        elif first.lower() in ("fleet", "#_fleet") and "fleet_name" in (
            lower := line.lower().split()
        ):
            column = lower.index("fleet_name")
        elif first in _ADJUSTMENTS:
            adjustments |= _by_fleet(rest, _ADJUSTMENTS[first])
        elif first in _EMPHASES:
            emphases |= _by_fleet(rest[1:], _EMPHASES[first])
        elif method := re.fullmatch(r"SizeFreq_lambda:_([0-9]+);?", first):
            emphases |= _by_fleet(rest[1:], f"size{method[1]}")
    compound = re.findall(r"^[0-9]+ +(ln\((?:DM_theta|EffN_mult)\)\S*)", text, re.MULTILINE)
    return Report(source, names, adjustments, emphases, tuple(compound), _estimated(text))
