import re

import pandas
import pytest

from simulator.scenario import builtin_scenarios, load_scenario


def by_law(ended):
    return {run["law"]: run for run in ended.document["runs"]}


def test_by_default_every_law_that_suits_stands_between_none_and_the_optimum(command, sunny):
    ended = command("compare", sunny(laws={"quick": {"kind": "volt-var", "response_s": 1}}))
    rows = [line.split() for line in ended.stdout.split("\n\n")[1].splitlines()[-7:]]
    assert [row[0] for row in rows] == [
        *("none", "volt-var", "tuned-curves", "consensus", "feedback-opf", "quick", "optimum")
    ]
    assert (rows[0][1], rows[-1][1]) == ("40", "0")  # seconds out of band


def test_a_run_gives_what_sim_gives(command, sunny, tmp_path):
    path = sunny(noise={"voltage_pu": 0.001})
    ended = command("compare", path, "--laws", "volt-var, consensus", "--json", "--out", tmp_path)
    assert list(by_law(ended)) == ["none", "volt-var", "consensus", "optimum"]
    for law, run in by_law(ended).items():
        alone = command("sim", path, "--law", law, "--json").document
        assert [run[key] for key in ("final", "loss_wh")] == [alone["final"], alone["loss_wh"]]
    feeder = pandas.read_csv(tmp_path / "feeder.csv")
    assert list(feeder.law) == [law for law in by_law(ended) for _ in range(41)]
    assert not list(tmp_path.glob("*.part*"))


def test_delivered_energy_is_what_the_loads_and_the_source_receive(command, sunny, tmp_path):
    for run in command("compare", sunny(), "--json", "--out", tmp_path).document["runs"]:
        feeder = pandas.read_csv(tmp_path / "feeder.csv").query(f"law == '{run['law']}'")
        received_w = 3000 - feeder.import_w
        assert list(feeder.delivered_w) == pytest.approx(list(received_w), abs=0.2)
        assert run["delivered_wh"] == pytest.approx(received_w[:-1].sum() / 3600, rel=1e-4)


def test_a_narrow_terminal_gets_every_figure_in_lines_that_fit(command, sunny, monkeypatch):
    def figures(text):
        return sorted(re.findall(r"\d[\d.,]*", text))

    wide = command("compare", sunny(), "--laws", "volt-var").stdout
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "64")
    narrow = re.sub(r"\x1b\[\d+m", "", command("compare", sunny(), "--laws", "volt-var").stdout)
    assert max(map(len, narrow.splitlines())) <= 64 < max(map(len, wide.splitlines()))
    assert figures(narrow) == figures(wide)


def test_a_dc_grid_gets_its_own_law_and_no_optimum(command, tmp_path):
    name = next(name for name in builtin_scenarios() if name.startswith("dc"))
    ended = command("compare", name, "--duration", 5, "--json", "--out", tmp_path)
    assert set(by_law(ended)) == {"none", "dc-game", *load_scenario(name).laws}
    assert command("compare", name, "--laws", "optimum").status == 2


def test_a_feeder_without_inverters_has_nothing_to_gain(command, sunny, tmp_path):
    runs = by_law(command("compare", sunny(inverters=[], law="none"), "--json", "--out", tmp_path))
    assert list(runs) == ["none", "optimum"]
    assert runs["none"]["loss_wh"] == pytest.approx(runs["optimum"]["loss_wh"])


def test_hosting_capacity_is_where_each_law_leaves_the_band(command, sunny):
    """Without load, reactance or control, V (V - 1) = P R / U^2 at the end of one line."""
    line = {"from": "0", "to": "1", "r_ohm": 0.8, "x_ohm": 0}
    path = sunny(
        grid={"nominal_voltage_v": 400, "lines": [line]},
        inverters=[{"name": "pv", "bus": "1", "rating_kva": 12, "available_kw": 10}],
        source_voltage_pu=1.0,
        duration_s=4,
    )
    assert pytest.approx(10_500) == 1.05 * 0.05 * 400**2 / 0.8
    options = ("--laws", "none", "--sweep", "solar_scale=1.4,0.9:1.3:0.1", "--json")
    found = command("compare", path, *options, "--max-curtailed", 15).document["hosting_capacity"]
    assert found["laws"] == {
        "none": {"solar_scale": 1.0, "solar_kw": 10, "limited_by": "voltage"},
        "optimum": {"solar_scale": 1.2, "solar_kw": 12, "limited_by": "curtailment"},
    }
    loose = command("compare", path, *options, "--max-out-of-band", 4).document["hosting_capacity"]
    assert loose["laws"]["none"] == {"solar_scale": 1.4, "solar_kw": 14, "limited_by": None}


