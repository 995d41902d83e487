"""The books of the bargaining law: every delivery is paid once, whatever dies and whenever."""

import codecs
import csv
import math
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from controller.laws import CoordinatorContext, CoordinatorView, Heard
from controller.laws.bargaining.books import Books, Entry, SettledSlot, Slot
from controller.laws.bargaining.deal import Settlement
from controller.laws.bargaining.ledger import Ledger
from controller.laws.bargaining.settings import (
    Contract,
    Prices,
    Registers,
    Statement,
    UtilitySettings,
)
from controller.laws.bargaining.utility import Utility
from protocols.errors import InputError
from simulator.bench import Bench
from testkit.scenarios import metered_street, saved, scenario_of
from testkit.support import ROOT, running, voltmesh, wait_for
from voltmesh.commands.ledger import command as export

FORMAT_1 = Path(__file__).parent / "data" / "ledger-format-1.sqlite"
MARCH_1_S = 1_772_323_200
CONTRACT = {"r_ohm": 0, "x_ohm": 0, "nominal_voltage_v": 400, "rating_kva": 3.6}


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FORMAT_1, tmp_path / "ledger.sqlite"))


def read(path):
    with closing(Ledger.open(path)) as ledger:
        return list(ledger.slots(0, math.inf))


def total(path, amount, node):
    paid = [one for slot in read(path) for one in slot.settlements if one.node == node]
    return sum(getattr(one, amount) for one in paid)


def entry(start_s, settlements):
    slots = [
        Slot(at_s, at_s + 900, "sequential", Prices(6, 2, 1)) for at_s in (start_s, start_s + 900)
    ]
    return Entry(Books(slots[1], {}), SettledSlot(slots[0], settlements))


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


def test_a_format_1_ledger_is_exported(path):
    result = voltmesh("ledger", path)
    assert result.stdout.splitlines() == [
        "slot_start,slot_end,node,reactive_kvarh,forgone_kwh,surplus_ct,payment_ct,payoff_ct,"
        "protocol,energy_ct_per_kwh,reactive_ct_per_kvarh,voltage_ct_per_kwh_ohm",
        "2026-03-01T00:00:00Z,2026-03-01T00:15:00Z,pv1,0.25,0,0.75,0.375,0.375,sequential,6,2,1",
        "2026-03-01T00:00:00Z,2026-03-01T00:15:00Z,süd-2,0.5,0.0625,1.5,1.125,0.75,sequential,6,2,1",
        "2026-03-01T00:15:00Z,2026-03-01T00:30:00Z,pv1,0.25,0,0.75,0.75,0.75,concurrent,6,2,1",
        "2026-03-01T00:15:00Z,2026-03-01T00:30:00Z,süd-2,0.5,0.0625,1.5,1.125,0.75,concurrent,6,2,1",
    ]
    assert path.read_bytes() == FORMAT_1.read_bytes()


@pytest.mark.parametrize(
    ("period", "payment_ct"),
    [
        ({}, "1.125"),
        ({"since": "2026-03-01T01:15+01:00"}, "0.75"),
        ({"until": "2026-03-01 00:15"}, "0.375"),
    ],
)
def test_totals_cover_the_period_that_is_asked_for(path, period, payment_ct):
    out = path.with_name("march.csv")
    export(path, out, totals=True, **period)
    with out.open(encoding="utf-8", newline="") as stream:
        assert {row["node"]: row["payment_ct"] for row in csv.DictReader(stream)}[
            "pv1"
        ] == payment_ct


@pytest.mark.parametrize("totals", [False, True])
def test_a_name_is_exported_as_it_is_and_marked_as_text_for_a_spreadsheet(path, totals):
    sql(path, "UPDATE settlements SET node = '007' WHERE node = 'pv1'")
    out = path.with_name("march.csv")
    for spreadsheet, names in ((False, {"007", "süd-2"}), (True, {"'007", "'süd-2"})):
        export(path, out, totals=totals, spreadsheet=spreadsheet)
        assert out.read_bytes().startswith(codecs.BOM_UTF8) == spreadsheet
        rows = csv.DictReader(out.read_text(encoding="utf-8-sig").splitlines())
        assert {row["node"] for row in rows} == names


