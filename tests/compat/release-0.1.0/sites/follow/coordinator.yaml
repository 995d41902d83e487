# Written by `voltmesh provision`; make changes in the scenario. Checksum 2feeacc4a607
format: 1
site: street
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: coordinator@street, password_file: secrets/coordinator.password}
law: {kind: 'follow:Follow'}
