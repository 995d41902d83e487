# An evening peak with no sun: the far ends sag to 0.89 p.u.
format: 1
grid: baran-wu-33
load_scale: 1.2
duration_s: 120
law: {kind: consensus}
inverters:
  - {name: pv10, bus: 10, rating_kva: 1200, available_kw: 0}
  - {name: pv14, bus: 14, rating_kva: 900, available_kw: 0, family: 7xx}
  - {name: pv18, bus: 18, rating_kva: 900, available_kw: 0}
  - {name: pv22, bus: 22, rating_kva: 900, available_kw: 0, family: 7xx}
  - {name: pv25, bus: 25, rating_kva: 1500, available_kw: 0}
  - {name: pv28, bus: 28, rating_kva: 1200, available_kw: 0, family: 7xx}
  - {name: pv30, bus: 30, rating_kva: 1500, available_kw: 0}
  - {name: pv33, bus: 33, rating_kva: 900, available_kw: 0, family: 7xx}
