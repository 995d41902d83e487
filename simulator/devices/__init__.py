"""Simulated devices: the registers of any profile, in front of a machine, over Modbus."""
