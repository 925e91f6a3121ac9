"""A report as Chromium shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.cli.reports import AWKWARD, ELEMENTS, write_awkward, write_inputs

pytestmark = pytest.mark.thorough

# A report allows no script, so a second page holds it in a frame as narrow as a phone, and looks.
INSPECTOR = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre>
<script>
function inspect(view) {
  const page = view.document, all = [...page.querySelectorAll("*")];
  const table = page.querySelector("#results .scroll");
  const texts = (selector) => [...page.querySelectorAll(selector)].map((x) => x.innerText);
  document.getElementById("found").textContent = JSON.stringify({
    tags: all.map((x) => x.localName),
    attributes: all.flatMap((x) => x.getAttributeNames()),
    images: [...page.images].map((x) => [x.src.split(";")[0], x.naturalWidth, x.alt]),
    styles: [...page.styleSheets[0].cssRules].map((x) => x.cssText).join(),
    fetched: view.performance.getEntriesByType("resource").map((x) => x.name),
    labels: texts("#results td:first-child"),
    command: texts("#run pre")[0],
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolls: table.scrollWidth > table.clientWidth,
  });
}
</script>
<iframe src="report.html" width="360" height="700" onload="inspect(this.contentWindow)"></iframe>
"""


@pytest.fixture
def browse(tmp_path, monkeypatch):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        stop = pytest.fail if os.environ.get("JAXCC_REQUIRE_REFERENCE") else pytest.skip
        stop("chromium is not on the PATH: install it to see reports in a browser")
    monkeypatch.chdir(tmp_path)
    (inspector := tmp_path / "inspector.html").write_text(INSPECTOR, encoding="utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update",
        "--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium will not otherwise start as root

    def look():
        command = [chromium, *flags, inspector.as_uri()]
        dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
        return json.loads(html.unescape(re.search('<pre id="found">(.*?)</pre>', dom)[1]))

    return look


@pytest.mark.parametrize(("file", "kind"), [("ages.csv", "png"), ("odd.csv", "svg+xml")])
def test_a_browser_shows_the_images_and_labels_and_fetches_nothing(
    cli, browse, tmp_path, file, kind
):
    write_inputs(tmp_path)
    write_awkward("odd.csv")
    chosen = AWKWARD if file == "odd.csv" else ["2023", "2024"]
    samples = [word for label in chosen for word in ("--sample", label)]
    assert cli("survival", file, *samples, "--report", "report.html").exit_code == 0
    seen = browse()
    ((address, width, caption),) = seen["images"]
    assert (address, width > 100, bool(caption)) == (f"data:image/{kind}", True, True)
    assert seen["labels"] == chosen
    assert all(label in seen["command"] for label in chosen)
    assert set(seen["tags"]) <= ELEMENTS
    assert seen["attributes"].count("src") == 1
    assert not [name for name in seen["attributes"] if re.match("href|srcset|on", name)]
    assert not re.search(r"url\(|@import", seen["styles"])
    assert seen["fetched"] == []
    assert (seen["overflow"], seen["scrolls"]) == (0, True)
