"""Laws as users write them, with state of every kind."""

import itertools
import logging
import math
import random
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from controller.laws import (
    CoordinatorLaw,
    Law,
    Orders,
    Proposal,
    Section,
    Setpoint,
)

GAIN = 0.3
UNSEEN = object()
TUNING = {"gain": 1, "gains": 1, "weights": 1, "window": 3, "mixed": 1, "nested": 1}


class Phase(Enum):
    UP = 1
    DOWN = -1


class Sample(NamedTuple):
    at_s: float
    voltage_pu: float


@dataclass(slots=True)
class Filter:
    value: float = 0.0


@dataclass(frozen=True)
class Gear:
    ratio: float


LOW, HIGH = Gear(0.5), Gear(2.0)


class Word(Struct):
    level: float


class Settings(Section, frozen=True):
    scale_var: float = 300.0


class Hoarder(Law[Settings]):
    """Each piece of its state shows in the setpoint."""

    Settings = Settings
    Message = Word

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.log = logging.getLogger(__name__)
        self.random = random.Random(context.seed)
        self.draw = self.random.random
        self.generator = np.random.default_rng(context.seed)
        self.matrix = np.zeros((2, 3))
        self.window = deque(maxlen=7)
        self.remember = self.window.append
        self.mean = lambda: sum(each.voltage_pu for each in self.window) / len(self.window)
        self.by_bin = defaultdict(list)
        self.counts = Counter()
        self.seen = set()
        self.filter = self.same_filter = Filter()
        self.phase, self.gear, self.stage = Phase.UP, LOW, self.even
        self.lowest, self.last = math.inf, UNSEEN

    def even(self):
        self.stage = self.odd
        return 0.1

    def odd(self):
        self.stage = self.even
        return -0.1

    def step(self, view):
        place = round(view.voltage_pu * 50)
        self.remember(Sample(view.now_s, view.voltage_pu))
        self.by_bin[place, "bin"] = [*self.by_bin[place, "bin"][-2:], self.random.gauss(0, 1)]
        self.counts[place] += 1
        self.seen.add(place)
        self.matrix = 0.5 * self.matrix + self.generator.normal(size=(2, 3))
        self.filter.value += GAIN * (self.draw() - self.filter.value)
        if self.draw() < 0.2:
            self.phase = Phase(-self.phase.value)
            self.gear = HIGH if self.gear is LOW else LOW
            self.filter = self.same_filter = Filter(self.filter.value / 2)
        parts = [
            self.mean() + sum(self.by_bin[place, "bin"]) + self.counts[place] % 3,
            len(self.seen) / 10 + self.same_filter.value + self.stage() + math.isinf(self.lowest),
            self.phase.value * self.gear.ratio + (0 if self.last is UNSEEN else float(self.last)),
        ]
        self.last = self.matrix.mean() if self.draw() < 0.5 else UNSEEN
        return Proposal(Setpoint(q_var=self.settings.scale_var * sum(parts)), Word(parts[0]))


class Tuned(Law[Section]):
    """Its configuration stands beside its state, in every kind of attribute."""

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.gain, self.gains = TUNING["gain"], [TUNING["gains"], 2]
        self.weights = np.full(2, TUNING["weights"])
        self.window = deque(maxlen=TUNING["window"])
        self.mixed = {"gain": TUNING["mixed"], "steps": 0}
        self.nested = {"filter": Filter(TUNING["nested"])}

    def step(self, view):
        self.window.append(view.voltage_pu)
        self.mixed["steps"] += 1
        parts = [self.gain, *self.gains, *self.weights, *self.window, *self.mixed.values()]
        return Proposal(Setpoint(q_var=float(sum(parts) + self.nested["filter"].value)))


class Counting(Law[Section]):
    """Its state is inside an iterator, where no checkpoint can see it."""

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.counter = itertools.count()

    def step(self, view):
        return Proposal(Setpoint(q_var=float(next(self.counter))))


class Failing(Law[Section]):
    """It fails at each eleventh step of its life, and so is built again and again."""

    steps = 0

    def step(self, view):
        self.steps += 1
        return Proposal(Setpoint(q_var=1000 / (11 - self.steps)))


class Huge(Law[Section]):
    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.table = [0] * 101_000

    def step(self, view):
        self.table[0] += 1
        return Proposal(Setpoint(q_var=float(self.table[0])))


class Caller(CoordinatorLaw[Section]):
    Message = Word

    def step(self, view):
        return Orders(broadcast=Word(1.0), report={"heard": len(view.inbox)})


class Led(Law[Section]):
    Message = Word
    Coordinator = Caller

    def step(self, view):
        return Proposal(Setpoint(q_var=0.0), Word(view.voltage_pu))
