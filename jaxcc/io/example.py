"""The bundled example data, which is simulated."""

from pathlib import Path

from jaxcc.data.compositions import Compositions
from jaxcc.io.read import read

EXAMPLE_FILE = Path(__file__).with_name("simulated_ages.csv")


def example_data() -> Compositions:
    """Return six simulated surveys of a long-lived fish, 2019 to 2024.

    The truth is Z = 0.15, selectivity rising from age 4 to age 12, and strong year classes born
    in 2005 and 2013. `examples/make_example_data.py` made the file.
    """
    data = read(EXAMPLE_FILE)
    data.source, data.notes = "", ("Simulated data, not a real stock.",)
    return data
