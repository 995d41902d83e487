format: 1
kind: inverter
manufacturer: Solis
model: hybrid
source: both files solis.py in Tinkerforge/esp32-firmware; solis-hybrid.yaml in evcc
verified: test vectors
unconfirmed:
  - The sign of Q.
  - The battery command, which has one source. That repeats it every minute, so it is treated as volatile.
  - That a forced charge of 0 W holds the battery still.
  - No source gives a rating, a P limit or a Q control. Give the rating as limits.rating_kva.
usual_units: [1]
pacing: {max_read: 50, max_skip: 12, one_word_function: 16}
table: input
measurements:
  phase_voltages_v:
    - {address: 33073, scale: 0.1}
    - {address: 33074, scale: 0.1}
    - {address: 33075, scale: 0.1}
  p_w: {address: 33079, type: i32}
  q_var: {address: 33081, type: i32}
  frequency_hz: {address: 33094, scale: 0.01}
  soc_pct: {address: 33139}
  battery_w:
    - {address: 33149, type: i32}
  charging_when: {address: 33135, value: 0}
controls:
  p_set:
    acts_on: battery
    value: {address: 43129, scale: 10}
    negative_value: {address: 43136, scale: 10}
    direction: {address: 43135, positive: 2, negative: 1}
    lapses_after_s: 300
    release:
      - {address: 43135, value: 0}
