import json
import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from testkit.support import Mosquitto
from tests.system.rig import Processes
from voltmesh import cli

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def state_home(tmp_path_factory):
    """Keeps what the daemons remember out of the developer's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("STATE_DIRECTORY", raising=False)
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture(scope="module")
def shared_processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("field")) as started:
        yield started


class Ended(NamedTuple):
    status: int
    stdout: str
    stderr: str

    @property
    def document(self):
        return json.loads(self.stdout)


@pytest.fixture
def command(capsys, monkeypatch):
    """The command line in this process, which saves each test the imports."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["voltmesh", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return Ended(ended.value.code or 0, *capsys.readouterr())

    return run
