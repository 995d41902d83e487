import pytest

from tests.field.rig import Processes


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture(scope="module")
def shared_processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("field")) as started:
        yield started
