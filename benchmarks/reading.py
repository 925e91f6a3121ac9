"""Reading a million rows of single fish, against `pandas.read_csv`.

Run `python -m benchmarks.reading`. Each reader runs in a fresh process on one core. Its memory is
the rise in that process's peak, after the imports. `--limit` also reads files at the size limit.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import describe_machine, on_cores, report

ROWS = 1_000_000


def write_files(folder: Path) -> dict[str, Path]:
    """Write the same invented fish as three programs would."""
    rng = np.random.default_rng(1)
    age = rng.geometric(0.3, ROWS).clip(max=30)
    length = (60 * (1 - np.exp(-0.2 * age)) + rng.normal(0, 2, ROWS)).round(1)
    fish = pd.DataFrame({
        "id": np.arange(1, ROWS + 1), "year": np.sort(rng.integers(1990, 2020, ROWS)),
        "area": rng.choice(["north", "south", "west"], ROWS), "sex": rng.choice(["F", "M"], ROWS),
        "length": length, "weight": (length**3 / 100).round(), "age": age,
    })  # fmt: skip
    paths = {name: folder / f"{name}.csv" for name in ("plain", "quoted", "narrow")}
    fish.to_csv(paths["plain"], index=False)
    fish.to_csv(paths["quoted"], index=False, quoting=2, lineterminator="\r\n")
    fish[["year", "age"]].to_csv(paths["narrow"], index=False)
    return paths


def _peak() -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


def measure(reader: str, path: Path) -> tuple[float, float, float, float]:
    """Return one read's seconds, CPU seconds, megabytes and fish."""
    from jaxcc import read

    before, began, cpu = _peak(), time.perf_counter(), time.process_time()
    fish = len(pd.read_csv(path)) if reader == "pandas" else read(path).values.sum()
    return time.perf_counter() - began, time.process_time() - cpu, _peak() - before, fish


def write_largest(folder: Path) -> dict[str, Path]:
    """Write files just inside the limits: a regular one, and one with many blank lines."""
    from jaxcc.io.text import MAX_ROWS

    paths = {}
    for name, end in (("regular", "\n"), ("irregular", "\n\n")):
        places = (f"{i / 7:.14f},{i / 3:.15f},{i / 9:.13f},{i / 11:.9f},{i}" for i in range(99))
        rows = (f"{2000 + i % 9},north-east-bank,{x},{1 + i % 7}\n" for i, x in enumerate(places))
        paths[name] = folder / f"{name}.csv"
        paths[name].write_text(
            "year,area,lat,lon,depth,weight,tag,age\n"
            + ("".join(rows)[:-1] + end) * (MAX_ROWS // 100 - 1)
        )
    return paths


def main() -> None:
    """Print the tables."""
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for name, path in on_cores(1, write_files, Path(folder)).items():
            theirs, ours = (
                np.median([on_cores(1, measure, reader, path) for _ in range(3)], axis=0)
                for reader in ("pandas", "jaxcc")
            )
            assert ours[3] == theirs[3] == ROWS
            cells = zip(ours, theirs, (2, 2, 0), strict=False)
            rows.append([name, *(f"{a:.{d}f} / {b:.{d}f} = {a / b:.1f}" for a, b, d in cells)])
        report(["file", "seconds, jaxcc / pandas", "CPU seconds", "MB"], rows)
        if "--limit" in sys.argv:
            rows = []
            for name, path in on_cores(1, write_largest, Path(folder)).items():
                seconds, _, memory, fish = on_cores(1, measure, "jaxcc", path)
                size = path.stat().st_size / 1e6
                rows.append(
                    [name, f"{size:.0f}", f"{fish:,.0f}", f"{seconds:.0f}", f"{memory:.0f}"]
                )
            report(["file", "MB on disk", "fish", "seconds", "MB in memory"], rows)


if __name__ == "__main__":
    main()
