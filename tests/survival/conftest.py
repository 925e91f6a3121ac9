import numpy as np
import pytest

import jaxcc

SURVEYS = (1986, 1987, 1988, 1992, 2001, 2004)


def curve(counts, first=0, **options):
    """One or more samples at consecutive ages."""
    ages = range(first, first + np.shape(counts)[-1])
    return jaxcc.Compositions(np.asarray(counts, float), ages, **options)


def estimate(data, method, first_age=0, **options):
    """The row of one sample and method."""
    frame = jaxcc.estimate_survival(data, method, first_age=first_age, **options).to_frame()
    assert len(frame) == 1
    return frame.iloc[0]


@pytest.fixture(scope="session")
def surveys(quillback):
    with pytest.warns(jaxcc.JaxccWarning, match="overdispersed|1992: .* rising limb"):
        return jaxcc.multiyear(quillback.select(*SURVEYS), first_age=19)
