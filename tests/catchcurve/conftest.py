import pytest

import jaxcc

EXAMPLE_3 = {
    "first_age": 5, "plus_age": 28, "min_proportion": 0.025,
    "full_selectivity_age": 20, "anomalies": (11, 19),
}  # fmt: skip
TRUTH = {"Z": 0.13, "beta_k": 0.2, "alpha": 4.0, "rho1": 2.0, "rho2": 4.5, "tau": 0.8, "n": 300.0}


def example_3(**changes):
    """The paper's third design. Tests share it, and so its compiled program."""
    return jaxcc.CatchCurve(**{**EXAMPLE_3, **changes})


@pytest.fixture(scope="session")
def simulated():
    """Five samples of 400 fish, so that most tests need no reference data."""
    curve = {name: value for name, value in TRUTH.items() if name != "n"}
    drawn = example_3(likelihood="multinomial").simulate(curve, 6, seed=3, sample_size=400)
    # Without the first, sample "0" has its optimum inside the bounds, as some tests need.
    return jaxcc.Compositions(drawn.values[1:], drawn.bin_labels, range(5))


@pytest.fixture(scope="session")
def fit(simulated):
    return example_3().fit(simulated.select("0"))
