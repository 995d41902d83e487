"""A node has no control without a rating, and some register maps give none."""

import pytest

from controller.config import load_node
from testkit.scenarios import saved, street

OPTIONS = ("--mqtt", "mqtt://127.0.0.1:1")


def test_such_a_node_gets_the_scenario_s_rating(command, tmp_path):
    keys = street(4, rating_kva=8)
    for inverter, profile in zip(
        keys["inverters"], ("victron-gx", "solis-hybrid", "solax-hybrid", "sungrow-sh"), strict=True
    ):
        inverter["device"] = {"url": "tcp://127.0.0.1:1", "profile": profile}
    keys["inverters"][1]["node"] = {"limits": {"rating_kva": 6}}
    out = tmp_path / "site"
    assert (
        command("provision", saved(keys, tmp_path / "s.yaml"), "--out", out, *OPTIONS).status == 0
    )
    found = [load_node(out / f"pv{n}.yaml").limits.rating_kva for n in "1234"]
    assert found == [8, 6, 8, None]


@pytest.mark.parametrize("rating", [{}, {"rating_kva": 5}])
def test_without_a_grid_the_rating_is_asked_for_and_never_made_up(command, tmp_path, rating):
    device = {"url": "tcp://127.0.0.1:1", "profile": "victron-gx"}
    keys = {"format": 1, "site": "street", "law": {"kind": "feedback-opf", "model": "learn"}}
    keys["inverters"] = [{"name": "shed", "device": device, **rating}]
    out = tmp_path / "site"
    ended = command("provision", saved(keys, tmp_path / "s.yaml"), "--out", out, *OPTIONS)
    if rating:
        assert load_node(out / "shed.yaml").limits.rating_kva == 5
    else:
        assert (ended.status, "gives no rating; add rating_kva" in ended.stderr) == (2, True)
