"""The coordinator's circuit against the plant's power flow, and the form in which it is stored."""

import base64
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from controller.laws.feedback_opf import chaining
from controller.laws.feedback_opf.circuit import Circuit
from controller.laws.feedback_opf.programme import energy_cost, solve
from controller.laws.network import pack, unpack
from protocols.errors import FieldError
from simulator.scenario.feeder import derive_settings, describe_feeder
from testkit.feedback_opf import meshed, village
from testkit.scenarios import scenario_of
from testkit.whole_feeder import regulated
from tests.controller.laws.feedback_opf.test_parts import random_programme


def loaded(keys):
    """The circuit with every inverter at its forecast, and the plant with the same."""
    scenario = scenario_of(keys)
    network, plant = describe_feeder(scenario).network(), scenario.build_plant()
    plant.advance(0.0)
    circuit = Circuit(network, 1e6)
    causes = np.zeros(circuit.causes)
    for name, unit in plant.converters.items():
        causes[list(network.nodes[name])] += unit.p_w / len(network.nodes[name])
    assert circuit.solve(causes)
    return circuit, causes, plant


def wound(windings):
    keys = village(0, single_phase=True)
    keys["grid"]["transformers"][0]["vector_group"] = windings
    return keys


@pytest.mark.parametrize(
    "keys", [meshed(), village(0), *map(wound, ("Dyn5", "YNyn0", "Yzn11"))], ids=range(5)
)
def test_the_power_flow_is_the_plants(keys):
    circuit, _, plant = loaded(keys)
    state = plant.state
    theirs = state.bus_voltage_pu if state.phase_voltages_pu is None else state.phase_voltages_pu
    assert circuit.leg_pu == pytest.approx(theirs.ravel(), abs=2e-5)
    assert circuit.supplied_va().real == pytest.approx(state.source_p_w, rel=1e-4)


def test_the_slopes_by_each_kind_of_cause_are_those_of_the_power_flow():
    circuit, causes, _ = loaded(regulated(1, start_s=12 * 3600))
    legs, before_pu = np.arange(len(circuit.leg_pu)), circuit.leg_pu
    rows, slopes = circuit.magnitude_rows(legs), circuit.slopes
    backward = slopes.backward(rows.toarray())
    steps = {5: 1e4, len(legs) + 5: 1e4, circuit.first_supply: 1e-3, circuit.first_tap: 1e-3}
    for cause, size in steps.items():
        step = size * (np.arange(circuit.causes) == cause)
        circuit.solve(causes + step)
        forward = (rows @ slopes.forward(step)).real
        assert np.abs(forward).max() > 1e-5
        assert forward == pytest.approx(circuit.leg_pu - before_pu, rel=0.02, abs=2e-6)
        assert forward == pytest.approx(step @ backward, abs=1e-9)


def test_chained_rows_lead_to_the_answer_of_the_dense_ones(monkeypatch):
    def at_rest(programme):
        for _ in range(4):
            programme = replace(programme, last=solve(programme))
        return programme

    programme = random_programme(0, count=64)
    chain = chaining.chained(programme.slopes)
    assert 0 < np.count_nonzero(chain.differences) < programme.slopes.size / 2
    sparse = at_rest(programme)
    monkeypatch.setattr(chaining, "_WORTHWHILE", np.inf)
    dense = at_rest(programme)
    assert sparse.violations(sparse.last).max() < 1e-4
    assert energy_cost(sparse.last) == pytest.approx(energy_cost(dense.last), abs=1e-3)


SETTINGS = derive_settings(scenario_of(village(0, single_phase=True))).coordinator


def test_a_network_survives_its_file_even_if_an_editor_wraps_the_line():
    network = unpack(SETTINGS.network)
    assert unpack(pack(network)) == network
    assert unpack(SETTINGS.network[:50] + " " + SETTINGS.network[50:]) == network


@pytest.mark.parametrize(
    ("packed", "message"),
    [
        (SETTINGS.network[:-40], "cut short"),
        ("2" + SETTINGS.network[1:], "not in format 1"),
        ("1:é", "provision again"),
        (pack(structs.replace(unpack(SETTINGS.network), nodes={})), "no place for 'pv-a1'"),
    ],
    ids=["short", "later", "text", "node"],
)
def test_a_damaged_network_is_refused_with_the_cure(packed, message):
    with pytest.raises(FieldError, match=message):
        type(SETTINGS)(nodes=SETTINGS.nodes, network=packed)


@settings(max_examples=40)
@given(st.integers(0), st.integers(0, 255))
def test_any_changed_byte_gives_a_network_or_a_value_error(place, byte):
    raw = bytearray(zlib.decompress(base64.b64decode(SETTINGS.network[2:])))
    raw[place % len(raw)] = byte
    try:
        network = unpack("1:" + base64.b64encode(zlib.compress(raw)).decode())
    except ValueError:
        return
    assert max(leg.point for leg in network.legs) < network.points
