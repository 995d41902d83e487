"""Wire and file formats: Modbus, MQTT, YAML and CSV. Nothing here knows a control law."""

from protocols.moved import keep_old_paths

keep_old_paths()
