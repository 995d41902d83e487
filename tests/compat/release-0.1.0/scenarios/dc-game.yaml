format: 1
dc_grid:
  nominal_voltage_v: 380
  lines:
  - from: intake
    to: offices
    r_ohm: 0.12
  - from: offices
    to: workshop
    r_ohm: 0.16
  - from: workshop
    to: chargers
    r_ohm: 0.14
  - from: chargers
    to: intake
    r_ohm: 0.2
  - from: store
    to: chargers
    r_ohm_per_km: 2.4
    length_km: 0.1
    name: battery-cable
  loads:
  - bus: offices
    p_kw: 14
  - bus: workshop
    p_kw: 9
  - bus: chargers
    p_kw: 11
period_s: 0.5
lag_s: 0.1
duration_s: 60
law:
  kind: dc-game
  base_kw: 20
  voltage_weight: 2000
  max_current_a: &id001
    battery-cable: 25
  converters: &id002
    fuel-cell:
      running_cost: 0.3
    battery:
      voltage_ref_pu: 1.02
laws:
  negotiation:
    kind: dc-game
    base_kw: 20
    voltage_weight: 2000
    max_current_a: *id001
    converters: *id002
    mode: negotiation
converters:
- name: rectifier
  bus: intake
  rating_kw: 40
- name: fuel-cell
  bus: workshop
  rating_kw: 20
  meter: true
- name: battery
  bus: store
  rating_kw: 20
  absorb_kw: 20
events:
- at_s: 60
  kind: load
  scale: 3
  buses:
  - chargers
site: depot
