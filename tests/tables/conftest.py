import pytest

from tests.support.tables import FRAME, csv, read


@pytest.fixture(scope="session")
def clean():
    return read(csv(FRAME))
