# The sunniest day of the year on a SimBench village grid. Run prepare.py first.
format: 1
grid: rural.json
take_over_generators: true
sun_profile: {file: day.csv, column: sun}
load_profile: {file: day.csv, column: load}
period_s: 10
laws:
  volt-watt: {kind: volt-var, volt_watt: true}
  export-limit: {kind: feedback-opf, export_limit_kw: 150}
meters:
  - {name: substation, bus: 0, source: true}
