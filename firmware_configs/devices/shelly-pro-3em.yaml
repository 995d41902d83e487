# Switch Modbus TCP on in the meter, and use its three-phase profile. Shelly's 31000 is address 1000.
format: 1
kind: meter
manufacturer: Shelly
model: Pro 3EM
source: shelly.py in Tinkerforge/esp32-firmware
verified: test vectors
unconfirmed:
  - The source gives no Q reading.
usual_units: [1]
pacing: {max_skip: 20}
table: input
word_order: low-first
measurements:
  phase_voltages_v:
    - {address: 1020, type: f32}
    - {address: 1040, type: f32}
    - {address: 1060, type: f32}
  p_w: {address: 1013, type: f32}
  frequency_hz: {address: 1033, type: f32}
