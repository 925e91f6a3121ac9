"""Random tables of known counts, written as people write them, and random damage to files."""

import csv
import io

import numpy as np

LAYOUTS = ("fish", "long", "ages-in-rows", "ages-in-columns")
YEAR = ("year", "Year", "YR", "Año", "Jahr", "År", "Année")
AGE = ("age", "Age", "Age_yrs", "Edad", "Alter", "Ålder", "Âge")
COUNT = ("count", "Number", "n", "catch", "Freq", "Antal", "Número", "NoAtAge", "pieces", "x")
SUMMARY = ("Total", "All years", "Sum", "Yhteensä", "Razem")


def _irrelevant(rng, rows, layout):
    """Return up to three columns that say nothing of the counts."""
    words = ["ok", "re-read", "edge, broken", 'a 5" fish', ""]
    makers = {
        "source": lambda: ["survey"] * rows,
        "comments": lambda: rng.choice(words, rows),
        "weight": lambda: rng.uniform(0.1, 9, rows).round(2),
    }
    if layout == "fish":
        makers |= {
            "id": lambda: [f"#{i + 1}" for i in range(rows)],
            "Number": lambda: np.arange(1, rows + 1),
            "tag": lambda: rng.permutation(90_000)[:rows] + 10_000,
            "length": lambda: rng.integers(100, 600, rows),
            "ring_width": lambda: rng.uniform(0, 2, rows).round(2),
            "gonad": lambda: rng.integers(1, 4, rows),
            "StNo": lambda: rng.choice(["11", "13E401", "7"], rows),
        }
    names = rng.choice(list(makers), rng.integers(4), replace=False)
    return {str(name): list(makers[name]()) for name in names}


def _grid(rng, years, ages, counts):
    layout, year, age = (rng.choice(some) for some in (LAYOUTS, YEAR, AGE))
    summary = rng.choice(SUMMARY) if rng.random() < 0.3 else None
    if layout in ("fish", "long"):
        i, j = np.nonzero(counts if rng.random() < 0.5 else counts + 1)
        if layout == "fish":
            i, j = i.repeat(counts[i, j]), j.repeat(counts[i, j])
        order = rng.permutation(len(i)) if rng.random() < 0.5 else np.arange(len(i))
        i, j = i[order], j[order]
        columns = {year: list(years[i]), age: list(ages[j])}
        if layout == "long":
            columns[rng.choice(COUNT)] = list(counts[i, j])
    elif layout == "ages-in-rows":
        columns = {
            age: list(ages),
            **{str(y): list(row) for y, row in zip(years, counts, strict=True)},
        }
        columns |= {summary: list(counts.sum(0))} if summary and len(years) > 1 else {}
    else:
        prefix = rng.choice(["", "a", "Age ", "X"])
        columns = {
            year: list(years),
            **{f"{prefix}{a}": list(c) for a, c in zip(ages, counts.T, strict=True)},
        }
    height = len(next(iter(columns.values())))
    extra = {k: v for k, v in _irrelevant(rng, height, layout).items() if k not in columns}
    last = {year: summary, **dict(zip(list(columns)[1:], counts.sum(0), strict=False))}
    columns = {**extra, **columns} if rng.random() < 0.5 else {**columns, **extra}
    rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    if layout == "ages-in-columns" and summary and len(years) > 1:
        rows.append([last.get(name, "") for name in columns])
    return rows


def random_table(rng):
    """Return a file's bytes, and its fish as {(year, age): count}."""
    years = np.arange(rng.integers(1, 5)) + rng.integers(1980, 2020)
    ages = np.arange(rng.integers(3, 10)) + rng.integers(0, 4)
    means = rng.uniform(5, 60) * np.exp(-rng.uniform(0.2, 0.8) * np.arange(len(ages)))
    counts = rng.poisson(means, (len(years), len(ages))) + (np.arange(len(ages)) < 2)
    rows, delimiter = _grid(rng, years, ages, counts), str(rng.choice([",", ";", "\t", "|"]))
    if delimiter == ";" and rng.random() < 0.5:
        rows = [
            [str(c).replace(".", ",") if isinstance(c, float) else c for c in row] for row in rows
        ]
    for extra in (["# checked by hand"], [], [""] * len(rows[0])):
        if rng.random() < 0.2:
            rows.insert(rng.integers(1, len(rows) + 1), extra)
    if rng.random() < 0.3:
        rows = [["Fish at age in the spring survey"], [], *rows]
    if rng.random() < 0.2:
        rows += [[], ["Source: a simulation"]]
    stream = io.StringIO()
    quoting = csv.QUOTE_ALL if rng.random() < 0.2 else csv.QUOTE_MINIMAL
    ending = str(rng.choice(["\n", "\r\n"]))
    csv.writer(stream, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    raw = stream.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    found = zip(*np.nonzero(counts), strict=True)
    return raw, {(str(years[i]), ages[j]): counts[i, j] for i, j in found}


def fish_of(data):
    """Return `Compositions` in the form that `random_table` gives its truth."""
    years = [str(year) for year in data.covariates.get("year", data.samples)]
    found = zip(*np.nonzero(data.values), strict=True)
    return {(years[i], data.bins[j]): data.values[i, j] for i, j in found}


def damaged(rng, raw):
    """Make up to four slips in a file: lost, doubled or foreign bytes and lines."""
    slips = [
        *(b'"', b"#", b",", b";", b"\t", b" ", b"\n", b"\r", b"-", b"+", b".", b"\x00", b"\xff"),
        *(b"1e999", b"nan", b"inf", b"-9999", b"Total", b"9" * 30, b"age", "²".encode(), b"0"),
    ]
    for _ in range(rng.integers(1, 5)):
        at, kind, lines = rng.integers(len(raw) + 1), rng.integers(6), raw.split(b"\n")
        line = rng.integers(min(len(lines), 8) if rng.random() < 0.5 else len(lines))
        at = min(at, rng.integers(80)) if rng.random() < 0.3 else at
        if kind < 3:
            raw = raw[:at] + slips[rng.integers(len(slips))] + raw[at + kind * 2 :]
        elif kind == 3:
            raw = raw[:at] + raw[at + rng.integers(1, 2 + len(raw)) :]
        else:
            lines[line : line + 1] = [lines[line]] * (2 * (kind - 4))
            raw = b"\n".join(lines)
    return raw
