import pandas
import pytest

from testkit.scenarios import saved, street


@pytest.fixture
def day(tmp_path):
    def write(**changes):
        keys = {"span_km": 0.3, "available_kw": 9.5, "source_voltage_pu": 1.03, "period_s": 60}
        keys |= {"sun_profile": "clear", "start_s": 5 * 3600, "duration_s": 14 * 3600}
        return saved(street(3, **keys | changes), tmp_path / "day.yaml")

    return write


@pytest.mark.parametrize("law", ["volt-var", "feedback-opf"])
def test_energy_agrees_with_the_full_run(command, day, law):
    options = ("sim", day(), "--law", law, "--json")
    full, quick = command(*options).document, command(*options, "--settle-every", 900).document
    for key in ("available_wh", "delivered_wh", "duration_s", "steps"):
        assert quick[key] == pytest.approx(full[key], rel=0.005)
    assert quick["curtailed_wh"] == pytest.approx(
        full["curtailed_wh"], abs=0.005 * full["available_wh"]
    )
    assert quick["seconds_out_of_band"] == pytest.approx(full["seconds_out_of_band"], abs=1800)
    assert quick["skipping"]["points"] == 57
    # A node may take the jumps for an oscillation and slow its law, as the manual says.
    assert quick["skipping"]["unsettled_points"] <= (0 if law == "volt-var" else 2)


def test_an_event_between_two_points_counts_from_its_own_time(command, sunny, tmp_path):
    shade = [{"at_s": 1000, "kind": "sun", "scale": 0}, {"at_s": 1100, "kind": "sun", "scale": 1}]
    path = sunny(events=shade, duration_s=2000, law="feedback-opf")
    run = command("sim", path, "--settle-every", 900, "--json", "--out", tmp_path / "out").document
    assert run["available_wh"] == pytest.approx(21_000 * 1900 / 3600)
    assert list(pandas.read_csv(tmp_path / "out/feeder.csv").time_s) == [
        0,
        900,
        1000,
        1100,
        1800,
        2000,
    ]
    assert run["initial"]["voltage_max_pu"] > 1.06 and run["voltage_max_pu"] < 1.052


def test_a_coordinator_gets_time_to_answer_a_load_that_moves_no_inverter(command, sunny):
    evening = [{"at_s": 900, "kind": "load", "scale": 12}]
    path = sunny(events=evening, available_kw=0, duration_s=1800)
    options = ("sim", path, "--settle-every", 900, "--json", "--law")
    assert command(*options, "none").document["voltage_min_pu"] < 0.945
    assert command(*options, "feedback-opf").document["seconds_out_of_band"] == 0


def test_an_operators_limit_ends_on_the_scenarios_time(command, sunny):
    cap = {"at_s": 900, "kind": "limit", "generation_kw": 9, "for_s": 900}
    path = sunny(events=[cap], duration_s=3600, law="feedback-opf")
    run = command("sim", path, "--settle-every", 900, "--json").document
    assert run["curtailed_wh"] == pytest.approx((21_000 - 9000) / 4, rel=0.05)


def test_a_battery_charges_through_the_skipped_time(command, sunny):
    inverter = {"name": "pv", "bus": "3", "rating_kva": 10, "available_kw": 7}
    inverter["battery"] = {"capacity_kwh": 20, "power_kw": 5, "soc_pct": 10}
    charge = {
        "at_s": 20,
        "kind": "command",
        "node": "pv",
        "action": "set",
        "p_w": 3000,
        "hold_s": 7200,
    }
    keys = {"inverters": [inverter], "events": [charge], "node": {"commands": True}, "law": "none"}
    options = ("sim", sunny(**keys, period_s=10, duration_s=3600), "--json")
    full, quick = command(*options).document, command(*options, "--settle-every", 900).document
    charges_pct = [run["final"]["inverters"]["pv"]["soc_pct"] for run in (full, quick)]
    assert charges_pct[0] > 25 and charges_pct[1] == pytest.approx(charges_pct[0], abs=0.3)


def test_the_table_says_how_it_was_made_and_where_a_law_did_not_settle(command, sunny):
    path = sunny(noise={"voltage_pu": 0.01})
    printed = command("compare", path, "--laws", "consensus", "--settle-every", 20).stdout
    assert "one every 20 s" in printed and "consensus was still moving at 3 of 3 points" in printed
    assert "messages" not in printed


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("sim dc-380 --settle-every 10", "is for AC grids"),
        ("compare microgrids-53 --settle-every 10", "counts time"),
        ("sim sunny --settle-every 0", "such as 900"),
    ],
)
def test_what_cannot_skip_is_refused(command, arguments, complaint):
    ended = command(*arguments.split())
    assert ended.status == 2 and complaint in ended.stderr
