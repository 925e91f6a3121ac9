"""The code in the README and docs runs, and the examples are current."""

import re
import shlex
import subprocess
import sys

import pytest

from jaxcc.io.example import EXAMPLE_FILE
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Lines that set up or test the checkout itself, which running this suite already exercises.
SETUP = ("make ", "python -m ", "python3 -m ", "pip ", "source ", "apt-get ", "git ", "cd ")


@pytest.mark.filterwarnings("default::jaxcc.errors.JaxccWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if (words := shlex.split(line, comments=True)) and not line.startswith(SETUP):
                assert words[0] == "jaxcc", line
                target = words[-1] if words[-2:-1] == [">"] else None
                result = cli(*words[1 : -2 if target else None])
                assert result.exit_code == 0, f"{line}\n{result.stderr}"
                if target:
                    (tmp_path / target).write_text(result.stdout, encoding="utf-8")


def test_the_bundled_data_is_what_its_script_simulates():
    command = [sys.executable, ROOT / "examples" / "make_example_data.py"]
    made = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert made == EXAMPLE_FILE.read_text()
