import pytest

from testkit.scenarios import saved, street


@pytest.fixture
def sunny(tmp_path):
    """Writes a street of three houses that the sun lifts out of its band."""

    def write(**keys):
        own = {"span_km": 0.4, "source_voltage_pu": 1.03, "duration_s": 40}
        return saved(street(3, **own | keys), tmp_path / "street.yaml")

    return write
