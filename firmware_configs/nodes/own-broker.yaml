# A node on a broker that you already run. It shows in Home Assistant, and obeys `voltmesh send`.
# A law with neighbours or a coordinator needs derived settings, so `voltmesh provision` writes those files.
site: elm-street
node: pv4
device:
  url: tcp://inverter.local:502
  nominal_voltage_v: 230
  revert_s: 30
mqtt:
  url: mqtts://broker.local:8883    # for a private authority, add ca_file
  username: pv4
  password_env: MQTT_PASSWORD       # or password_file
law: {kind: volt-var}
commands: true
home_assistant: true
