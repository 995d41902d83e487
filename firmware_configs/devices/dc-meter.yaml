# Voltage and consumed power at a DC bus. Copy this file and put in your meter's addresses.
format: 1
kind: meter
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