def test_an_edited_name_does_not_become_a_formula(path, capsys):
    sql(path, "UPDATE settlements SET node = '=1+1' WHERE node = 'pv1'")
    export(path, totals=True)
    assert "\n'=1+1,2," in capsys.readouterr().out


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "there is no such file"),
        (lambda path: path.write_text("slot,node\n" * 50), "no ledger, or a damaged one"),
        (lambda path: path.write_bytes(path.read_bytes()[:6000]), "no ledger, or a damaged one"),
        (lambda path: sql(path, "PRAGMA application_id = 0"), "this is no voltmesh ledger"),
        (lambda path: sql(path, "PRAGMA user_version = 2"), "has format 2, and .* upgrade it"),
        (lambda path: sql(path, "UPDATE settlements SET payment_ct = 'a'"), "a damaged one"),
        (lambda path: sql(path, "UPDATE slots SET end_s = 1 << 60"), "a damaged one"),
    ],
)
def test_a_bad_ledger_is_named_and_leaves_an_earlier_export_alone(path, spoil, message):
    spoil(path)
    out = path.with_name("march.csv")
    out.write_text("earlier")
    with pytest.raises(InputError, match=f"ledger.sqlite: .*{message}"):
        export(path, out)
    assert out.read_text() == "earlier" and not list(path.parent.glob(".*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": "01/03/2026"}, "--from: '01/03/2026' is no date"),
        ({"since": "2026-03-01", "until": "2026-03-01"}, "--to must be later"),
        ({"out": Path("other.sqlite")}, "could overwrite a ledger"),
        ({"out": Path("nowhere/march.csv")}, "there is no folder"),
    ],
)
def test_a_bad_option_is_named(path, options, message):
    with pytest.raises(InputError, match=message):
        export(path, **options)


def test_a_folder_is_no_place_for_the_export(path):
    (folder := path.with_name("march.csv")).mkdir()
    with pytest.raises(InputError, match="is a folder"):
        export(path, folder)


def test_the_coordinator_leaves_another_programs_database_alone(tmp_path):
    sql(other := tmp_path / "other.db", "CREATE TABLE recipes (name)")
    before = other.read_bytes()
    with pytest.raises(InputError, match="no voltmesh ledger"):
        Ledger.open_or_create(other)
    assert other.read_bytes() == before


@pytest.mark.parametrize("start_s", [MARCH_1_S, MARCH_1_S + 900, MARCH_1_S + 1000])
def test_time_that_is_settled_is_never_paid_again(path, start_s):
    before = read(path)
    with closing(Ledger.open_or_create(path)) as ledger:
        books = ledger.recall()
        ledger.keep([entry(start_s, (Settlement("pv9", 1, 0, 2, 1, 1),))])
        assert ledger.recall() == books
    assert read(path) == before


_WRITER = """
import sys
from pathlib import Path
from tests.controller.laws.bargaining.test_ledger import MARCH_1_S, Ledger, Settlement, entry

def more_than_sqlite_caches():
    yield from (Settlement(f"{n:064}", 1, 0, 2, 1, 1) for n in range(40_000))
    print("mid-write", flush=True)
    sys.stdin.read()

Ledger.open_or_create(Path(sys.argv[1])).keep([entry(MARCH_1_S + 1800, more_than_sqlite_caches())])
"""


def test_a_process_that_is_killed_mid_write_leaves_the_ledger_as_it_was(path):
    before, size = read(path), path.stat().st_size
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": ROOT}
    with subprocess.Popen([sys.executable, "-c", _WRITER, path], text=True, **pipes) as writer:
        assert writer.stdout.readline() == "mid-write\n"
        writer.kill()
    assert path.stat().st_size > size  # half of the slot has reached the file itself
    assert read(path) == before and sql(path, "PRAGMA integrity_check") == [("ok",)]
    again = entry(MARCH_1_S + 1800, (Settlement("pv1", 1, 0, 2, 1, 1),))
    with closing(Ledger.open_or_create(path)) as ledger:
        ledger.keep([again, again])
    assert read(path) == [*before, again.settled]


