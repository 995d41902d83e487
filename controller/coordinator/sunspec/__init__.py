"""The fleet as one SunSpec inverter: its registers, without the port that serves them."""

from controller.coordinator.sunspec.inverter import UNIT, FleetInverter

__all__ = ["UNIT", "FleetInverter"]
