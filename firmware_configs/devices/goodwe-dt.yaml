format: 1
kind: inverter
manufacturer: GoodWe
model: DT string inverter
source: dt.py in marcelblijleven/goodwe
verified: test vectors
unconfirmed:
  - Every register. There is one source.
  - The sign of Q.
  - The source gives no control at the terminal and no rating, so this profile only reads.
usual_units: [127]
pacing: {max_skip: 8}
measurements:
  phase_voltages_v:
    - {address: 30118, scale: 0.1}
    - {address: 30119, scale: 0.1}
    - {address: 30120, scale: 0.1}
  p_w: {address: 30127, type: u32}
  q_var: {address: 30135, type: i32}
  frequency_hz: {address: 30124, scale: 0.01}
