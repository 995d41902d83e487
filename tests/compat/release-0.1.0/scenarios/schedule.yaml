grid:
  nominal_voltage_v: 400
  source:
    bus: '0'
  lines:
  - from: '0'
    to: '1'
    r_ohm: 0.08
    x_ohm: 0.04
  - from: '1'
    to: '2'
    r_ohm: 0.08
    x_ohm: 0.04
  loads:
  - bus: '1'
    p_kw: 10
  - bus: '2'
    p_kw: 40
inverters:
- name: gen
  bus: '2'
  energy: fuel
  rating_kva: 40
  available_kw: 30
- name: roof
  bus: '2'
  rating_kva: 40
  available_kw: 20
law:
  kind: schedule
  microgrids:
    farm:
      buses:
      - '2'
  errors:
  - probability: 0.25
    error_pct: -25
  - probability: 0.5
    error_pct: 0
  - probability: 0.25
    error_pct: 25
duration_s: 60
site: hamlet
