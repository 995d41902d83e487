# The demo: sun lifts the feeder out of its band, a cloud passes, then the load steps up.
format: 1
grid: baran-wu-33
load_scale: 0.3
duration_s: 60
law: {kind: consensus}
node: {commands: true}
inverters:
  - {name: pv10, bus: 10, rating_kva: 1200, available_kw: 720}
  - {name: pv14, bus: 14, rating_kva: 900, available_kw: 540, family: 7xx}
  - {name: pv18, bus: 18, rating_kva: 900, available_kw: 540}
  - {name: pv22, bus: 22, rating_kva: 900, available_kw: 540, family: 7xx}
  - {name: pv25, bus: 25, rating_kva: 1500, available_kw: 900}
  - {name: pv28, bus: 28, rating_kva: 1200, available_kw: 720, family: 7xx}
  - {name: pv30, bus: 30, rating_kva: 1500, available_kw: 900}
  - {name: pv33, bus: 33, rating_kva: 900, available_kw: 540, family: 7xx}
events:
  - {at_s: 15, kind: sun, scale: 0.2}
  - {at_s: 30, kind: sun, scale: 1.0}
  - {at_s: 45, kind: load, scale: 1.2}
