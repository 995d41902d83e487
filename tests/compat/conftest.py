import pytest

from tests.compat.samples import RELEASE


@pytest.fixture(autouse=True)
def the_manual_s_laws(monkeypatch):
    monkeypatch.syspath_prepend(RELEASE / "laws")
