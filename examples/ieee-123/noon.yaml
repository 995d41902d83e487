# The hardest hour of day.yaml, at the period of a real site. docs/study/ieee-123.md explains it.
grid: 123Bus/IEEE123Master.dss
placement: {share: 0.25, times_load: 7}
sun_profile: cloudy
load_profile: household
start_s: 41400
duration_s: 3600
period_s: 1
laws:
  standard-curves: {kind: volt-var, volt_watt: true}
  tuned-for-the-day:  # what tuned-curves chooses for day.yaml
    kind: volt-var
    curve: [[1.0351, 0.0], [1.0551, -1.0]]
    response_s: 1.0
    volt_watt: true
    volt_watt_curve: [[1.0551, 1.0], [1.0751, 0.0]]
    volt_watt_response_s: 1.0
meters:
  - {name: substation, bus: 150, source: true}
