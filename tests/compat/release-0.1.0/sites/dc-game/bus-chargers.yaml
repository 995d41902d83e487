# Written by `voltmesh provision`; make changes in the scenario. Checksum 692514755a4d
format: 1
site: depot
node: bus-chargers
period_s: 0.5
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: bus-chargers@depot, password_file: secrets/bus-chargers.password}
device: {url: 'tcp://127.0.0.1:5024', unit: 1, nominal_voltage_v: 380.0, profile: dc-meter,
  revert_s: 30.0}
law:
  kind: dc-game
  role: meter
  neighbours:
  - {node: fuel-cell, r_ohm: 0.14}
  - {node: rectifier, r_ohm: 0.2}
  - {node: battery, r_ohm: 0.24, max_current_a: 25.0}
  base_kw: 20.0
  base_voltage_v: 380.0
