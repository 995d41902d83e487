# The 6-bus network of Khan et al. (see docs/laws/consensus.md), with its load events.
# Assumed, since the paper does not give them: a base of 1 MVA at 11 kV (121 ohms), and the loads.
format: 1
grid:
  nominal_voltage_kv: 11
  source: {bus: 1, voltage_pu: 1.04}
  buses: [1, 2, 3, 4, 5, 6]
  lines:
    - {from: 1, to: 4, r_ohm: 6.05, x_ohm: 11.495}
    - {from: 1, to: 5, r_ohm: 9.68, x_ohm: 15.125}
    - {from: 2, to: 5, r_ohm: 12.1, x_ohm: 17.545}
    - {from: 2, to: 6, r_ohm: 8.47, x_ohm: 13.915}
    - {from: 3, to: 5, r_ohm: 14.52, x_ohm: 19.965}
  loads:
    - {bus: 3, p_kw: 100, q_kvar: 50}
    - {bus: 4, p_kw: 450, q_kvar: 350}
    - {bus: 5, p_kw: 300, q_kvar: 250}
    - {bus: 6, p_kw: 150, q_kvar: 150}
duration_s: 125
law: {kind: consensus, loss_weight: 3.5, voltage_weight: 150, effort_weight: 0.28, base_kva: 1000}
inverters:
  - {name: dg4, bus: 4, rating_kva: 560, q_absorb_max_kvar: 300}
  - {name: dg5, bus: 5, rating_kva: 750, q_absorb_max_kvar: 450}
  - {name: dg6, bus: 6, rating_kva: 600, q_absorb_max_kvar: 350}
events:  # the paper's steps multiply: 1.2 x 0.8 and 1.05 x 0.95
  - {at_s: 25, kind: load, q_scale: 1.2, buses: [4, 5, 6]}
  - {at_s: 50, kind: load, p_scale: 1.05, buses: [3, 4, 5, 6]}
  - {at_s: 75, kind: load, q_scale: 0.96, buses: [4, 5, 6]}
  - {at_s: 100, kind: load, p_scale: 0.9975, buses: [3, 4, 5, 6]}
