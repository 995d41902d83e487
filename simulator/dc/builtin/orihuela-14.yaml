# The IEEE 14-bus system as a DC grid: Tables 1 and 2 of Orihuela et al. (docs/laws/dc-game.md).
# The loads fit a per-unit base of 280 MW. The paper gives no voltage; 280 kV is assumed, so that
# one per unit is 280 ohms and 1,000 A.
format: 1
dc_grid:
  nominal_voltage_v: 280000
  buses: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]
  lines:
    - {from: 1, to: 2, r_ohm: 5.4264}
    - {from: 1, to: 5, r_ohm: 15.1284}
    - {from: 2, to: 3, r_ohm: 13.1572}
    - {from: 2, to: 4, r_ohm: 16.2708}
    - {from: 2, to: 5, r_ohm: 15.946}
    - {from: 3, to: 4, r_ohm: 18.7628}
    - {from: 4, to: 5, r_ohm: 3.738}
    - {from: 4, to: 7, r_ohm: 3.738}
    - {from: 4, to: 9, r_ohm: 3.738}
    - {from: 5, to: 6, r_ohm: 3.738}
    - {from: 6, to: 11, r_ohm: 26.5944}
    - {from: 6, to: 12, r_ohm: 34.4148}
    - {from: 6, to: 13, r_ohm: 18.522}
    - {from: 7, to: 8, r_ohm: 18.522}
    - {from: 7, to: 9, r_ohm: 18.522}
    - {from: 9, to: 10, r_ohm: 8.9068}
    - {from: 9, to: 14, r_ohm: 35.5908}
    - {from: 10, to: 11, r_ohm: 22.974}
    - {from: 12, to: 13, r_ohm: 61.8576}
    - {from: 13, to: 14, r_ohm: 47.8604}
  loads:
    - {bus: 1, p_kw: 80000}
    - {bus: 2, p_kw: 120000}
    - {bus: 4, p_kw: 100000}
    - {bus: 6, p_kw: 105000}
    - {bus: 8, p_kw: 110000}
    - {bus: 11, p_kw: 90000}
    - {bus: 12, p_kw: 85000}
    - {bus: 14, p_kw: 70000}
