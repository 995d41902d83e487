"""The node's core. Nothing in this folder does I/O or reads a clock."""

from controller.node.core import MISSED_READINGS, NodeCore

__all__ = ["MISSED_READINGS", "NodeCore"]
