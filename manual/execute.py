"""Run a page's shell and Python blocks as a reader would, and collect what they print."""

import contextlib
import io
import shlex
import shutil
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from typer.testing import CliRunner

from jaxcc.cli.app import app
from manual import ROOT

# Lines that set up or test the checkout itself, which the test suite already exercises.
SETUP = ("make ", "python -m ", "python3 -m ", "pip ", "source ", "apt-get ", "git ", "cd ")


class PageError(Exception):
    """A page has a command that fails, or a picture that its code does not make."""


def run_shell(code: str) -> str:
    """Run `jaxcc` commands in this process, and `cp` from the checkout to the current folder."""
    printed = ""
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if not words or line.startswith(SETUP):
            continue
        if words[0] == "cp" and len(words) == 3:
            shutil.copy(ROOT / words[1], words[2])
            continue
        if words[0] != "jaxcc":
            raise PageError(f"Only jaxcc and cp can be run, so put this in a text block: {line}")
        target = words[-1] if words[-2:-1] == [">"] else None
        arguments = words[1 : -2 if target else None]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False, prog_name="jaxcc")
        if result.exit_code:
            raise PageError(f"{line}\n{result.output}")
        if target:
            Path(target).write_text(result.stdout, encoding="utf-8")
        printed += result.stderr if target else result.output
    return printed


def run_python(code: str, names: dict[str, Any], page: Path) -> str:
    """Run Python among the page's earlier `names`. Warnings are printed without their file."""
    printed = io.StringIO()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        print(f"{category.__name__}: {message}", file=printed)

    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = show
        exec(compile(code, str(page), "exec"), names)
    plt.close("all")
    return printed.getvalue()
