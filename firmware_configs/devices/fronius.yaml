format: 1
kind: inverter
manufacturer: Fronius
source: >-
  SunSpec; Fronius, "Datamanager Modbus TCP & RTU"; pull request 58 of callifo/fronius_modbus;
  the meter templates of evcc
verified: round trip
unconfirmed:
  - The sign of Q, on the inverter and on the meter.
  - Which firmware needs the limit switched off and on before it takes a new value.
usual_units: [1, 200, 240]    # the inverter; the meter on a GEN24; the meter on a Datamanager
sunspec:
  relatch: [p_limit]
