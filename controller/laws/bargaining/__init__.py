"""Reactive power, paid for by a Nash bargain. See docs/laws/bargaining.md."""

from controller.laws.bargaining.node import Bargaining

LAW = Bargaining
