# Light load and half sun: the far ends rise to 1.07 p.u.
format: 1
grid: baran-wu-33
load_scale: 0.3
duration_s: 120
law: {kind: consensus}
inverters:
  - {name: pv10, bus: 10, rating_kva: 1200, available_kw: 600}
  - {name: pv14, bus: 14, rating_kva: 900, available_kw: 450, family: 7xx}
  - {name: pv18, bus: 18, rating_kva: 900, available_kw: 450}
  - {name: pv22, bus: 22, rating_kva: 900, available_kw: 450, family: 7xx}
  - {name: pv25, bus: 25, rating_kva: 1500, available_kw: 750}
  - {name: pv28, bus: 28, rating_kva: 1200, available_kw: 600, family: 7xx}
  - {name: pv30, bus: 30, rating_kva: 1500, available_kw: 750}
  - {name: pv33, bus: 33, rating_kva: 900, available_kw: 450, family: 7xx}
