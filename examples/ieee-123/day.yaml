# A cloudy day on the IEEE 123-node feeder with much solar. docs/study/ieee-123.md explains it.
grid: 123Bus/IEEE123Master.dss
placement: {share: 0.25, times_load: 7}
sun_profile: cloudy
load_profile: household
start_s: 21600
duration_s: 43200
period_s: 10
laws:
  standard-curves: {kind: volt-var, volt_watt: true}
meters:
  - {name: substation, bus: 150, source: true}
