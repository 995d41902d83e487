# Example 3 of Orihuela et al. (docs/laws/dc-game.md): dc-14-b with line 4-7 held at 0.6 p.u.
# It ends at the paper's Table 6. The reference voltages are its Table 3.
format: 1
dc_grid: orihuela-14
period_s: 0.2
lag_s: 0.1
duration_s: 90  # for the negotiation; the closed loop needs far less
law: &game
  kind: dc-game
  base_kw: 280000
  energy_price: 1.5
  voltage_weight: 250
  max_current_a: {4-7: 600}
  converters:
    gen3: {voltage_ref_pu: 1.01247}
    gen7: {voltage_ref_pu: 0.99363}
    gen12: {voltage_ref_pu: 1.00437}
laws:
  negotiation: {<<: *game, mode: negotiation}
converters:
  - {name: gen3, bus: 3, rating_kw: 300000}
  - {name: gen7, bus: 7, rating_kw: 350000}
  - {name: gen12, bus: 12, rating_kw: 250000, meter: true}
