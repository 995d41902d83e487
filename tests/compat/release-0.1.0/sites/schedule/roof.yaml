# Written by `voltmesh provision`; make changes in the scenario. Checksum 5e809aa96dd6
format: 1
site: hamlet
node: roof
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: roof@hamlet, password_file: secrets/roof.password}
device: {url: 'tcp://127.0.0.1:5021', unit: 1, nominal_voltage_v: 230.9, revert_s: 30.0}
law: {kind: schedule}
