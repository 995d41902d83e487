# A converter that forms a DC voltage. Copy this file and put in your converter's addresses.
format: 1
kind: dc-converter
source: An assumed map, which the plant serves. It describes no product.
verified: round trip; an assumed map of no product
unconfirmed:
  - All of it.
identity:
  model: {address: 200, size: 16}
  serial: {address: 216, size: 16}
measurements:
  phase_voltages_v:
    - {address: 0, type: f32}
  p_w: {address: 2, type: f32}
  state: {address: 4, running: 1, asleep: [0], tripped: [2]}
ratings:
  rating_va: {address: 10, type: f32}
  p_max_w: {address: 12, type: f32}
  charge_max_w: {address: 14, type: f32}
controls:
  voltage:
    value: {address: 100, type: f32}
    timer: {address: 102}
    enable: {address: 103}
