# Written by `voltmesh provision`; make changes in the scenario. Checksum e93fb9734649
format: 1
site: depot
node: fuel-cell
period_s: 0.5
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: fuel-cell@depot, password_file: secrets/fuel-cell.password}
device: {url: 'tcp://127.0.0.1:5021', unit: 1, nominal_voltage_v: 380.0, profile: dc-converter,
  revert_s: 30.0}
meter: {url: 'tcp://127.0.0.1:5021', unit: 2, profile: dc-meter}
law:
  kind: dc-game
  voltage_weight: 2000.0
  running_cost: 0.3
  role: converter
  neighbours:
  - {node: bus-offices, r_ohm: 0.16}
  - {node: bus-chargers, r_ohm: 0.14}
  base_kw: 20.0
  base_voltage_v: 380.0
  has_load: true
