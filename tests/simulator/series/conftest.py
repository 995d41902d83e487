import pytest

from protocols.files.document import Document
from simulator.series import load_series


@pytest.fixture
def read(tmp_path):
    """Reads text, or a file's bytes, as a scenario would."""

    def read(text, encoding="utf-8", start_s=0, quantity="sun", **settings):
        (tmp_path / "day.csv").write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        document = Document({"it": {"file": "day.csv", **settings}}, tmp_path / "scenario.yaml")
        return load_series(document, ("it",), quantity=quantity, seed=0, start_s=start_s)

    return read
