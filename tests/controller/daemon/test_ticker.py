import asyncio

import pytest

from controller.daemon.ticker import Ticker


@pytest.fixture
async def clock(monkeypatch):
    """A loop whose time moves only when the test or a sleep moves it. Sleeps overshoot by 3 ms."""
    now = [100.0]

    async def sleep(seconds):
        now[0] += max(seconds, 0) + 0.003

    with monkeypatch.context() as patch:
        patch.setattr(asyncio.get_running_loop(), "time", lambda: now[0])
        patch.setattr("controller.daemon.ticker.asyncio.sleep", sleep)
        yield now


async def starts(ticker, clock, work_s):
    began = []
    for seconds in work_s:
        await ticker.next()
        began.append(clock[0] - 100)
        clock[0] += seconds
    return began


async def test_it_does_not_drift(clock):
    began = await starts(Ticker(1.0), clock, [0.3] * 1001)
    assert began[-1] == pytest.approx(1000.003)


async def test_an_overrun_skips_slots_instead_of_catching_up(clock):
    ticker = Ticker(1.0)
    assert await starts(ticker, clock, [0.1, 3.5, 0.1, 0.1]) == pytest.approx(
        [0, 1, 5, 6], abs=0.01
    )
    assert (ticker.overruns, ticker.alarms()) == (1, ())


async def test_a_device_slower_than_the_period_raises_an_alarm_until_it_recovers(clock):
    ticker = Ticker(1.0)
    await starts(ticker, clock, [1.5] * 5)
    assert dict(ticker.alarms())["slow-cycle"].startswith(
        "the cycle is stretched: it takes up to 1.5"
    )
    await starts(ticker, clock, [0.1] * 12)
    assert ticker.alarms() == ()
