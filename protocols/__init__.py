"""The wire: files, Modbus and MQTT. Nothing here knows a control law."""
