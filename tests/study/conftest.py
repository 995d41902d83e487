import json
import sys
from typing import NamedTuple

import pytest

from tests.scenarios import saved, street
from voltmesh import cli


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


@pytest.fixture
def sunny(tmp_path):
    """Writes a street of three houses that the sun lifts out of its band."""

    def write(**keys):
        own = {"span_km": 0.4, "source_voltage_pu": 1.03, "duration_s": 40}
        return saved(street(3, **own | keys), tmp_path / "street.yaml")

    return write
