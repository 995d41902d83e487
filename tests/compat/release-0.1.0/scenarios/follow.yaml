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
    length_km: 0.9
  - from: '1'
    to: '2'
    r_ohm_per_km: 0.44
    x_ohm_per_km: 0.3
    length_km: 0.9
  loads:
  - bus: '1'
    p_kw: 1.0
    q_kvar: 0.3
  - bus: '2'
    p_kw: 1.0
    q_kvar: 0.3
law: follow:Follow
inverters:
- name: pv1
  bus: '1'
  rating_kva: 10
  available_kw: 9
- name: pv2
  bus: '2'
  rating_kva: 10
  available_kw: 9
source_voltage_pu: 1.03
duration_s: 60
events:
- at_s: 10
  kind: sun
  scale: 0.7
- at_s: 18
  kind: sun
  scale: 1.0
