"""Check or refresh the output and the pictures that a Markdown page shows.

A `text` block straight after an `sh` or `python` block is that block's output, unless it is itself
a list of commands. A line of `...` in it stands for lines that are left out. A tutorial must
show all its output, and its code must save each of its pictures under the same file name.
"""

import contextlib
import difflib
import math
import os
import re
import tempfile
import textwrap
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from PIL import Image

from manual import TUTORIALS
from manual.execute import PageError, run_python, run_shell

_STEP = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?P<block>\n*```text\n(?!jaxcc )(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_LONGEST_LINE = 100
_WIDEST_PICTURE = 1400


class Run(NamedTuple):
    """A page's text with today's output, and a diff of each block that no longer agrees."""

    text: str
    stale: list[str]


def _close(shown: str, printed: str) -> bool:
    if all(re.fullmatch(r"\d{1,4}", number) for number in (shown, printed)):
        return shown == printed  # years and counts
    last_digit = 10.0 ** min(int(Decimal(x).as_tuple().exponent) for x in (shown, printed))
    slack = max(1.5 * last_digit, 1e-6)
    return math.isclose(float(shown), float(printed), rel_tol=0.005, abs_tol=slack)


def agree(shown: str, printed: str) -> bool:
    """Tell whether the words are the same, and the numbers as close as two CPUs would give."""
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(printed)
    words = [[part.split() for part in parts[::2]] for parts in (ours, theirs)]
    return words[0] == words[1] and all(map(_close, ours[1::2], theirs[1::2]))


def _wrapped(printed: str) -> list[str]:
    lines = []
    for line in printed.strip("\n").splitlines():
        long = len(line) > _LONGEST_LINE
        lines += textwrap.wrap(line, 80, break_on_hyphens=False) if long else [line.rstrip()]
    return lines


def laid_out(printed: str, shown: str) -> str:
    """Wrap long messages as a terminal would, and leave out the lines that the page leaves out.

    The first and last parts that are shown keep their numbers of lines. A part between two `...`
    is found by its first word.
    """
    rest = _wrapped(printed)
    first, *parts = (part.splitlines() for part in re.split(r"(?m)^\.\.\.\n", shown))
    kept, rest = rest[: len(first)], rest[len(first) :]
    for part in parts:
        starts = [
            i for i, line in enumerate(rest) if line.split()[:1] == " ".join(part).split()[:1]
        ]
        start = len(rest) - len(part) if part is parts[-1] else min(starts, default=0)
        if start > 0:
            kept, rest = [*kept, "...", *rest[start : start + len(part)]], rest[start + len(part) :]
    return "".join(line + "\n" for line in kept + rest)


def _keep_picture(made: Path, target: Path) -> None:
    """Save a plot with a palette, which takes a third of the space."""
    with Image.open(made) as original:
        picture = original.convert("RGB")
    picture.thumbnail((_WIDEST_PICTURE, picture.height), Image.Resampling.LANCZOS)
    target.parent.mkdir(exist_ok=True)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def run(page: Path, *, save_pictures: bool = False) -> Run:
    """Run a page's code in an empty folder.

    Args:
        page: the Markdown file, as an absolute path.
        save_pictures: whether to replace the page's pictures with those that its code saves.
    """
    text, tutorial = page.read_text(encoding="utf-8"), page.parent == TUTORIALS
    names: dict[str, Any] = {"__name__": "__main__"}
    stale = []

    def step(found: re.Match[str]) -> str:
        language, code, shown = found["language"], found["code"], found["shown"] or ""
        printed = run_shell(code) if language == "sh" else run_python(code, names, page)
        if not (tutorial or found["block"]):
            return found[0]
        new = laid_out(printed, shown)
        if not agree(shown, new):
            diff = difflib.unified_diff(shown.splitlines(), new.splitlines(), "shown", "printed")
            stale.append(code + "\n".join(line.rstrip() for line in diff))
        return f"```{language}\n{code}```\n" + (f"\n```text\n{new}```\n" if new else "")

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, COLUMNS="80", LINES="100"),  # pandas fits tables to these
    ):
        text = _STEP.sub(step, text)
        for link in _PICTURE.findall(text):
            made = Path(Path(link).name)
            if tutorial and not made.exists():
                raise PageError(f"{page.name} shows {link}, but its code saves no {made}.")
            if save_pictures and made.exists():
                _keep_picture(made, page.parent / link)
    return Run(text, stale)


def refresh(page: Path) -> list[str]:
    """Rewrite a page's output and pictures, and return a diff of each block that was stale."""
    text, stale = run(page, save_pictures=True)
    page.write_text(text, encoding="utf-8", newline="\n")
    return stale
