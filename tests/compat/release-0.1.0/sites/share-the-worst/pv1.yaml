# Written by `voltmesh provision`; make changes in the scenario. Checksum fb110cf24f98
format: 1
site: street
node: pv1
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: pv1@street, password_file: secrets/pv1.password}
device: {url: 'tcp://127.0.0.1:5020', unit: 1, nominal_voltage_v: 230.9, revert_s: 30.0}
law:
  kind: share_the_worst:ShareTheWorst
  neighbours: [pv2]
