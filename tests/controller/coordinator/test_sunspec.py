"""The fleet as one SunSpec inverter, as pysunspec2 and mbpoll see it over TCP."""

import asyncio
import socket
import threading
from contextlib import AsyncExitStack, contextmanager
from random import Random

import msgspec
import pytest
from sunspec2.modbus.modbus import ModbusClientException

from controller.coordinator.sunspec import FleetInverter
from controller.daemon.sunspec import MAX_CLIENTS, serving
from protocols.modbus.serving.unit import RequestError
from protocols.mqtt.messages import Delivery
from testkit.fleet import generation_w, sunny_street
from testkit.scenarios import bench_of
from tests.protocols.modbus.judges import mbpoll, put, scanned

RATING_W = 40_000
LIMIT_AT, ENABLE_AT = 40187, 40191  # the manual gives these


class Site:
    """The bench behind a real port. It moves only when it is told to."""

    def __init__(self, bench):
        self.bench, self.shell = bench, bench.coordinator
        self.inverter = FleetInverter(self.shell.config, self.shell.core.operator.refusals)

    def run(self, cycles):
        bench, shell = self.bench, self.shell
        for _ in range(cycles):
            now_s, book = bench.plant.time_s, shell.core.operator.book
            for limit in self.inverter.take_requests():
                book.put(limit, now_s, now_s)
            for name, node in bench.nodes.items():
                if node.decision and node.is_running:
                    payload = msgspec.json.encode(node.decision.telemetry)
                    shell.mailbox.mail.append(
                        Delivery(f"voltmesh/street/{name}/telemetry", payload)
                    )
            bench.step()
            self.inverter.show(shell.dispatch.totals, book.copy(now_s + 1))
        return self

    def model(self, number):
        found = self.device.models[number][0]
        found.read()
        return found

    def q_var(self):
        return sum(unit.q_var for unit in self.bench.plant.converters.values())


@contextmanager
def served(events=(), available_kw=6, **sunspec):
    keys = sunny_street(sunspec={"listen": "127.0.0.1:0", "writable": True, **sunspec})
    keys["grid"]["source"]["voltage_pu"] = 0.99
    for inverter in keys["inverters"]:
        inverter["available_kw"] = available_kw
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    with bench_of(keys | {"events": list(events)}) as bench:
        site = Site(bench).run(8)
        port = serving(site.shell.config.sunspec, site.inverter)
        site.port = loop.run_until_complete(stack.enter_async_context(port))
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            if "clients" not in sunspec:
                site.device = scanned(site.port)
            yield site
        finally:
            asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()


def test_both_families_give_the_sums_and_count_a_silent_inverter():
    with served([{"kind": "node-down", "node": "pv1", "at_s": 10}]) as site:
        assert site.model(1).SN.value == "street"
        assert site.model(103).W.cvalue == site.model(701).W.cvalue == pytest.approx(24_000, abs=9)
        assert site.model(103).PhVphA.cvalue == pytest.approx(235, abs=4)
        site.run(15)
        assert site.model(103).W.cvalue == pytest.approx(18_000, abs=9)
        assert site.model(103).StVnd.value == 1
        assert site.model(120).WRtg.cvalue == site.model(702).WMaxRtg.cvalue == RATING_W


@pytest.mark.parametrize(
    ("number", "timer", "enable"),
    [(123, "WMaxLimPct_RvrtTms", "WMaxLim_Ena"), (704, "WMaxLimPctRvrtTms", "WMaxLimPctEna")],
)
def test_a_cap_is_met_shown_in_both_models_and_ended_by_its_timer(number, timer, enable):
    with served() as site:
        put(site.model(number), WMaxLimPct=25)
        assert generation_w(site.run(3).bench) > 23_000
        put(site.model(number), **{timer: 20, enable: 1})
        assert generation_w(site.run(15).bench) == pytest.approx(10_000, abs=0.01 * RATING_W)
        assert site.model(123).WMaxLimPct.cvalue == site.model(704).WMaxLimPct.cvalue == 25
        assert site.model(704).WMaxLimPctRvrtRem.value == 5
        assert site.model(103).St.value == 5
        put(site.model(number), WMaxLimPct=25)
        assert generation_w(site.run(15).bench) < 10_400
        assert generation_w(site.run(25).bench) > 23_000
        assert site.model(123).WMaxLim_Ena.value == site.model(704).WMaxLimPctEna.value == 0


def test_model_704_reverts_to_a_value_of_its_own():
    with served() as site:
        revert = {"WMaxLimPctRvrt": 10, "WMaxLimPctEnaRvrt": 1, "WMaxLimPctRvrtTms": 5}
        put(site.model(704), WMaxLimPct=50, **revert, WMaxLimPctEna=1)
        assert generation_w(site.run(20).bench) == pytest.approx(4000, abs=0.01 * RATING_W)
        assert site.model(123).WMaxLimPct.cvalue == 10


