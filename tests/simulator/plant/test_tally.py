import numpy as np
import pytest

from simulator.plant.tally import Settling
from testkit.scenarios import bench_of, street


@pytest.mark.parametrize(("steps", "within"), [(900, 0), (60_000, 0.002)])
def test_settling_agrees_with_a_search_of_the_whole_past(steps, within):
    times_s = np.arange(steps + 1.0)
    values = np.exp(-4.5 * times_s / steps) * np.cos(90 * times_s / steps)
    values[int(0.9 * steps)] = 1  # one step alone must not be lost in a block
    settling = Settling(0.0)
    for time_s, value in zip(times_s.tolist(), values.tolist(), strict=True):
        settling.add(time_s, [value])
    expected_s = times_s[np.abs(values - values[-1]) > 0.02][-1] + 1
    assert settling.after_s([0.02], steps) == pytest.approx(expected_s, rel=within)


@pytest.mark.parametrize(("owners", "spread_pct"), [("abc", 50), ("abb", 25), ("aaa", 0)])
def test_spread_is_between_owners(owners, spread_pct):
    keys = street(3, law="none", lag_s=0, duration_s=1000, period_s=0.5)
    for inverter, owner in zip(keys["inverters"], owners, strict=True):
        inverter["owner"] = owner
    bench = bench_of(keys)
    bench.plant.device("pv3").command("p_limit", 3500, None)
    summary = bench.run(400).summary()
    assert summary["curtailment_spread_pct"] == pytest.approx(spread_pct, rel=0.005)


def test_without_energy_there_is_no_spread():
    assert bench_of(street(available_kw=0)).run(3).summary()["curtailment_spread_pct"] is None


def test_trips_are_counted_and_their_energy_is_curtailed():
    summary = bench_of(street(2, law="none", trips=True, source_voltage_pu=1.11)).run(49).summary()
    assert summary["trips"] == 2
    assert summary["curtailed_wh"] == pytest.approx(2 * 7000 * 36 / 3600)
