# Readings come through SunSpec. There is no model 120 or 123: ratings and control are in the
# maker's own block.
format: 1
kind: inverter
manufacturer: SolarEdge
source: >-
  SunSpec; solaredge_limiter.cpp in victronenergy/dbus-fronius;
  WillCodeForCats/solaredge-modbus-multi; for Q, a third-party OpenEMS bundle
verified: night image of an SE25K read; round trip of the control block
unconfirmed:
  - The base and the sign of the Q percentage, and whether it takes negative values.
  - Register 0xF309 chooses between power factor and Q. Its values are not known, so set it on the device.
  - Whether the command timeout also ends Q. It is taken not to, so Q is released explicitly.
  - That the VA rating equals the W rating.
  - Which of the settings are stored in flash. All but the two setpoints are treated so.
  - >-
    Whether the inverter needs advanced power control (0xF142 = 1, 0xF104 = 4, committed at 0xF100).
    Sources differ, and voltmesh does not write these. If setpoints are not followed, set them once.
usual_units: [1]
sunspec:
  meter_counts_export: true
pacing:
  one_word_function: 16
word_order: low-first
ratings:
  rating_va: {address: 0xF304, type: f32}
  p_max_w: {address: 0xF304, type: f32}
  q_inject_max_var: {address: 0xF306, type: f32}
  q_absorb_max_var: {address: 0xF306, type: f32}
startup:
  - {address: 0xF300, value: 1, flash: true}                 # dynamic power control
controls:
  p_limit:
    value: {address: 0xF322, type: f32}
    percent_of: p_max_w
    timer: {address: 0xF310, type: u32, flash: true}
    setup:
      - {address: 0xF312, type: f32, value: 100, flash: true}  # the limit after a timeout
      # No ramp up or down: the default is 5 % a minute. Models with a display take at most 100.
      - {address: 0xF318, type: f32, value: -1, fallback: 100, flash: true}
      - {address: 0xF31A, type: f32, value: -1, fallback: 100, flash: true}
  q:
    value: {address: 0xF324, type: f32}
    percent_of: q_max_var
