# Written by `voltmesh provision`; make changes in the scenario. Checksum b6f67469e71e
format: 1
site: street
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: coordinator@street, password_file: secrets/coordinator.password}
law:
  kind: population
  sites:
  - {name: far3, capacity_kw: 20.0, rise_pu_per_kw: 0.005625, shared_pu_per_kw: 0.0}
  - {name: near1, capacity_kw: 20.0, rise_pu_per_kw: 0.000125, shared_pu_per_kw: 0.0}
  - {name: substation, capacity_kw: 0.0, rise_pu_per_kw: 0.0, shared_pu_per_kw: 0.0,
    measures_source: true}
