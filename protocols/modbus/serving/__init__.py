"""The server side of Modbus, shared by the simulated devices and the coordinator."""
