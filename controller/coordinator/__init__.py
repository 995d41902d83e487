"""The coordinator's core. Nothing in this folder opens a socket or reads a clock."""

from controller.coordinator.core import CoordinatorCore, Dispatch
from controller.coordinator.store import StoreWriter

Keeper = StoreWriter  # its name in release 0.1.0

__all__ = ["CoordinatorCore", "Dispatch", "Keeper", "StoreWriter"]
