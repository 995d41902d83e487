# Addresses are the maker's register numbers less one.
format: 1
kind: inverter
manufacturer: Sungrow
model: SH hybrid
source: mkaiser/Sungrow-SHx-Inverter-Modbus-Home-Assistant; sungrow-hybrid.yaml in evcc
verified: test vectors
unconfirmed:
  - The sign of Q.
  - That older firmware has the battery's power and the P limit.
  - That the controls are stored in flash. They are treated so.
  - No source gives a timer or a Q control.
usual_units: [1]
pacing: {request_gap_s: 0.03, after_write_s: 1, max_skip: 20}
table: input
word_order: low-first
measurements:
  phase_voltages_v:
    - {address: 5018, scale: 0.1}
    - {address: 5019, scale: 0.1}
    - {address: 5020, scale: 0.1}
  p_w: {address: 13033, type: i32}
  q_var: {address: 5032, type: i32}
  frequency_hz: {address: 5241, scale: 0.01}
  soc_pct: {address: 13022, scale: 0.1}
  battery_w:
    - {address: 5213, type: i32}
battery:
  discharge_max_w: {address: 5627, scale: 100}
ratings:
  rating_va: {address: 5000, scale: 100}
  p_max_w: {address: 5000, scale: 100}
  charge_max_w: {address: 5627, scale: 100}
  capacity_wh: {address: 5638, scale: 10}
controls:
  p_limit:
    value: {address: 13089, scale: 0.1, flash: true}
    percent_of: p_max_w
    enable: {address: 13088, enabled: 0xAA, disabled: 0x55, flash: true}
  p_set:
    acts_on: battery
    value: {address: 13051, flash: true}
    direction: {address: 13050, positive: 0xBB, negative: 0xAA, zero: 0xCC, flash: true}
    enable: {address: 13049, enabled: 2, disabled: 0, flash: true}    # forced, or self-consumption
    release:
      - {address: 13050, value: 0xCC, flash: true}
