"""Virtual time: the real node and coordinator cores around the plant, with no sockets."""

from simulator.bench.run import Bench, simulate

__all__ = ["Bench", "simulate"]