@pytest.mark.parametrize(
    ("number", "points"),
    [
        (123, {"VArPct_Mod": 2, "VArMaxPct": -15, "VArPct_Ena": 1}),
        (123, {"VArWMaxPct": -15, "VArPct_Mod": 1, "VArPct_Ena": 1}),
        (704, {"VarSetMod": 4, "VarSet": -6000, "VarSetEna": 1}),
        (704, {"VarSetEna": 1, "VarSetMod": 3, "VarSetPct": -15}),
    ],
)
def test_a_q_request_is_followed(number, points):
    with served() as site:
        put(site.model(number), **points)
        assert site.run(15).q_var() == pytest.approx(-6000, abs=0.01 * RATING_W)
        assert site.model(701).Var.cvalue == pytest.approx(-6000, abs=0.01 * RATING_W)


def test_a_q_request_yields_to_the_band_and_costs_no_energy():
    with served() as site:
        put(site.model(123), VArMaxPct=80, VArPct_Ena=1)
        assert 2000 < site.run(30).q_var() < 30_000
        assert site.bench.plant.state.voltage_max_pu == pytest.approx(1.05, abs=0.001)
        assert generation_w(site.bench) > 24_000 - 0.01 * RATING_W


@pytest.mark.parametrize(
    "points",
    [
        {"WMaxLimPct": 101},
        {"WMaxLim_Ena": 2},
        {"Conn": 0},
        {"OutPFSet_Ena": 1},
        {"VArPct_Mod": 3, "VArPct_Ena": 1},
    ],
)
def test_what_cannot_be_followed_is_refused(points):
    with served() as site:
        with pytest.raises(ModbusClientException):
            put(site.model(123), **points)
        assert site.run(1).shell.dispatch.telemetry.limits == ()
        assert site.model(123).WMaxLimPct.cvalue == 100


def test_mbpoll_sets_a_cap_as_the_manual_says_unless_the_port_is_read_only():
    for writable in (True, False):
        with served(writable=writable) as site:
            for address, value in ((LIMIT_AT, 4000), (ENABLE_AT, 1)):
                assert (mbpoll(site.port, "-r", address, "127.0.0.1", value)[1] == 0) == writable
            read = mbpoll(site.port, "-r", LIMIT_AT, "127.0.0.1")
            assert read == (["4000" if writable else "10000"], 0)
            assert mbpoll(site.port, "-a", 2, "-r", LIMIT_AT, "127.0.0.1")[1] != 0
            expected_w = 16_000 if writable else 24_000
            assert generation_w(site.run(15).bench) == pytest.approx(expected_w, abs=400)


def test_a_block_may_be_written_back_after_its_countdown_has_moved():
    with served() as site:
        put(site.model(704), WMaxLimPctRvrtTms=60, WMaxLimPct=40, WMaxLimPctEna=1)
        model = site.run(1).model(704)
        start = model.model_addr + model.WMaxLimPctEna.offset
        words, _ = mbpoll(site.port, "-r", start, "-c", 8, "127.0.0.1")
        site.run(5)
        assert mbpoll(site.port, "-r", start, "127.0.0.1", 1, 3000, *words[2:])[1] == 0
        assert site.run(1).model(704).WMaxLimPctRvrtRem.value >= 59
        assert generation_w(site.run(15).bench) == pytest.approx(12_000, abs=400)


def is_answered(client):
    try:
        client.sendall(bytes.fromhex("0001 0000 0006 01 03 9c40 0002"))
        return client.recv(99).endswith(b"SunS")
    except ConnectionError:
        return False


def test_only_listed_clients_are_served_and_idle_ones_lock_nobody_out():
    with served(clients=["127.0.0.2", "127.0.1.0/24"]) as site:

        def connect(source):
            return socket.create_connection(("127.0.0.1", site.port), 30, (source, 0))

        clients = [connect(f"127.0.1.{n + 1}") for n in range(MAX_CLIENTS + 2)]
        clients += [connect("127.0.0.2"), connect("127.0.0.1")]
        assert [is_answered(client) for client in clients[-3:]] == [True, True, False]
        for client in clients:
            client.close()


def test_no_sequence_of_writes_makes_a_limit_that_could_not_be_saved():
    draw = Random(1)
    with served() as site:
        places = sorted(site.inverter._image.writable)
        for _ in range(3000):
            words = draw.choices([0, 1, 1, 2, 4, 5000, 0x8000, 0xFFFF], k=draw.randint(1, 3))
            try:
                site.inverter.write(draw.choice(places), words)
            except RequestError:
                continue
            for limit in site.inverter.take_requests():
                assert msgspec.json.decode(msgspec.json.encode(limit), type=type(limit)) == limit
                assert not limit.is_share or 0 <= (limit.value or 0) <= 1
