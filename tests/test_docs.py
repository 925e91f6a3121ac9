"""The manual's code runs, its output and links are current, and its reference is complete."""

import inspect
import pkgutil
import re
import runpy
import subprocess
import sys

import pytest
from PIL import Image

import jaxcc
from jaxcc.io.example import EXAMPLE_FILE
from manual import ROOT, TUTORIALS, links, pages
from manual.execute import PageError
from tests.test_docstrings import PUBLIC

RUN = [
    pytest.param(
        page,
        id=page.relative_to(ROOT).as_posix(),
        marks=() if page.name == "README.md" else pytest.mark.thorough,
    )
    for page in links.PAGES
    if re.search(r"^```(sh|python)$", page.read_text(encoding="utf-8"), re.MULTILINE)
]


@pytest.mark.parametrize("page", RUN)
def test_a_page_runs_and_prints_what_it_shows(page):
    stale = pages.run(page).stale
    assert not stale, "\n\n".join([f"Run python -m manual {page}, and reread the page.", *stale])


def test_links_lead_to_files_and_headings(tmp_path):
    assert {page.name: found for page in links.PAGES if (found := links.broken(page))} == {}
    page = tmp_path / "a.md"
    page.write_text("# Z, again\n[1](#z-again) [2](a.md#y) [3](b.md)\n```python\nf[0](x)\n```\n")
    assert links.broken(page) == ["a.md#y", "b.md"]


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("2024  0.386   41669 converged 0.000", True),
        ("2024 0.3861 41672 converged -0.000", True),
        ("2025 0.386 41669 converged 0.000", False),
        ("2024 0.391 41669 converged 0.000", False),
        ("2024 -0.386 41669 converged 0.000", False),
        ("2024 0.386 42669 converged 0.000", False),
        ("2024 0.386 41669 stalled 0.000", False),
        ("2024 0.386 41669 converged nan", False),
        ("2024 0.386 41669 converged 0.000\nWarning: no.", False),
    ],
)
def test_words_must_be_equal_and_numbers_close(printed, same):
    assert pages.agree("2024 0.386 41669 converged 0.000", printed) is same


def test_lines_that_a_page_leaves_out_stay_out():
    printed = "".join(f"{word} 1\n" for word in "abcdefg")
    assert pages.laid_out(printed, "a 0\n...\nd 0\n...\ng 0\n") == "a 1\n...\nd 1\n...\ng 1\n"
    assert pages.laid_out(printed, "a 0\n...\n") == "a 1\n...\n"
    assert pages.laid_out("a 1\n", "a 0\n...\ng 0\n") == "a 1\n"


def test_a_tutorial_is_refreshed_with_its_warnings_and_pictures(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "TUTORIALS", tmp_path)
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport jaxcc.errors, PIL.Image\nprint(2 + 2)\n```\n\n```text\n5\n```\n\n"
        "```python\njaxcc.errors.warn('Odd.')\nPIL.Image.new('RGB', (3, 2)).save('a.png')\n```\n\n"
        "![A plot](page/a.png)\n"
    )
    assert len(pages.refresh(page)) == 2
    assert re.findall(r"```text\n(.*)\n", page.read_text()) == ["4", "JaxccWarning: Odd."]
    with Image.open(tmp_path / "page" / "a.png") as picture:
        assert picture.size == (3, 2)
    assert pages.run(page) == (page.read_text(), [])
    for text, cause in (("![](b.png)", "saves no b.png"), ("```sh\njaxcc read x\n```\n", "Error")):
        page.write_text(text)
        with pytest.raises(PageError, match=cause):
            pages.run(page)


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text() for page in (links.DOCS / "reference").glob("*.md"))
    entries = {name: pkgutil.resolve_name(name) for name in re.findall(r"(?m)^::: (\S+)", text)}
    exported = [f"jaxcc.{name}" for name in jaxcc.__all__ if name != "likelihoods"]
    exported += [f"jaxcc.likelihoods.{name}" for name in jaxcc.likelihoods.__all__]
    assert [name for name in exported if name not in entries] == []
    # A module's entry holds its own functions and classes, and a class's holds its methods.
    listed = entries.values()
    missing = [
        f"{item.__module__}.{item.__name__}"
        for item in PUBLIC.values()
        if inspect.isclass(item) and item not in listed and inspect.getmodule(item) not in listed
    ]
    assert missing == []


@pytest.mark.thorough
def test_the_site_shows_every_public_method_and_needs_no_network(tmp_path):
    pytest.importorskip("mkdocstrings", reason="the site needs the docs extra")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, check=True, cwd=ROOT)
    html = "".join(page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html"))
    assert not re.findall(r"<(?:script|link|img|iframe)[^>]*(?:src|href)=.(?:https?:)?//.*", html)
    shown = [name.split(".") for name in re.findall(r'<h\d id="(jaxcc[\w.]+)"', html)]
    ends = {".".join(words[-count:]) for words in shown for count in (1, 2)}
    wanted = (re.sub(r"^jaxcc(\.[a-z_]+)*\.", "", name) for name in PUBLIC)
    assert [name for name in wanted if name not in ends] == []


def test_the_bundled_data_is_what_its_script_simulates():
    command = [sys.executable, ROOT / "examples" / "make_example_data.py"]
    made = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert made == EXAMPLE_FILE.read_text()


def test_the_tutorials_data_are_what_their_scripts_simulate():
    import openpyxl

    folder = TUTORIALS / "data"
    made = runpy.run_path(folder / "make_comp_report.py")["comp_report"]()
    assert pages.agree((folder / "CompReport.sso").read_text(), made)
    rows = runpy.run_path(folder / "make_walleye.py")["simulated_rows"]()
    saved = openpyxl.load_workbook(folder / "walleye.xlsx")["Fish"].values
    assert [list(row) for row in saved][3:-2] == rows
