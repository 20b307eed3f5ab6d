import pytensor
import pytest


@pytest.fixture(scope="module", autouse=True)
def linker():
    """Compiling is the cost of these tests, so graphs run in Python. `test_compiled` has the real linkers."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
