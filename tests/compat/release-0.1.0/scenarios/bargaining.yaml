site: street
grid:
  nominal_voltage_v: 400
  source:
    bus: '0'
    voltage_pu: 1.0
  lines:
  - from: '0'
    to: '1'
    r_ohm_per_km: 0.44
    x_ohm_per_km: 0.3
    length_km: 0.15
  - from: '1'
    to: '2'
    r_ohm_per_km: 0.44
    x_ohm_per_km: 0.3
    length_km: 0.15
  - from: '2'
    to: '3'
    r_ohm_per_km: 0.44
    x_ohm_per_km: 0.3
    length_km: 0.15
  - from: '3'
    to: '4'
    r_ohm_per_km: 0.44
    x_ohm_per_km: 0.3
    length_km: 0.15
  loads:
  - bus: '1'
    p_kw: 1.0
    q_kvar: 0.3
  - bus: '2'
    p_kw: 1.0
    q_kvar: 0.3
  - bus: '3'
    p_kw: 1.0
    q_kvar: 0.3
  - bus: '4'
    p_kw: 1.0
    q_kvar: 0.3
law:
  kind: bargaining
  slot_s: 20
inverters:
- name: pv3
  bus: '3'
  rating_kva: 5
  available_kw: 5.0
  load_kw: 6.0
  load_kvar: 2.0
  meter: true
- name: pv4
  bus: '4'
  rating_kva: 5
  available_kw: 4.95
  load_kw: 7.0
  load_kvar: 3.0
  meter: true
meters:
- name: shop
  bus: '1'
duration_s: 60
