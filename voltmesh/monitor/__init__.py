"""The live page: the fleet as its MQTT topics show it."""
