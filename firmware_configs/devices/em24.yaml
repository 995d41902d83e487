format: 1
kind: meter
manufacturer: Carlo Gavazzi
model: EM24
source: carlo_gavazzi.py in victronenergy/dbus-modbus-client and in Tinkerforge/esp32-firmware
verified: test vectors
unconfirmed:
  - The sign of Q.
  - That a read may cover only 11 registers. No source shows it, and shorter reads do no harm.
usual_units: [1]
pacing: {max_read: 11, max_skip: 6}
table: input
word_order: low-first
measurements:
  phase_voltages_v:
    - {address: 0, type: i32, scale: 0.1}
    - {address: 2, type: i32, scale: 0.1}
    - {address: 4, type: i32, scale: 0.1}
  p_w: {address: 40, type: i32, scale: 0.1}
  q_var: {address: 44, type: i32, scale: 0.1}
  frequency_hz: {address: 51, scale: 0.1}
variants:
  - when:    # the RS-485 model has its frequency here
      - {address: 55, scale: 0.1, between: [45, 65]}
    measurements:
      frequency_hz: {address: 55, scale: 0.1}
