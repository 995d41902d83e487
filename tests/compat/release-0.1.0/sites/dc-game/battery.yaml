# Written by `voltmesh provision`; make changes in the scenario. Checksum b291365a3767
format: 1
site: depot
node: battery
period_s: 0.5
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: battery@depot, password_file: secrets/battery.password}
device: {url: 'tcp://127.0.0.1:5022', unit: 1, nominal_voltage_v: 380.0, profile: dc-converter,
  revert_s: 30.0}
law:
  kind: dc-game
  voltage_weight: 2000.0
  voltage_ref_pu: 1.02
  role: converter
  neighbours:
  - {node: bus-chargers, r_ohm: 0.24, max_current_a: 25.0}
  base_kw: 20.0
  base_voltage_v: 380.0
