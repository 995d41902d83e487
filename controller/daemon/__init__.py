"""The asyncio programs around the cores: Modbus, MQTT, HTTP, timing and signals."""

from controller.daemon.node import Daemon, log

__all__ = ["Daemon", "log"]
