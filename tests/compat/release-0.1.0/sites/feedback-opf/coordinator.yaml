# Written by `voltmesh provision`; make changes in the scenario. Checksum 507ecf39f50a
format: 1
site: street
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: coordinator@street, password_file: secrets/coordinator.password}
law:
  kind: feedback-opf
  nodes:
  - name: pv1
    rating_kva: 10.0
    peak_kw: 9.0
    r_pu_per_mw:
    - [2.475, 2.475]
    x_pu_per_mvar:
    - [1.688, 1.687]
  - name: pv2
    rating_kva: 10.0
    peak_kw: 9.0
    r_pu_per_mw:
    - [2.475, 4.95]
    x_pu_per_mvar:
    - [1.688, 3.375]
