format: 1
kind: meter
manufacturer: Eastron
model: SDM230
source: SDM230.yaml in nielsbasjes/modbus-devices
verified: one image read
unconfirmed:
  - The sign of Q.
usual_units: [1]
pacing: {max_read: 80, max_skip: 48}
table: input
measurements:
  phase_voltages_v:
    - {address: 0, type: f32}
  p_w: {address: 12, type: f32}
  q_var: {address: 24, type: f32}
  frequency_hz: {address: 70, type: f32}
