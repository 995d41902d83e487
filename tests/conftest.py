import json
import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from tests.support import Mosquitto
from voltmesh import cli

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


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
