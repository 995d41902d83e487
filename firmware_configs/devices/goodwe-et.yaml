format: 1
kind: inverter
manufacturer: GoodWe
model: ET hybrid
source: et.py in marcelblijleven/goodwe; goodwe-hybrid.yaml in evcc; io.openems.edge.goodwe in OpenEMS
verified: test vectors
unconfirmed:
  - The sign of Q, and whether it is the inverter's or the grid connection's.
  - That the mode and the power are stored in flash. They are treated so.
  - No source gives a timer, a P limit at the terminal or a Q control.
usual_units: [247]
pacing: {max_skip: 40}
measurements:
  phase_voltages_v:
    - {address: 35121, scale: 0.1}
    - {address: 35126, scale: 0.1}
    - {address: 35131, scale: 0.1}
  p_w: {address: 35137, type: i32}
  q_var: {address: 35141, type: i32}
  frequency_hz: {address: 35123, scale: 0.01}
  soc_pct: {address: 37007}
  battery_w:
    - {address: 35182, type: i32}
ratings:
  rating_va: {address: 35001}
controls:
  p_set:
    acts_on: battery
    value: {address: 47512, flash: true}
    direction: {address: 47511, positive: 12, negative: 11, flash: true}
    only_when:
      - address: 47511
        one_of: [0, 1, 11, 12, 255]
        otherwise: something else has put the inverter into a mode of its own
    release:
      - {address: 47511, value: 1, flash: true}    # automatic
      - {address: 47512, value: 0, flash: true}
