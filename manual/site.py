"""MkDocs hooks: pages made from the rest of the repository, and the links that lead to them."""

import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from typer.main import get_command
from typer.testing import CliRunner

from jaxcc.cli.app import app
from manual import ROOT
from manual.links import DOCS, LINK, PAGES, links

_BORROWED = {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
# A browser starts no worker from a file:// address, but does start one from text.
_WORKER = """if (location.protocol === "file:") {
  const Native = Worker, address = URL.createObjectURL(new Blob([%s]));
  window.Worker = function () { return new Native(address); };
}
"""


def _address(file: Path) -> str:
    """Return where the site keeps a file of the repository."""
    for address, source in _BORROWED.items():
        if file == source:
            return address
    if file.is_relative_to(DOCS) and file.is_file() and file.suffix != ".py":
        return file.relative_to(DOCS).as_posix()
    # MkDocs leaves out names that begin with a dot.
    return f"source/{file.relative_to(ROOT).as_posix()}.md".replace("/.", "/")


def _listing(path: Path) -> str:
    """Return a page that shows a file's text, or the names in a folder."""
    if path.is_dir():
        text = "\n".join(sorted(file.name for file in path.iterdir() if file.is_file()))
    else:
        text = path.read_text(encoding="utf-8").rstrip()
    language = "python" if path.suffix == ".py" else "text"
    return f"# `{path.relative_to(ROOT).as_posix()}`\n\n````{language}\n{text}\n````\n"


def _help(command: Any, words: list[str]) -> Iterator[str]:
    """Yield a section for a command, and for each of its subcommands."""
    text = CliRunner().invoke(
        app, [*words, "--help"], catch_exceptions=False, prog_name="jaxcc", terminal_width=88
    )
    yield " ".join(["#" * max(2, len(words) + 1), "jaxcc", *words])
    yield f"```text\n{text.stdout}```"
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _help(subcommand, [*words, name])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, the changelog, the commands' help, and each file that a page links to."""
    worker = next(file for file in files if re.search(r"workers/search\.\w+\.min\.js$", file.url))
    commands = ["# Commands", "This is what `--help` prints.", *_help(get_command(app), [])]
    made = {address: file.read_text(encoding="utf-8") for address, file in _BORROWED.items()} | {
        "reference/commands.md": "\n\n".join(commands),
        "assets/site.css": Path(__file__).with_suffix(".css").read_text(encoding="utf-8"),
        "assets/iframe-worker.js": _WORKER % json.dumps(worker.content_string),
    }
    for address, text in made.items():
        files.append(File.generated(config, address, content=text))
    for target in sorted({target for page in PAGES for target, _ in links(page)}):
        if target.exists() and (address := _address(target)).startswith("source/"):
            text, hidden = _listing(target), InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, address, content=text, inclusion=hidden))
    return files


def on_page_markdown(markdown: str, page: Page, **unused: Any) -> str:
    """Point each link at the site's copy of its file, and let a click enlarge a picture."""
    here = page.file.src_uri
    source = _BORROWED.get(here, DOCS / here)

    def moved(found: re.Match[str]) -> str:
        if not found["path"] or not (target := (source.parent / found["path"]).resolve()).exists():
            return found[0]  # MkDocs reports a broken link
        address = _address(target)
        relative = posixpath.relpath(address, posixpath.dirname(here) or ".")
        return f"]({relative}{found['anchor'] or ''})"

    if source not in PAGES:
        return markdown
    return re.sub(r"(?m)^!\[.*\]\((.*)\)$", r"[\g<0>](\1)", LINK.sub(moved, markdown))
