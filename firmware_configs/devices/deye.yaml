# Three-phase hybrids, also sold as Sunsynk.
format: 1
kind: inverter
manufacturer: Deye
model: three-phase hybrid
source: three_phase_common.py in kellerza/sunsynk; deye-hybrid-3p.yaml in evcc
verified: test vectors
unconfirmed:
  - That the export limit is in steps of 10 W on all high-voltage models, and on no others.
  - That the export limit is stored in flash. It is treated so.
  - No source gives a Q reading, a Q control, a timer, or a command for the battery's power.
usual_units: [1]
pacing: {max_read: 60, max_skip: 12, one_word_function: 16}
word_order: low-first
measurements:
  phase_voltages_v:
    - {address: 598, scale: 0.1}
    - {address: 599, scale: 0.1}
    - {address: 600, scale: 0.1}
  p_w: {address: 636, type: i16}
  frequency_hz: {address: 609, scale: 0.01}
  soc_pct: {address: 588}
  battery_w:
    - {address: 590, type: i16}
  grid_w:
    - {address: 625, type: i16, scale: -1}
ratings:
  rating_va: {address: 20, type: u32, scale: 0.1}
controls:
  p_limit:
    acts_on: grid
    value: {address: 143, flash: true}
variants:
  - when:    # the high-voltage device types
      - {address: 0, one_of: [6, 7, 0x0106, 0x0600, 0x0601]}
    measurements:
      battery_w:
        - {address: 590, type: i16, scale: 10}
    controls:
      p_limit:
        acts_on: grid
        value: {address: 143, scale: 10, flash: true}
  - when:    # above 30 kW, the totals no longer fit one register
      - {address: 20, type: u32, scale: 0.1, between: [30001, 1000000]}
    measurements:
      phase_p_w:
        - {address: 633, type: i16}
        - {address: 634, type: i16}
        - {address: 635, type: i16}
      grid_w:
        - {address: 622, type: i16, scale: -1}
        - {address: 623, type: i16, scale: -1}
        - {address: 624, type: i16, scale: -1}
