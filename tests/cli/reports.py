"""A report, read back by the standard library's parser, and inputs to make one from."""

import collections
from html.parser import HTMLParser
from pathlib import Path

import jaxcc
from jaxcc.io.example import EXAMPLE_FILE
from jaxcc.weighting.inputs import example_table

AWKWARD = ["<script>alert(1)</script>", "</td><b>", "&amp;", r"$x$ $\bad$", "_a", "007", "年齢 Ø"]
ELEMENTS = {
    *[
        "html",
        "head",
        "meta",
        "title",
        "style",
        "body",
        "header",
        "main",
        "section",
        "h1",
        "h2",
        "h3",
        "p",
        "ul",
        "li",
        "strong",
        "pre",
    ],
    *[
        "div",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
        "figure",
        "img",
        "figcaption",
        "details",
        "summary",
        "dl",
        "dt",
        "dd",
    ],
}


class Page(HTMLParser):
    """`text` and `tables` are by section. A table is its title and a dictionary for each row."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.section, self.cell = set(), [], "", None
        self.text, self.tables = collections.defaultdict(str), collections.defaultdict(list)
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        attrs = dict(attrs)
        if tag == "section":
            self.section = attrs["id"]
        elif tag == "img":
            self.images.append(attrs)
        elif tag == "table":
            self.title, self.lines = attrs["aria-label"], []
        elif tag == "tr":
            self.lines.append([])
        elif tag in ("td", "th"):
            self.cell = ""

    def handle_data(self, data):
        self.text[self.section] += data
        if self.cell is not None:
            self.cell += data

    def handle_endtag(self, tag):
        self.text[self.section] += " "
        if tag in ("td", "th"):
            self.lines[-1].append(self.cell)
            self.cell = None
        elif tag == "table":
            rows = [dict(zip(self.lines[0], line, strict=True)) for line in self.lines[1:]]
            self.tables[self.section].append((self.title, rows))

    @property
    def rows(self):
        return self.tables["rows"][0][1]


def write_inputs(folder):
    (folder / "ages.csv").write_bytes(EXAMPLE_FILE.read_bytes())
    survey = jaxcc.example_hauls(4)
    survey.lengths.to_csv(folder / "hauls.csv", index=False)
    survey.ages.to_csv(folder / "aged.csv", index=False)
    survey.ages.drop(columns="age").head(30).to_csv(folder / "unaged.csv", index=False)
    example_table().to_csv(folder / "sets.csv", index=False)
    jaxcc.example_stock(folder / "stock")


def write_awkward(path):
    """Write ages whose samples are named as markup or mathematics."""
    counts = [90, 50, 34, 19, 12, 7, 3]
    lines = [
        f"{name},{age},{count + i}" for i, name in enumerate(AWKWARD)
        for age, count in enumerate(counts, 1)
    ]  # fmt: skip
    Path(path).write_text("\n".join(["sample,age,count", *lines]), encoding="utf-8")
