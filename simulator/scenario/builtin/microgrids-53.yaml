# An operator and three microgrids, after Wang et al. (see docs/laws/schedule.md). Prices are in
# dollars. Assumed: the microturbines' Q range, and the events.
format: 1
grid: microgrids-53
duration_s: 60
law:
  kind: schedule
  operator: {name: DNO, buy_per_kwh: 0.28, sell_per_kwh: 0.28, consumer_per_kwh: 0.30}
  microgrids:
    MG1: {buses: [34], buy_per_kwh: 0.30, sell_per_kwh: 0.25, consumer_per_kwh: 0.20}
    MG2: {buses: [41], buy_per_kwh: 0.30, sell_per_kwh: 0.25, consumer_per_kwh: 0.20}
    MG3: {buses: [48], buy_per_kwh: 0.30, sell_per_kwh: 0.25, consumer_per_kwh: 0.20}
  fuel_per_kwh: 0.10
  redispatch_per_kwh: 0.15
  redispatch_kw: 100
laws:
  # The prices above are the defaults. At them no redispatch pays; here a shortage is dear.
  penalty:
    kind: schedule
    microgrids: {MG1: {buses: [34]}, MG2: {buses: [41]}, MG3: {buses: [48]}}
    shortage_per_kwh: 1.00
    surplus_per_kwh: 0.25
inverters:
  - {name: mt2, bus: 2, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt7, bus: 7, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt19, bus: 19, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt26, bus: 26, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt39, bus: 39, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt42, bus: 42, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt45, bus: 45, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt47, bus: 47, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: mt52, bus: 52, energy: fuel, rating_kva: 425, available_kw: 300, q_max_kvar: 300}
  - {name: wt10, bus: 10, energy: wind, rating_kva: 800, available_kw: 300}
  - {name: pv35, bus: 35, energy: solar, rating_kva: 800, available_kw: 600}
  - {name: wt36, bus: 36, energy: wind, rating_kva: 800, available_kw: 600}
  - {name: wt49, bus: 49, energy: wind, rating_kva: 800, available_kw: 500}
events:
  - {at_s: 20, kind: sun, scale: 0.5, inverters: [wt10, wt36, wt49]}
  - {at_s: 40, kind: sun, scale: 0.6, inverters: [pv35]}
