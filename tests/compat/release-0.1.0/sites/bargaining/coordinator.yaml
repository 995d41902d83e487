# Written by `voltmesh provision`; make changes in the scenario. Checksum 92e6a5398688
format: 1
site: street
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: coordinator@street, password_file: secrets/coordinator.password}
law:
  kind: bargaining
  slot_s: 20
  contracts:
    pv3: {r_ohm: 0.198, x_ohm: 0.135, nominal_voltage_v: 400.0, rating_kva: 5.0}
    pv4: {r_ohm: 0.264, x_ohm: 0.18, nominal_voltage_v: 400.0, rating_kva: 5.0}
    shop: {r_ohm: 0.066, x_ohm: 0.045, nominal_voltage_v: 400.0, rating_kva: 0.0}
