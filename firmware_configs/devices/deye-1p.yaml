# Single-phase hybrids, also sold as Sunsynk.
format: 1
kind: inverter
manufacturer: Deye
model: single-phase hybrid
source: single_phase.py in kellerza/sunsynk
verified: test vectors
unconfirmed:
  - Every register. There is one source.
  - The signs of the battery's and the grid's power. They are taken from the three-phase models.
  - That the export limit is stored in flash. It is treated so.
  - No source gives a Q reading, a Q control, a timer, or a command for the battery's power.
usual_units: [1]
pacing: {max_read: 60, max_skip: 24, one_word_function: 16}
word_order: low-first
measurements:
  phase_voltages_v:
    - {address: 150, scale: 0.1}
  p_w: {address: 175, type: i16}
  frequency_hz: {address: 79, scale: 0.01}
  soc_pct: {address: 184}
  battery_w:
    - {address: 190, type: i16}
  grid_w:
    - {address: 172, type: i16, scale: -1}
ratings:
  rating_va: {address: 16, type: u32, scale: 0.1}
controls:
  p_limit:
    acts_on: grid
    value: {address: 245, flash: true}
