"""What a command records of its run for --report: the words typed, the input and the machine."""

import contextlib
import contextvars
import dataclasses
import hashlib
import os
import re
import shlex
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from typer.core import TyperGroup

from jaxcc.io.contents import Contents, Titled


@dataclasses.dataclass
class Run:
    """A command's destinations, its warnings and errors, which wait, and all else it has said."""

    verbose: bool = False
    json: bool = False
    output: Path | None = None
    plot: Path | None = None
    report: Path | None = None
    warnings: dict[str, None] = dataclasses.field(default_factory=dict)
    errors: list[str] = dataclasses.field(default_factory=list)
    contents: Contents = dataclasses.field(default_factory=Contents)
    doubts: list[str] = dataclasses.field(default_factory=list)
    asides: list[Titled] = dataclasses.field(default_factory=list)


RUN: contextvars.ContextVar[Run] = contextvars.ContextVar("run")
TYPED: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("typed", default=())


def current_run() -> Run:
    """Return the command that is running, or a blank one outside any."""
    return RUN.get(None) or Run()


class Remembering(TyperGroup):
    """The `jaxcc` command, which keeps its arguments as they were before parsing."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        TYPED.set(tuple(args))
        return super().parse_args(ctx, args)


def command_line(words: Sequence[str], windows: bool = os.name == "nt") -> str:
    """Quote a command for a POSIX shell, or for PowerShell on Windows."""
    if not windows:
        return shlex.join(words)
    return " ".join(
        word if re.fullmatch(r"[\w./\\:=-]+", word) else "'" + word.replace("'", "''") + "'"
        for word in words
    )


def add_file(contents: Contents, path: Path, holds: str = "") -> None:
    """Record a file's checksum now, since the file may be edited while the command runs."""
    real = os.path.expanduser(path)
    if str(path) == "-" or os.path.isdir(real) or not os.path.exists(real):
        return
    checksum = "none, since it cannot be read twice"
    if os.path.isfile(real):
        with contextlib.suppress(OSError), open(real, "rb") as stream:
            checksum = hashlib.file_digest(stream, "sha256").hexdigest()
    contents.files[str(path)] = holds, checksum


def keep_file(path: Path, holds: str = "") -> None:
    """Put an input's checksum in the report, and make sure that the report will not replace it."""
    if (report := current_run().report) is not None:
        from jaxcc.io.write import REPORT_SUFFIXES, check_destination

        check_destination(report, REPORT_SUFFIXES, [path])
        add_file(current_run().contents, path, holds)


def keep_model_files(source: Path) -> None:
    """Put in the report a Stock Synthesis model's files, which are found and not named."""
    if current_run().report is None:
        return
    from jaxcc.io.stock_synthesis import is_comp_report
    from jaxcc.io.stock_synthesis_folder import find_comp_report, find_report
    from jaxcc.io.tables import read_bytes

    keep_file(found := Path(find_comp_report(source)))
    beside = find_report(found)
    if beside and found.expanduser().is_file() and is_comp_report(read_bytes(found)):
        keep_file(beside)


def keep_notes(*messages: str) -> None:
    """Put notes in the report, and print none."""
    current_run().contents.notes += messages


def keep_readings(result: Any) -> None:
    """Put in the report how the tables behind some data or a fit were read."""
    if (run := current_run()).report is not None:
        from jaxcc.inference.reportable import readings_of

        for reading in readings_of(result):
            run.contents.readings.append(reading)
            keep_notes(*reading.notes)


def keep_fact(name: str, value: object) -> None:
    """Put in the report something that the results depend on, such as the "Seed"."""
    if value is not None:
        current_run().contents.facts[name] = str(value)


def keep_model(name: str, model_file: Callable[[], str]) -> None:
    """Name the model in the report's title, and put its settings there."""
    if (run := current_run()).report is not None:
        run.contents.title += f", by {name}"
        run.contents.model_file = model_file()


@contextlib.contextmanager
def watching_stdin(contents: Contents) -> Iterator[None]:
    """Take the checksum of standard input as it is read, which can be done only once."""
    stdin, digest = sys.stdin, hashlib.sha256()

    def read(size: int = -1) -> bytes:
        digest.update(part := stdin.buffer.read(size))
        contents.files["standard input"] = "", digest.hexdigest()
        return part

    sys.stdin = types.SimpleNamespace(buffer=types.SimpleNamespace(read=read))
    try:
        yield
    finally:
        sys.stdin = stdin


def describe_run(contents: Contents) -> None:
    """Add the command, and the device and precision that are in force."""
    from jaxcc.runtime.settings import current

    words, settings = TYPED.get(), current()
    contents.command = command_line(["jaxcc", *words])
    if (seed := contents.facts.get("Seed")) and not any(
        word.partition("=")[0] == "--seed" for word in words
    ):
        contents.facts["Seed"] = f"{seed}. None was given: add --seed {seed} to repeat this run."
    devices = ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in settings.devices)
    contents.facts.setdefault("Seed", "None was needed.")
    contents.facts.setdefault("Device", devices)
    contents.facts["Precision"] = settings.precision
