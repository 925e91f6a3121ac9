"""`python -m manual [PAGE ...]` refreshes pages' output and pictures, by default the tutorials'."""

import sys
from pathlib import Path

import matplotlib

import jaxcc
from manual import TUTORIALS
from manual.pages import refresh

matplotlib.use("agg")
jaxcc.enable_cache()
for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(TUTORIALS.glob("*.md")):
    print(f"Running {page.name}", flush=True)
    for change in refresh(page):
        print(f"This output has changed, so check what the page says of it:\n{change}\n")
