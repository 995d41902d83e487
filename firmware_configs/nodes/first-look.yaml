# The first run beside a new inverter: it decides and reports, and writes no register.
site: elm-street
node: pv1
device:
  url: tcp://inverter.local:502
  nominal_voltage_v: 230    # line to neutral
law: {kind: volt-var}
read_only: true
http: {listen: "127.0.0.1:9480"}    # /status shows what it would set
