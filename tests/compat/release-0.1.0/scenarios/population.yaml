site: street
grid:
  nominal_voltage_v: 400
  source:
    bus: '0'
    voltage_pu: 1.0
  lines:
  - from: '0'
    to: far1
    r_ohm: 0.2
    x_ohm: 0.02
  - from: far1
    to: far2
    r_ohm: 0.3
    x_ohm: 0.02
  - from: far2
    to: far3
    r_ohm: 0.4
    x_ohm: 0.02
  - from: '0'
    to: near1
    r_ohm: 0.02
    x_ohm: 0.02
  - from: near1
    to: near2
    r_ohm: 0.03
    x_ohm: 0.02
  - from: near2
    to: near3
    r_ohm: 0.04
    x_ohm: 0.02
  loads:
  - bus: '0'
    p_kw: 22
law: population
inverters:
- name: far3
  bus: far3
  rating_kva: 20
  energy: fuel
- name: near1
  bus: near1
  rating_kva: 20
  energy: fuel
meters:
- name: substation
  bus: '0'
  source: true
duration_s: 60