def test_the_real_coordinator_carries_on_in_its_state_dir_after_a_kill(tmp_path, mosquitto):
    law = {"kind": "bargaining", "slot_s": 1, "contracts": {"pv1": CONTRACT}}
    keys = {"site": "street", "period_s": 0.1, "mqtt": {"url": mosquitto.url}, "law": law}
    file, state = saved(keys, tmp_path / "coordinator.yaml"), tmp_path / "new" / "state"
    path = state / "ledger.sqlite"

    def slots():
        return (
            len(read(path)) if path.exists() and sql(path, "PRAGMA user_version") == [(1,)] else 0
        )

    for _ in range(2):
        wanted = slots() + 2
        with running("coordinator", file, "--state-dir", state) as coordinator:
            wait_for(lambda wanted=wanted: slots() >= wanted)
            coordinator.kill()
    with closing(Ledger.open(path)) as ledger:
        assert ledger.recall().slots_settled == slots()
    assert not (tmp_path / "ledger.sqlite").exists()


def down(node, at_s, for_s):
    return {"at_s": at_s, "kind": "node-down", "node": node, "for_s": for_s}


@pytest.mark.parametrize(
    "trouble",
    [
        {},
        {"network": {"loss": 0.3, "delay_s": 1, "jitter_s": 2, "duplicate": 0.3}},
        {"events": [down("coordinator", at_s, 2) for at_s in (9, 19, 26, 41)]},
        {
            "events": [
                {"at_s": 15, "kind": "partition", "nodes": ["pv1"], "one_way": True, "for_s": 12}
            ]
        },
    ],
)
def test_what_the_plant_delivered_is_paid_once_through_any_trouble(tmp_path, trouble):
    keys = metered_street(**trouble)
    keys["events"] = [*keys.get("events", []), {"at_s": 50, "kind": "load", "q_scale": 0}]
    delivered_kvarh = 0.0
    with Bench(scenario_of(keys), tmp_path) as bench:
        for _ in range(82):
            q_var, demand_var = bench.plant.converters["pv1"].q_var, bench.plant.meters["pv1"].q_var
            delivered_kvarh += min(q_var, demand_var) / 3.6e6
            bench.step()
        report = bench.summary()["report"]
    path = tmp_path / "ledger.sqlite"
    assert [slot.slot.start_s for slot in read(path)] == [0, 20, 40, 60]
    assert total(path, "reactive_kvarh", "pv1") == pytest.approx(delivered_kvarh, rel=0.005)
    assert total(path, "payment_ct", "pv1") == pytest.approx(report["payments_ct"]["pv1"], abs=1e-6)


