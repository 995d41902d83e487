format: 1
kind: inverter
manufacturer: Fronius
source: SunSpec; pull request 58 of callifo/fronius_modbus; the meter templates of evcc
unconfirmed:
  - The sign of Q, on the inverter and on the meter.
  - Which firmware needs the limit switched off and on before it takes a new value.
usual_units: [1, 200]
sunspec:
  relatch: [p_limit]
