format: 1
kind: meter
manufacturer: Eastron
model: SDM630 Modbus V2
source: sdm.go in volkszaehler/mbmd; SDM630.yaml in nielsbasjes/modbus-devices
verified: one image read
unconfirmed:
  - The sign of Q.
usual_units: [1]
pacing: {max_read: 80, max_skip: 48}
table: input
measurements:
  phase_voltages_v:
    - {address: 0, type: f32}
    - {address: 2, type: f32}
    - {address: 4, type: f32}
  p_w: {address: 52, type: f32}
  q_var: {address: 60, type: f32}
  frequency_hz: {address: 70, type: f32}