def test_a_collapse_fails_its_run_and_not_the_sweep(command, sunny, tmp_path):
    options = ("--laws", "none", "--no-optimum", "--sweep", "load_scale=900,1", "--out", tmp_path)
    ended = command("compare", sunny(), *options)
    assert ended.status == 1 and "1 of 2 runs failed" in ended.stderr
    assert "none at 900 failed on seed 0" in ended.stdout
    failed, whole = pandas.read_csv(tmp_path / "summary.csv").itertuples()
    assert (failed.load_scale, failed.partial, whole.partial) == (900, True, False)
    assert "did not converge" in failed.error and whole.duration_s == 40


def test_seeds_count_on_and_the_table_shows_the_worst(command, sunny):
    options = (sunny(network={"loss": 0.6}, noise={"voltage_pu": 0.01}), "--laws", "consensus")
    options += ("--no-optimum", "--seed", 5, "--seeds", 3)
    runs = command("compare", *options, "--json").document["runs"][1::2]
    final = [run["final"]["voltage_max_pu"] for run in runs]
    assert [run["seed"] for run in runs] == [5, 6, 7] and len(set(final)) == 3
    row = next(x for x in command("compare", *options).stdout.splitlines() if "consensus" in x)
    assert row.split()[4] == f"{max(final):.4f}"


@pytest.mark.parametrize(
    ("sweep", "key"),
    [
        ("network.loss=0,1", "loss_wh"),
        ("law.voltage_ref_pu=1,1.04", "loss_wh"),
        ("inverters.2.available_kw=1,5", "available_wh"),
        ("sun_profile=clear,cloudy", "available_wh"),
    ],
)
def test_any_key_can_be_swept(command, sunny, sweep, key):
    path = sunny(law="consensus", start_s=43_200, duration_s=10, seed=1)
    options = ("--laws", "consensus", "--no-optimum", "--sweep", sweep, "--json")
    one, other = command("compare", path, *options).document["runs"][1::2]
    assert one[key] != pytest.approx(other[key], rel=0.01)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--laws volt-car", "did you mean 'volt-var'"),
        ("--sweep solar_scale", "is not KEY=VALUES"),
        ("--sweep solar_scal=1,2", "did you mean 'solar_scale'"),
        ("--sweep solar_scale=1,0", "with --sweep solar_scale=0: .*must be above 0"),
        ("--sweep solar_scale=1,nan", "expected a number"),
        ("--sweep solar_scale=1,5;2", "put commas between values"),
        ("--sweep solar_scale=3:1:1", "rising"),
        ("--sweep solar_scale=1:2", "FROM:TO:STEP"),
        ("--sweep solar_scale=1:2:1e-300", "limit of 1,000 values"),
        ("--sweep seed=1,2", "use --seeds"),
        ("--sweep inverters.3.rating_kva=1", "no place in a list of 3"),
        ("--sweep duration_s.x=1", "single value"),
        ("--sweep load_scale=1 --sweep solar_scale=1", "one key"),
        ("--sweep duration_s=1,2 --duration 5", "--duration"),
        ("--seeds 1000000000000000000000", "limit of 100,000"),
        ("--every 5", "add --out"),
        ("--every nan", "seconds above 0"),
        ("--max-curtailed 101", "from 0 to 100"),
        ("--max-curtailed 3", "--sweep solar_scale"),
        ("--jobs 2 --cluster tcp://127.0.0.1:1", "leave it out"),
    ],
)
def test_bad_options_are_refused_before_any_run(command, sunny, options, complaint):
    ended = command("compare", sunny(), *options.split())
    assert (ended.status, ended.stdout) == (2, "")
    assert re.search(complaint, ended.stderr), ended.stderr
