import pytest

from tests.support.charts import Clinic


@pytest.fixture(scope="session")
def clinic():
    return Clinic.fitted()
