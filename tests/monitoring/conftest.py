import pytest
from station import Station


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    return Station(tmp_path_factory.mktemp("station")).inverted()


@pytest.fixture
def station(installed, tmp_path):
    return installed.copied(tmp_path)
