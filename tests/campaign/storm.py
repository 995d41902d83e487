"""The faults of one seed. All of them have ended when the storm does."""

from simulator.plant import events
from simulator.plant.behaviour import Behaviour

CALM_CYCLES, STORM_CYCLES = 15, 60
GARBAGE_PU = 2.0  # no node believes it


def brew_storm(draw, bench):
    brewer = _Brewer(draw, bench)
    storm = [*brewer.timers(), *brewer.bad_network()]
    for _ in range(draw.randint(2, 8)):
        storm += draw.choices(brewer.outages, weights=[3, 3, 2, 1])[0]()
    for _ in range(draw.randint(2, 6)):
        storm += draw.choices(brewer.device_troubles, weights=[3, 2, 1, 4, 2])[0]()
    if not bench.scenario.is_dc and draw.random() < 0.7:
        storm += brewer.voltage_excursion()
    if not bench.scenario.is_dc and draw.random() < 0.3:
        storm += brewer.long_stop()
    return storm


class _Brewer:
    def __init__(self, draw, bench):
        self._draw, self._bench = draw, bench
        self._period_s = period_s = bench.scenario.period_s
        self._start_s, self._end_s = CALM_CYCLES * period_s, (CALM_CYCLES + STORM_CYCLES) * period_s
        self._devices = list(bench.nodes)
        self._coordinators = [shell.name for shell in bench.coordinators]
        # Faults that meet at one device find more than faults that are spread over a fleet.
        self._unlucky = draw.choice(list(bench.plant.converters))
        self._limited = set()
        self.outages = [self._node_down, self._device_down, self._partition, self._broker_down]
        self.device_troubles = [
            *(self._refused_writes, self._standing_limit, self._bad_readings),
            *(self._command, self._restart),
        ]

    def timers(self):
        for name in self._bench.plant.converters:
            if timer := self._draw.choice([None, None, "none", "restarts"]):
                yield events.BehaviourChange(
                    at_s=0, nodes=(name,), behaviour=Behaviour(timer=timer)
                )

    def bad_network(self):
        draw = self._draw
        bad = events.Weather(
            loss=draw.uniform(0, 0.5),
            delay_s=draw.uniform(0, 3) * self._period_s,
            jitter_s=draw.uniform(0, 3) * self._period_s,
            duplicate=draw.uniform(0, 0.3),
        )
        return [
            events.NetworkChange(at_s=self._start_s, network=bad),
            events.NetworkChange(at_s=self._end_s, network=self._bench.network.weather),
        ]

    def voltage_excursion(self):
        """The source moves so far that controlled nodes pass a hard limit."""
        draw, when, plant = self._draw, self._when(), self._bench.plant
        usual_pu = plant.source_voltage_pu or plant.setup.grid.sources[0].voltage_pu
        voltage_pu = draw.uniform(1.08, 1.13) if draw.random() < 0.8 else draw.uniform(0.87, 0.91)
        return [
            events.SourceStep(at_s=when["at_s"], voltage_pu=voltage_pu),
            events.SourceStep(at_s=when["at_s"] + when["for_s"], voltage_pu=usual_pu),
        ]

    def long_stop(self):
        """An operator stops one inverter for most of the storm, while more goes wrong with it."""
        name = self._unlucky

        def from_cycle(cycle):
            at_s = self._start_s + cycle * self._period_s
            return {"at_s": at_s, "for_s": self._end_s - at_s}

        stop = from_cycle(3)
        storm = [
            events.OperatorCommand(
                at_s=stop["at_s"], hold_s=stop["for_s"], node=name, action="set", p_w=0, q_var=0
            )
        ]
        if self._draw.random() < 0.5:
            return storm + self._behaves(name, from_cycle(2), refuses=("q",))
        return storm + self._standing_limit(name, from_cycle(0)) + self._down(name, from_cycle(20))

    def _when(self, most_cycles=STORM_CYCLES):
        at_s = self._draw.uniform(self._start_s, self._end_s - self._period_s)
        most_s = min(self._end_s - at_s, most_cycles * self._period_s)
        return {"at_s": at_s, "for_s": self._draw.uniform(self._period_s, most_s)}

    def _converter(self):
        anyone = self._draw.choice(list(self._bench.plant.converters))
        return self._unlucky if self._draw.random() < 0.6 else anyone

    def _down(self, node, when):
        how = self._draw.choices([{}, {"frozen": True}, {"stopped": True}], weights=[5, 3, 2])[0]
        return [events.NodeDown(node=node, **how, **when)]

    def _node_down(self):
        # In a large fleet the coordinator would otherwise hardly ever be the victim.
        victims = self._devices + self._coordinators * (1 + len(self._devices) // 3)
        return self._down(self._draw.choice(victims), self._when())

    def _restart(self):
        return self._down(self._converter(), self._when(most_cycles=5))

    def _device_down(self):
        node = self._draw.choice([self._converter(), self._draw.choice(self._devices)])
        fault = self._draw.choice(["silent", "frozen", "ignoring"])
        return [events.DeviceDown(node=node, fault=fault, **self._when())]

    def _partition(self):
        draw, parties = self._draw, self._devices + self._coordinators
        cut_off = tuple(draw.sample(parties, draw.randint(1, max(len(parties) // 2, 1))))
        return [events.Partition(nodes=cut_off, one_way=draw.random() < 0.5, **self._when())]

    def _broker_down(self):
        return [events.BrokerDown(**self._when())]

    def _behaves(self, name, when=None, **keys):
        when = when or self._when()
        return [events.BehaviourChange(nodes=(name,), behaviour=Behaviour(**keys), **when)]

    def _refused_writes(self):
        name = self._converter()
        controls = self._bench.plant.device(name).info.controls
        return self._behaves(name, refuses=(self._draw.choice(controls),))

    def _standing_limit(self, name=None, when=None):
        if (name := name or self._converter()) in self._limited:
            return []
        self._limited.add(name)
        return self._behaves(name, when, standing_limit_pct=self._draw.randrange(0, 90, 5))

    def _bad_readings(self):
        return self._behaves(self._converter(), stuck_voltage_pu=GARBAGE_PU)

    def _command(self):
        draw, name, when = self._draw, self._converter(), self._when()
        device = self._bench.plant.device(name)
        order = {"at_s": when["at_s"], "node": name, "hold_s": when["for_s"]}
        if draw.random() < 0.25:
            return [events.OperatorCommand(action="pause", **order)]
        if "voltage" in device.info.controls:
            voltage_v = device.nominal_voltage_v * draw.uniform(0.99, 1.01)
            return [events.OperatorCommand(action="set", voltage_v=voltage_v, **order)]
        p_w = draw.choice([0, draw.uniform(-1, 1)]) * device.rating_va
        q_var = draw.uniform(-0.5, 0.5) * device.rating_va
        values = draw.choice(
            [{"p_w": p_w}, {"p_w": p_w}, {"q_var": q_var}, {"p_w": p_w, "q_var": q_var}]
        )
        return [events.OperatorCommand(action="set", **values, **order)]
