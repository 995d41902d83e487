# Written by `voltmesh provision`; make changes in the scenario. Checksum 9ef1b3d6f900
format: 1
site: depot
node: rectifier
period_s: 0.5
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: rectifier@depot, password_file: secrets/rectifier.password}
device: {url: 'tcp://127.0.0.1:5020', unit: 1, nominal_voltage_v: 380.0, profile: dc-converter,
  revert_s: 30.0}
law:
  kind: dc-game
  voltage_weight: 2000.0
  role: converter
  neighbours:
  - {node: bus-offices, r_ohm: 0.12}
  - {node: bus-chargers, r_ohm: 0.2}
  base_kw: 20.0
  base_voltage_v: 380.0
