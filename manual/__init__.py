"""Tools that run the manual's pages and build its site. They are not part of the jaxcc package."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TUTORIALS = ROOT / "docs" / "tutorials"
