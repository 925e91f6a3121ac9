"""The links of the manual's pages, which are written to work in the repository."""

import re
from collections.abc import Iterator
from pathlib import Path

from manual import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
# Code is matched too, so that nothing in it is taken for a link.
_FENCE = r"^```.*?^```"
LINK = re.compile(
    rf"{_FENCE}|\]\((?![a-z]+:)(?P<path>[^)#\s]*)(?P<anchor>#[^)\s]*)?\)", re.DOTALL | re.MULTILINE
)


def links(page: Path) -> Iterator[tuple[Path, str]]:
    """Yield the file and the anchor of each of a page's links within the repository."""
    for found in LINK.finditer(page.read_text(encoding="utf-8")):
        if found["path"] is not None:
            target = (page.parent / found["path"]).resolve() if found["path"] else page
            yield target, (found["anchor"] or "").removeprefix("#")


def _anchors(page: Path) -> set[str]:
    text = re.sub(_FENCE, "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def broken(page: Path) -> list[str]:
    """Return a page's links to files or headings that do not exist."""
    return [
        f"{target.name}#{anchor}".removesuffix("#")
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in _anchors(target))
    ]
