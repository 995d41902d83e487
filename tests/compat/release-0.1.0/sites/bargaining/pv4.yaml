# Written by `voltmesh provision`; make changes in the scenario. Checksum e2559c0213a5
format: 1
site: street
node: pv4
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: pv4@street, password_file: secrets/pv4.password}
device: {url: 'tcp://127.0.0.1:5021', unit: 1, nominal_voltage_v: 230.9, revert_s: 30.0}
meter: {url: 'tcp://127.0.0.1:5021', unit: 2}
law: {kind: bargaining, r_ohm: 0.264, x_ohm: 0.18}
