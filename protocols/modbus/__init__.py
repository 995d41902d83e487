"""Modbus: links, the register codec, SunSpec, device profiles and the driver."""
