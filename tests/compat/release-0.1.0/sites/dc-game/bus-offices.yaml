# Written by `voltmesh provision`; make changes in the scenario. Checksum 8ab0a4b135ec
format: 1
site: depot
node: bus-offices
period_s: 0.5
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: bus-offices@depot, password_file: secrets/bus-offices.password}
device: {url: 'tcp://127.0.0.1:5023', unit: 1, nominal_voltage_v: 380.0, profile: dc-meter,
  revert_s: 30.0}
law:
  kind: dc-game
  role: meter
  neighbours:
  - {node: rectifier, r_ohm: 0.12}
  - {node: fuel-cell, r_ohm: 0.16}
  base_kw: 20.0
  base_voltage_v: 380.0
