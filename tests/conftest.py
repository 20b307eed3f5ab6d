import pytest

import pymc_frem as pf
from tests.cases import load


@pytest.fixture(scope="session")
def sir_fit():
    """One fit for the tests that only read a result."""
    _, network, data = load("sir")
    return pf.fit_frem(network, data, random_seed=1, progressbar=False)
