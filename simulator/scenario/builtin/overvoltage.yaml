# Light load, nearly full sun and a high source: 1.16 p.u., more than Q alone can correct.
format: 1
grid: baran-wu-33
load_scale: 0.3
source_voltage_pu: 1.03
duration_s: 120
law: {kind: feedback-opf}
laws:
  opf-margin: {kind: feedback-opf, margin_pu: 0.002}    # a reserve for biased sensors
  volt-watt: {kind: volt-var, volt_watt: true}
inverters:
  - {name: pv10, bus: 10, rating_kva: 1200, available_kw: 1080}
  - {name: pv14, bus: 14, rating_kva: 900, available_kw: 810, family: 7xx}
  - {name: pv18, bus: 18, rating_kva: 900, available_kw: 810}
  - {name: pv22, bus: 22, rating_kva: 900, available_kw: 810, family: 7xx}
  - {name: pv25, bus: 25, rating_kva: 1500, available_kw: 1350}
  - {name: pv28, bus: 28, rating_kva: 1200, available_kw: 1080, family: 7xx}
  - {name: pv30, bus: 30, rating_kva: 1500, available_kw: 1350}
  - {name: pv33, bus: 33, rating_kva: 900, available_kw: 810, family: 7xx}
