# An inverter and the house's meter on one RS-485 line.
site: elm-street
node: pv3
period_s: 2
device:
  url: rtu:///dev/ttyUSB0?baud=9600&parity=N
  unit: 1
  profile: sungrow
  nominal_voltage_v: 230
meter:
  url: rtu:///dev/ttyUSB0?baud=9600&parity=N
  unit: 2
  profile: eastron-sdm630
  includes_inverter: true    # it sits at the grid connection
law: {kind: volt-var}
record: {dir: /var/lib/voltmesh/recordings, max_mb: 50}