def test_a_locked_ledger_raises_an_alarm_and_loses_no_slot(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.laws.bargaining.ledger._WRITER_WAITS_S", 0)
    path = tmp_path / "ledger.sqlite"
    with Bench(scenario_of(metered_street()), tmp_path) as bench:
        with closing(sqlite3.connect(path, isolation_level=None)) as other:
            other.execute("BEGIN EXCLUSIVE")
            assert "locked" in bench.run(45).summary()["alarms"]["coordinator"]["store-failed"]
        assert not bench.run(2).summary()["alarms"]
    assert [len(slot.settlements) for slot in read(path)] == [4, 4]


class Desk:
    """A utility with slots of 10 s and one user, whose rating delivers 0.001 kvarh a second."""

    def __init__(self, recalled=None, name="pv1"):
        settings = UtilitySettings(slot_s=10, contracts={"pv1": Contract(**CONTRACT)})
        self.utility = Utility(settings, CoordinatorContext(1.0, (0.9, 1.1), recalled))
        self.name, self.now_s, self.settled = name, 0.0, []

    def hear(self, time_s, reactive_kvarh, series=7):
        self.now_s += 1
        statement = Statement(0, 0, registers=Registers(series, reactive_kvarh))
        inbox = {self.name: Heard(statement, self.now_s)}
        self.orders = self.utility.step(CoordinatorView(self.now_s, time_s, inbox))
        self.settled += [record.settled for record in self.orders.records if record.settled]

    def paid_kvarh(self):
        return sum(one.reactive_kvarh for slot in self.settled for one in slot.settlements)


def test_a_format_1_ledger_is_carried_on_from_its_last_reading(path):
    with closing(Ledger.open_or_create(path)) as ledger:
        desk = Desk(ledger.recall())
    desk.hear(MARCH_1_S + 2700, 0.6)
    assert desk.settled[0].slot.start_s == MARCH_1_S + 1800
    assert desk.paid_kvarh() == pytest.approx(0.1)
    assert desk.orders.report["payments_ct"] == {"pv1": 1.225, "süd-2": 2.25}


@pytest.mark.parametrize(
    ("readings", "paid_kvarh"),
    [
        ([(5.0, 7), (5.003, 7)], 0.003),  # what it counted before it was first heard is not paid
        ([(0.0, 7), (0.003, 7), (0.001, 7), (0.004, 7)], 0.004),  # a late message
        ([(0.0, 7), (0.003, 7), (0.0, 8), (0.002, 8)], 0.005),  # a restart
        ([(0.0, 7), (0.002, 8)] * 4, 0.0),  # two daemons under one name
        ([(0.0, 7), (1e15, 7), (0.002, 7)], 0.018),  # the rating's worth, with 8 cycles to spare
    ],
)
def test_only_a_plausible_rise_of_the_registers_is_paid(readings, paid_kvarh):
    desk = Desk()
    for time_s, reading in enumerate(readings):
        desk.hear(time_s, *reading)
    desk.hear(10, *readings[-1])
    assert desk.paid_kvarh() == pytest.approx(paid_kvarh)


def test_one_wild_reading_does_not_stop_later_pay():
    desk = Desk()
    for time_s in range(41):
        desk.hear(time_s, 1e15 if time_s == 1 else 0.0005 * time_s)
    assert desk.settled[-1].settlements[0].reactive_kvarh == pytest.approx(0.005)


def test_a_clock_that_is_set_back_repeats_no_slot_and_loses_nothing():
    desk, alarms = Desk(), set()
    for second in range(131):
        desk.hear(1000 + second - (40 if second >= 25 else 0), 0.001 * second)
        alarms |= set(desk.orders.alarms)
    assert [slot.slot.start_s for slot in desk.settled] == list(range(1000, 1090, 10))
    assert desk.paid_kvarh() == pytest.approx(0.130)
    assert alarms == {"clock-behind"} and not desk.orders.alarms


def test_a_node_without_a_contract_is_named_and_not_paid():
    desk = Desk(name="guest")
    for second in range(11):
        desk.hear(second, 0.001 * second)
    assert desk.paid_kvarh() == 0 and "guest" in desk.orders.alarms["no-contract"]


YEAR_S = 365 * 86_400


@pytest.mark.parametrize("wrong", [range(25, 26), range(1), range(8), range(18, 27)])
@pytest.mark.parametrize("jump_s", [YEAR_S, -YEAR_S])
def test_a_short_jump_of_the_clock_misdates_no_later_slot(wrong, jump_s):
    desk = Desk()
    for second in range(61):
        desk.hear(MARCH_1_S + second + jump_s * (second in wrong), 0.001 * second)
    starts_s = [slot.slot.start_s - MARCH_1_S for slot in desk.settled]
    assert starts_s[-4:] == [20, 30, 40, 50]
    assert jump_s < 0 or min(starts_s) >= 0
    assert desk.paid_kvarh() == pytest.approx(0.060)
    assert not desk.orders.alarms


def test_a_clock_that_stays_ahead_is_believed_and_its_slots_can_be_repaired(tmp_path, command):
    desk, path = Desk(), tmp_path / "ledger.sqlite"
    with closing(Ledger.open_or_create(path)) as ledger:
        for second in range(61):
            desk.hear(MARCH_1_S + second + 100 * YEAR_S * (second >= 15), 0.001 * second)
            ledger.keep(desk.orders.records)
    before = read(path)
    assert "in the future: 4" in command("ledger", path, "--repair").stdout
    assert [slot.settlements for slot in read(path)] == [slot.settlements for slot in before]
    assert read(next(tmp_path.glob("ledger-before-*"))) == before
    with closing(Ledger.open_or_create(path)) as ledger:
        desk = Desk(ledger.recall())
        for second in range(100, 111):
            desk.hear(MARCH_1_S + second, 0.001 * second)
            ledger.keep(desk.orders.records)
    assert [slot.slot.start_s - MARCH_1_S for slot in read(path)] == [0, 10, 20, 30, 40, 50, 100]
    assert "nothing was changed" in command("ledger", path, "--repair").stdout
