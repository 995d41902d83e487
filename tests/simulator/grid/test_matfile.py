import struct
import zlib

import numpy as np
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.converter.matpower import to_mpc
from scipy.io import savemat

from protocols.errors import InputError
from simulator.grid.importers import matfile
from tests.simulator.grid.support import assert_matches_pandapower, load, refusal, solve

CASE = {
    "version": "2",
    "baseMVA": np.uint8(10),
    "bus": np.array([[1, 3, 0, 0, 0, 0, 1, 1, 0, 20], [2, 1, 2, 1, 0, 0, 1, 1, 0, 20]], np.int16),
    "bus_name": np.array(["source", "town"], dtype=object),
    "gen": [[1.0, 0, 0, 0, 0, 1, 10, 1], [2, 1, 0, 0, 0, 1, 10, 1]],
    "branch": [[1, 2, 0.01, 0.02, 0, 4, 0, 0, 0, 0, 1]],
}


def as_text():
    rows = (
        f"mpc.{name} = [{'; '.join(' '.join(map(str, row)) for row in CASE[name])}];"
        for name in ("bus", "gen", "branch")
    )
    return "\n".join(["mpc.baseMVA = 10;", *rows])


def test_a_case_that_pandapower_exported(tmp_path):
    net = pn.case33bw()
    to_mpc(net, str(tmp_path / "case.mat"), init="flat")
    grid = load(tmp_path / "case.mat")
    assert_matches_pandapower(grid, solve(grid), net, first_bus=1)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("variables", [{"mpc": CASE}, {"other": 1.5, "feeder": CASE}, CASE])
def test_a_struct_or_loose_variables_give_what_the_text_gives(variables, packed, tmp_path):
    savemat(tmp_path / "case.mat", variables, do_compression=packed)
    (tmp_path / "case.m").write_text(as_text())
    assert load(tmp_path / "case.mat") == load(tmp_path / "case.m")


def test_a_generators_fuel_is_read_from_both_kinds_of_file(tmp_path):
    fuels = np.array(["coal", "wind"], dtype=object)
    savemat(tmp_path / "case.mat", {"mpc": CASE | {"genfuel": fuels}})
    (tmp_path / "case.m").write_text(
        f"{as_text()}\nmpc.genfuel = {{\n'coal'; % 'old'\n'wind';\n}};"
    )
    for name in ("case.mat", "case.m"):
        assert [unit.energy for unit in load(tmp_path / name).generators] == ["wind"]


def test_refusals_name_their_cause(tmp_path):
    path = tmp_path / "case.mat"
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert "version 7.3 is not supported" in refusal(path)
    packed = zlib.compress(bytes(matfile.MAX_BYTES), 1)
    path.write_bytes(b"".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed)
    assert "larger than the limit of 64 MiB" in refusal(path)
    savemat(path, {"mpc": CASE | {"branch": [[1, 7, 0.01, 0.02, 0, 4, 0, 0, 0, 0, 1]]}})
    assert "branch, row 1: T_BUS is 7" in refusal(path)
    path.write_bytes(path.read_bytes()[:-20])
    assert "cut short" in refusal(path)


@settings(max_examples=400)
@given(place=st.integers(128, 1000), value=st.integers(0, 255))
def test_any_damaged_byte_gives_a_grid_or_a_message(place, value, tmp_path):
    savemat(path := tmp_path / "case.mat", {"mpc": CASE})
    raw = bytearray(path.read_bytes())
    raw[place % len(raw)] = value
    path.write_bytes(raw)
    try:
        assert len(load(path).buses) == 2
    except InputError as error:
        assert "case.mat" in str(error)
