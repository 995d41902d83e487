# Written by `voltmesh provision`; make changes in the scenario. Checksum 76f86c7051de
format: 1
site: street
node: pv2
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: pv2@street, password_file: secrets/pv2.password}
device: {url: 'tcp://127.0.0.1:5021', unit: 1, nominal_voltage_v: 230.9, revert_s: 30.0}
law:
  kind: share_the_worst:ShareTheWorst
  neighbours: [pv1]
