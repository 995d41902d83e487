# One inverter on its own curves, with no broker. Run `voltmesh commission` on this file first.
site: elm-street
node: pv2
device:
  url: tcp://inverter.local:502
  unit: 126
  profile: sma
  nominal_voltage_v: 230
  sole_controller: true    # it has no revert timer, so a restart must clear what a crash left
law: {kind: volt-var, volt_watt: true}
limits: {q_max_kvar: 1, q_absorb_max_kvar: 1}    # start small
