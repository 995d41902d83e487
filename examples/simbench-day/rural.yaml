# The sunniest day of the year on a SimBench village grid. It needs: pip install simbench
format: 1
grid: simbench:1-LV-rural1--2-sw
take_over_generators: solar
start: 2016-05-28
period_s: 10
laws:
  volt-watt: {kind: volt-var, volt_watt: true}
meters:
  - {name: substation, bus: MV1.101 Bus 4, source: true}
