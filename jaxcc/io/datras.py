"""ICES DATRAS exchange files: hauls (HH), fish at length (HL) and aged fish (CA)."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.labels import headed, label
from jaxcc.data.layouts import KeyTableError
from jaxcc.data.table import Table
from jaxcc.errors import DataError, listing
from jaxcc.io.grid import choose
from jaxcc.messages import either, spelled

_HEADER = re.compile(r'^"?Record(?:Type|Header)"?([,;\t]).*(?:HaulNo|HaulNumber)', re.I | re.M)
# The fields that are used, with the other names that they have had.
_FIELDS = {
    "RecordType": "recordheader", "Survey": "", "Year": "", "Quarter": "", "Country": "",
    "Ship": "platform", "Gear": "", "StNo": "stationname", "HaulNo": "haulnumber",
    "HaulVal": "haulvalidity", "HaulDur": "haulduration", "DataType": "",
    "SpecCode": "speciescode", "SpecVal": "speciesvalidity", "Valid_Aphia": "validaphiaid",
    "Sex": "speciessex individualsex", "SubFactor": "subsamplingfactor",
    "LngtCode": "lengthcode", "LngtClass": "lngtclas lengthclass", "PlusGr": "ageplusgroup",
    "Age": "agerings individualage", "HLNoAtLngt": "", "CANoAtLngt": "noatalk",
}  # fmt: skip
_NAMES = {old: name for name, olds in _FIELDS.items() for old in (name.lower(), *olds.split())}
_HAUL = ("Survey", "Year", "Quarter", "Country", "Ship", "Gear", "StNo", "HaulNo")
# For each length code: centimetres per unit of LngtClass, and the class's width in centimetres.
_LENGTH_CODES = {".": (0.1, 0.1), "0": (0.1, 0.5), "1": (1, 1), "2": (1, 2), "5": (1, 5)}
_RECORDS = {"length": "HL", "age": "CA"}


def is_exchange(text: str) -> bool:
    """Tell whether text begins as an exchange file does."""
    return _HEADER.match(text[:4096].lstrip()) is not None


def _plain(cells: pd.Series) -> pd.Series:
    """Spell cells one way, whatever padding, decimal commas or NA another program gave them."""
    codes, found = pd.factorize(cells)
    texts = [re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", label(cell)) for cell in found]
    texts = [re.sub(r"^(NA|-9\.0+)$", "-9", text) for text in texts]
    return pd.Series(np.array([*texts, ""], object)[codes], cells.index)


def _records(text: str, name: str) -> dict[str, pd.DataFrame]:
    """Split the file at its headers. Each row is indexed by its line."""
    headers, parts = list(_HEADER.finditer(text)), dict[str, list[pd.DataFrame]]()
    for header, end in zip(headers, [*(h.start() for h in headers[1:]), len(text)], strict=True):
        line = text.count("\n", 0, header.start()) + 1
        try:
            frame = pd.read_csv(
                io.BytesIO(text[header.start() : end].encode()), sep=header[1], dtype=str,
                na_filter=False, skip_blank_lines=False, skipinitialspace=True, header=None,
            )  # fmt: skip
        except ValueError as error:
            raise DataError(
                f"{name}: the DATRAS records from line {line} are damaged ({str(error).strip()}). "
                "Download the file again."
            ) from None
        names = [_NAMES.get(column.strip().lower(), column.strip()) for column in frame.iloc[0]]
        frame = frame.set_axis(names, axis=1).set_axis(frame.index + line)[1:]
        frame = frame.loc[:, ~frame.columns.duplicated()]
        frame = frame.apply(_plain)
        frame = frame[frame["RecordType"] != ""]
        if len(kinds := frame["RecordType"].unique()) > 1:
            raise DataError(
                f"{name}: the records {listing(kinds, 4)} share the header on line {line}. Give "
                "each its own, as DATRAS does, or download the file again."
            )
        for kind in kinds:
            numbers = {"NumberAtLength": f"{kind}NoAtLngt"}
            parts.setdefault(kind, []).append(frame.rename(columns=numbers))
    return {kind: pd.concat(some).fillna("") for kind, some in parts.items()}


def parse_exchange(text: str, name: str, record: str, table: str | int | None) -> Table:
    """Return the fish at "length" or at "age", each with the columns of its haul.

    "any" gives the records that `table` names, as they stand.
    """
    records = _records(text, name)
    if record == "any":
        frame = list(records.values())[choose(list(records), table, "table", name)]
        return Table(frame, name, frame.index)
    if record not in _RECORDS:
        raise KeyTableError(
            f"{name} is an ICES DATRAS exchange file, whose aged fish were chosen by length. Turn "
            "it into ages first: `jaxcc key FILE --lengths FILE --where SpecCode=CODE --output "
            "ages.csv`, or age_composition.",
            [kind for kind, code in _RECORDS.items() if code in records] or ["length"],
        )
    return _fish(records, name, record)


def adopt(table: Table, record: str) -> Table:
    """Take a table of HL or CA records as DATRAS's, though it came from R or a workbook.

    Any other table is returned as it is, and so is one that has been given lengths of its own.
    """
    kind, columns = _RECORDS[record], table.frame.columns
    names = [_NAMES.get(column.lower(), column) for column in columns]
    names = [f"{kind}NoAtLngt" if name == "NumberAtLength" else name for name in names]
    own = any(column.lower() not in _NAMES for column in headed(columns, "length"))
    needed = {"HaulNo", *_needed(kind)}
    if table.stated or own or not needed <= {*names} or len({*names}) < len(names):
        return table
    frame = table.frame.set_axis(names, axis=1).set_axis(table.lines).apply(_plain)
    found = _fish(
        {kind: frame.drop(columns=["", "Unnamed: 0"], errors="ignore")}, table.file, record
    )
    found.word, found.notes, found.dropped = table.word, table.notes, table.dropped
    return found


def _needed(kind: str) -> list[str]:
    last = "Age" if kind == "CA" else "SubFactor"
    return ["SpecCode", "LngtCode", "LngtClass", f"{kind}NoAtLngt", last]


def _fish(records: dict[str, pd.DataFrame], name: str, record: str) -> Table:
    """Join the records of one kind to their hauls."""
    kind = _RECORDS[record]
    if kind not in records:
        raise DataError(f"{name} has no {kind} records. Download it with its {record}s included.")
    frame = records[kind]
    keys = [column for column in _HAUL if column in frame]
    if absent := [column for column in _needed(kind) if column not in frame]:
        raise DataError(f"{name}: the {kind} records lack {listing(absent)}. Download it again.")
    if (hauls := records.get("HH")) is not None:
        keys = [column for column in keys if column in hauls]
        hauls = hauls[[c for c in hauls if c in keys or c not in frame]].drop_duplicates()
        if (twice := hauls.duplicated(keys)).any():
            raise DataError(
                f"{name}, line {twice.idxmax()}: this haul has two HH records. Remove one."
            )
        frame = frame.merge(hauls, "left", keys).fillna("").set_axis(frame.index)
    frame["haul"] = frame[keys[0]].str.cat(frame[keys[1:]], sep=":")
    found = Table(frame.mask(frame == "-9", ""), name, frame.index)
    found.stated = {"length": "length_cm", "count": "count", "haul": "haul"}
    found.stated |= {"age": "Age"} if kind == "CA" else {}
    return found


def _has(table: Table, column: str, *codes: str) -> np.ndarray:
    if column not in table.frame:
        return np.zeros(len(table), bool)
    return table.frame[column].isin(codes).to_numpy()


def _caught(table: Table) -> np.ndarray:
    """Raise the numbers at length to those caught in the haul."""
    hourly, factor = _has(table, "DataType", "C"), table.numbers("SubFactor")
    if (unknown := ~_has(table, "DataType", "C", "R", "S", "P")).any():
        table.warn(
            f"{unknown.sum():,} rows have no haul (HH) record with a DataType, and were taken as "
            "numbers per haul. If some are per hour, download the hauls too.", unknown.argmax(),
        )  # fmt: skip
    if (lacking := ~(factor > 0) & ~hourly).any():
        table.warn(
            f"{lacking.sum():,} rows have no SubFactor, and were taken as not subsampled.",
            lacking.argmax(),
        )
    hours = table.numbers("HaulDur") / 60 if "HaulDur" in table.frame else np.nan
    caught = table.numbers("HLNoAtLngt") * np.where(factor > 0, factor, 1)
    caught = caught * np.where(hourly, hours, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        table.frame["per_hour"] = caught / hours
    table.notes.append(
        "'count' is the number caught in the haul: HLNoAtLngt times SubFactor, and times HaulDur "
        "/ 60 where DataType is C. 'per_hour' and 'HLNoAtLngt' may be named as "
        f"{spelled('count_column')}."
    )
    return np.asarray(caught)


def choose_fish(table: Table, where: Mapping[str, Any] | None) -> None:
    """Keep one species' valid records, and give them lengths in centimetres and counts."""
    if isinstance(where, Mapping):
        where = {
            name if table.find(name) else _NAMES.get(name.lower(), name): v
            for name, v in where.items()
        }
    table.select(where or {})
    species = table.frame["Valid_Aphia" if "Valid_Aphia" in table.frame else "SpecCode"]
    if (
        species.nunique() > 1
        and table.roles["SpecCode"] == table.roles[str(species.name)] == "unused"
    ):
        common = table.frame["SpecCode"].value_counts().index
        choice = either(f"where={{'SpecCode': {common[0]}}}", f"--where SpecCode={common[0]}")
        raise table.error(
            f"this DATRAS file holds {species.nunique()} species. Choose one, as in "
            f"{choice}. The commonest are {listing(common, 8)}."
        )
    table.drop(_has(table, "HaulVal", "I"), "are from invalid hauls")
    table.drop(_has(table, "SpecVal", "0"), "have an invalid SpecVal")
    table.drop(table.blank("LngtClass"), "have no length")
    if (partly := _has(table, "HaulVal", "P")).any():
        table.warn(
            "partly valid hauls were kept. To drop them, select HaulVal V with "
            f"{either('where=COLUMN', '--where COLUMN=VALUE')}.",
            partly.argmax(),
        )
    codes, names = table.labels("LngtCode")
    if odd := [i for i, name in enumerate(names) if name not in _LENGTH_CODES]:
        text = f"the LngtCode {names[odd[0]]!r} is not one of . 0 1 2 5. Correct it."
        raise table.error(text, (codes == odd[0]).argmax())
    unit, widths = np.array([_LENGTH_CODES[name] for name in names]).T
    lengths, width = table.numbers("LngtClass") * unit[codes], widths.max()
    if widths.min() < width:  # or the fish of a wide class would all lie at its lower bound
        lengths = np.floor(lengths / width + 1e-9) * width
        table.notes.append(
            f"Lengths were rounded down to {label(width)} cm, the widest class used."
        )
    table.frame["length_cm"] = lengths.round(6)
    if "age" in table.stated:
        table.frame["count"] = table.numbers("CANoAtLngt")
        if (plus := _has(table, "PlusGr", "+") & ~table.blank("Age")).any():
            ages = table.numbers("Age")
            table.frame["age_group"] = np.where(
                ages >= (first := ages[plus].min()), f"{first:g}+", table.frame["Age"]
            )
            table.stated["age"] = "age_group"
    else:
        if (twice := table.frame.duplicated().to_numpy()).any():
            table.warn(
                f"{twice.sum():,} HL records repeat an earlier one, and were added to it. If "
                "downloads that overlap were joined, remove the repeats.", twice.argmax(),
            )  # fmt: skip
        table.frame["count"] = _caught(table)
    table.drop(table.blank("count"), "have no number of fish, or no duration")
    used = (
        "HaulVal",
        "SpecVal",
        "LngtCode",
        "LngtClass",
        "PlusGr",
        "Age",
        "DataType",
        "SubFactor",
        "HaulDur",
        "HLNoAtLngt",
        "CANoAtLngt",
    )
    table.roles |= {column: "DATRAS field" for column in used if column in table.roles}
