# Written by `voltmesh provision`; make changes in the scenario. Checksum fa34fced9922
format: 1
site: street
node: shop
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: shop@street, password_file: secrets/shop.password}
device: {url: 'tcp://127.0.0.1:5022', unit: 1, nominal_voltage_v: 230.9, revert_s: 30.0}
law: {kind: bargaining, r_ohm: 0.066, x_ohm: 0.045}
