"""What a command prints and records: messages, plain-text tables, and the facts for its report."""

import contextlib
import contextvars
import dataclasses
import errno
import hashlib
import itertools
import os
import re
import shlex
import sys
import textwrap
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from typer.core import TyperGroup

from jaxcc.errors import warn
from jaxcc.io.contents import Contents, Titled, cell_texts, grouped_messages, printable
from jaxcc.messages import Message, Weight

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 80
_KEY_WIDTH = 48
TYPED: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("typed", default=())


def _naming(columns: list[list[str]]) -> list[int]:
    """Return the first column, and each later one that tells apart rows that were still alike."""
    keys, distinct = [0][: len(columns)], len(set(columns[0][1:])) if columns else 0
    for j in range(1, len(columns)):
        if distinct == len(columns[0]) - 1:
            break
        if (more := len(set(zip(*(columns[k][1:] for k in [*keys, j]), strict=True)))) > distinct:
            keys, distinct = [*keys, j], more
    return keys


def format_table(frame: "pd.DataFrame", decimals: Sequence[str] = ()) -> str:
    """Align a table as plain text. Columns in `decimals` get three places, others four digits.

    One that is too wide is split, and each part repeats the columns that name the rows. If those
    would leave too little room, the rows are numbered.
    """
    import pandas as pd

    columns = [
        [printable(text) for text in (name, *cell_texts(frame[name], name in decimals))]
        for name in frame.columns
    ]
    widths = [max(map(len, cells)) for cells in columns]
    numeric = [pd.api.types.is_numeric_dtype(frame[name]) for name in frame.columns]

    gap = 1 if sum(widths) + len(widths) - 1 <= WIDTH < sum(widths) + 2 * len(widths) - 2 else 2

    def span(part: Iterable[int]) -> int:
        return sum(widths[j] + gap for j in part) - gap

    keys = _naming(columns)
    if span(range(len(columns))) > WIDTH and len(keys) > 1 and span(keys) >= _KEY_WIDTH:
        columns.insert(0, ["row", *map(str, range(1, len(frame) + 1))])
        widths.insert(0, max(map(len, columns[0])))
        numeric.insert(0, True)
        keys = [0] + [keys[-1] + 1] * (span([0, keys[-1] + 1]) < _KEY_WIDTH)
    if span(range(len(columns))) > WIDTH and keys:
        widths[0] = min(widths[0], WIDTH * 2 // 3)
    parts = [[0][: len(columns)]]
    for j in range(1, len(columns)):
        repeated = [key for key in keys if key < j]
        widths[j] = min(widths[j], WIDTH - gap - span(repeated))
        if span([*parts[-1], j]) > WIDTH:
            parts.append(repeated)
        parts[-1].append(j)

    def lines(part: list[int]) -> Iterator[str]:
        for row in zip(*(columns[j] for j in part), strict=True):
            cells = (
                textwrap.wrap(x, widths[j]) if len(x) > widths[j] else [x]
                for j, x in zip(part, row, strict=True)
            )
            for line in itertools.zip_longest(*cells, fillvalue=""):
                pads = (
                    x.rjust(widths[j]) if numeric[j] else x.ljust(widths[j])
                    for j, x in zip(part, line, strict=True)
                )
                yield (" " * gap).join(pads).rstrip()

    return "\n\n".join("\n".join(lines(part)) for part in parts)


def as_text(block: Titled | str) -> str:
    """Write a table under its title, or pass on a line."""
    if isinstance(block, str):
        return block
    return f"{block.title}\n" * block.announced + format_table(block.frame, block.decimals)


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
        from jaxcc.inference.results.result import readings_of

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


def abandon(stream: TextIO) -> None:
    """Discard what a failed stream still holds, or Python would fail on it again as it exits."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def cannot_print(error: OSError, what: str = "result") -> str:
    """Explain why stdout or stderr took no more."""
    return f"Cannot print the {what}: {error.strerror}. Free some space or redirect it elsewhere."


def write(text: str, stream: TextIO) -> None:
    """Print text, whether or not the console can show it and anything still reads the pipe.

    Any other failure is an error of the running command, which goes on to its other outputs.
    """
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        abandon(stream)
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # as on Windows
            what = "messages" if stream is sys.stderr else "result"
            current_run().errors.append(cannot_print(error, what))


def tell(*messages: str) -> None:
    """Print messages on stderr, and keep them out of the report."""
    for message in messages:
        write(printable(message), sys.stderr)


def say(*messages: str) -> None:
    """Print messages on stderr."""
    current_run().contents.messages += messages
    tell(*messages)


def warn_now(message: str) -> None:
    """Print a warning before the table, for one that must not wait for the rest of the work."""
    current_run().contents.warnings.append(message)
    tell(f"Warning: {message}")


def _doubt(message: str) -> None:
    """Print a row's message. A report puts it with the warnings, which its reader sees first."""
    current_run().doubts.append(message)
    tell(message)


def aside(*blocks: Titled | str) -> None:
    """Print tables and lines on stderr, so that stdout keeps to the rows that were asked for."""
    for block in blocks:
        if isinstance(block, str):
            say(block)
        else:
            current_run().asides.append(block)
            tell(*as_text(block).splitlines())


def note(*messages: str) -> None:
    """Print a headline, warn of a doubt, and print any other note only under --verbose."""
    for message in map(Message.of, messages):
        if message.weight is Weight.DOUBT:
            warn(message)
            continue
        keep_notes(message)
        if current_run().verbose or message.weight is Weight.HEADLINE:
            tell(message)


def explain(
    names: Iterable[str],
    messages: Iterable[str],
    how: Callable[[str], None] = _doubt,
    *,
    without: Iterable[str] = (),
) -> None:
    """Print each distinct message once, with the rows that it concerns, less some remarks."""
    texts = [text if isinstance(text, str) else "" for text in messages]
    for remark in without:
        texts = [text.replace(f" {remark}", "").replace(remark, "").strip() for text in texts]
    for line in grouped_messages(names, texts, "--output or --json"):
        how(line)


def warned_of(kinds: Sequence[str]) -> list[str]:
    """Return what this command's warnings of some kinds say, without their subjects."""
    return [x.body for x in map(Message.of, current_run().warnings) if x.kind in kinds]
