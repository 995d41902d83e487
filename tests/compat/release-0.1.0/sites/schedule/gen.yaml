# Written by `voltmesh provision`; make changes in the scenario. Checksum 052e2b37d3e4
format: 1
site: hamlet
node: gen
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: gen@hamlet, password_file: secrets/gen.password}
device: {url: 'tcp://127.0.0.1:5020', unit: 1, nominal_voltage_v: 230.9, revert_s: 30.0}
law: {kind: schedule}
