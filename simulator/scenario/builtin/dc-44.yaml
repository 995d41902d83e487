# The large network of Orihuela et al. (docs/laws/dc-game.md): bus 0 and 44 more, at 20 kV.
# From the paper: the loads (Table 7, on 20 MW), the ten converters of 2 MW, and the weights.
# Assumed, since it gives no line data: a trunk from 0 to 14, laterals at buses 3, 6, 9 and 11, and
# 1 ohm for every line. So its voltages are not the paper's.
format: 1
dc_grid:
  nominal_voltage_v: 20000
  lines:
    - {from: 0, to: 1, r_ohm: 1}
    - {from: 1, to: 2, r_ohm: 1}
    - {from: 2, to: 3, r_ohm: 1}
    - {from: 3, to: 4, r_ohm: 1}
    - {from: 4, to: 5, r_ohm: 1}
    - {from: 5, to: 6, r_ohm: 1}
    - {from: 6, to: 7, r_ohm: 1}
    - {from: 7, to: 8, r_ohm: 1}
    - {from: 8, to: 9, r_ohm: 1}
    - {from: 9, to: 10, r_ohm: 1}
    - {from: 10, to: 11, r_ohm: 1}
    - {from: 11, to: 12, r_ohm: 1}
    - {from: 12, to: 13, r_ohm: 1}
    - {from: 13, to: 14, r_ohm: 1}
    - {from: 3, to: 15, r_ohm: 1}
    - {from: 15, to: 16, r_ohm: 1}
    - {from: 16, to: 17, r_ohm: 1}
    - {from: 17, to: 18, r_ohm: 1}
    - {from: 18, to: 19, r_ohm: 1}
    - {from: 19, to: 20, r_ohm: 1}
    - {from: 6, to: 21, r_ohm: 1}
    - {from: 21, to: 22, r_ohm: 1}
    - {from: 22, to: 23, r_ohm: 1}
    - {from: 23, to: 24, r_ohm: 1}
    - {from: 24, to: 25, r_ohm: 1}
    - {from: 25, to: 26, r_ohm: 1}
    - {from: 26, to: 27, r_ohm: 1}
    - {from: 9, to: 28, r_ohm: 1}
    - {from: 28, to: 29, r_ohm: 1}
    - {from: 29, to: 30, r_ohm: 1}
    - {from: 30, to: 31, r_ohm: 1}
    - {from: 31, to: 32, r_ohm: 1}
    - {from: 32, to: 33, r_ohm: 1}
    - {from: 33, to: 34, r_ohm: 1}
    - {from: 34, to: 35, r_ohm: 1}
    - {from: 11, to: 36, r_ohm: 1}
    - {from: 36, to: 37, r_ohm: 1}
    - {from: 37, to: 38, r_ohm: 1}
    - {from: 38, to: 39, r_ohm: 1}
    - {from: 39, to: 40, r_ohm: 1}
    - {from: 40, to: 41, r_ohm: 1}
    - {from: 41, to: 42, r_ohm: 1}
    - {from: 42, to: 43, r_ohm: 1}
    - {from: 43, to: 44, r_ohm: 1}
  loads:
    - {bus: 2, p_kw: 250}
    - {bus: 3, p_kw: 126}
    - {bus: 4, p_kw: 240}
    - {bus: 5, p_kw: 150}
    - {bus: 8, p_kw: 100}
    - {bus: 9, p_kw: 200}
    - {bus: 11, p_kw: 250}
    - {bus: 13, p_kw: 450}
    - {bus: 16, p_kw: 126}
    - {bus: 17, p_kw: 150}
    - {bus: 18, p_kw: 126}
    - {bus: 19, p_kw: 200}
    - {bus: 21, p_kw: 250}
    - {bus: 22, p_kw: 240}
    - {bus: 26, p_kw: 150}
    - {bus: 27, p_kw: 240}
    - {bus: 28, p_kw: 200}
    - {bus: 29, p_kw: 400}
    - {bus: 30, p_kw: 150}
    - {bus: 31, p_kw: 500}
    - {bus: 32, p_kw: 350}
    - {bus: 33, p_kw: 350}
    - {bus: 34, p_kw: 250}
    - {bus: 35, p_kw: 400}
    - {bus: 36, p_kw: 250}
    - {bus: 37, p_kw: 100}
    - {bus: 38, p_kw: 240}
    - {bus: 39, p_kw: 600}
    - {bus: 40, p_kw: 240}
    - {bus: 41, p_kw: 150}
    - {bus: 42, p_kw: 200}
    - {bus: 43, p_kw: 250}
    - {bus: 44, p_kw: 200}
period_s: 0.5
lag_s: 0.1
duration_s: 400  # for the negotiation; the closed loop needs a few seconds
law: &game {kind: dc-game, base_kw: 20000}  # Example 4
laws:
  negotiation: {<<: *game, mode: negotiation}
  example-5: {<<: *game, energy_price: 1.5, voltage_weight: 250}
converters:
  - {name: gen0, bus: 0, rating_kw: 2000}
  - {name: gen4, bus: 4, rating_kw: 2000, meter: true}
  - {name: gen6, bus: 6, rating_kw: 2000}
  - {name: gen12, bus: 12, rating_kw: 2000}
  - {name: gen14, bus: 14, rating_kw: 2000}
  - {name: gen19, bus: 19, rating_kw: 2000, meter: true}
  - {name: gen20, bus: 20, rating_kw: 2000}
  - {name: gen30, bus: 30, rating_kw: 2000, meter: true}
  - {name: gen35, bus: 35, rating_kw: 2000, meter: true}
  - {name: gen37, bus: 37, rating_kw: 2000, meter: true}
