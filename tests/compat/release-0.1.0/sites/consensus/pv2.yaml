# Written by `voltmesh provision`; make changes in the scenario. Checksum 4b677591ce88
format: 1
site: street
node: pv2
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: pv2@street, password_file: secrets/pv2.password}
device: {url: 'tcp://127.0.0.1:5021', unit: 1, nominal_voltage_v: 230.9, revert_s: 30.0}
law:
  kind: consensus
  effort_weight: 0.1
  neighbours: [pv1]
  base_kva: 10.0
  buses: 1.0
  reactance_pu_per_var: 5.062499999999999e-06
  resistance_pu_per_var: 7.424999999999999e-06
  reactive_load_pu: 0.0022275
