"""What a command records of its run for --report: the words typed, the files and the machine."""

import contextlib
import contextvars
import hashlib
import os
import re
import shlex
import sys
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from typer.core import TyperGroup

from jaxcc.io.contents import Contents

TYPED: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("typed", default=())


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
