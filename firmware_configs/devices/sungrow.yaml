# String inverters. Addresses are the maker's register numbers less one.
format: 1
kind: inverter
manufacturer: Sungrow
source: registers-sungrow.yaml in bohdan-s/SunGather; readings cross-checked with the templates of evcc
verified: test vectors
unconfirmed:
  - Every control register. The one source only reads them, and hybrids may differ.
  - The sign of Q, and that its base is the Q rating.
  - That the VA rating equals the W rating.
  - That wiring 2 is three-wire, and that the voltages are then line to line.
  - Flash wear. The switches are treated as stored, the setpoints as volatile.
  - The device's own fallback. None is assumed, so both controls are released explicitly.
  - Which registers a WiNet-S dongle lacks. The node does without those that it refuses.
usual_units: [1]
pacing: {request_gap_s: 0.03, after_write_s: 1, max_skip: 20}
table: input
word_order: low-first
measurements:
  phase_voltages_v:
    - {address: 5018, scale: 0.1}
    - {address: 5019, scale: 0.1}
    - {address: 5020, scale: 0.1}
  line_to_line_when: {address: 5001, value: 2}
  p_w: {address: 5030, type: u32}
  q_var: {address: 5032, type: i32}
  frequency_hz: {address: 5035, scale: 0.1}
  frequency_may_be_tenfold: true    # through a WiNet-S dongle
  state:
    address: 5037
    standby: [0x1400, 0x1200, 0x1600]
    tripped: [0x5500, 0x8000, 0x1300, 0x1500]
ratings:
  rating_va: {address: 5000, scale: 100}
  p_max_w: {address: 5000, scale: 100}
  q_inject_max_var: {address: 5048, scale: 100}
  q_absorb_max_var: {address: 5048, scale: 100}
controls:
  p_limit:
    value: {address: 5007, scale: 0.1}
    percent_of: p_max_w
    enable: {address: 5006, enabled: 0xAA, disabled: 0x55, flash: true}
  q:
    value: {address: 5036, type: i16, scale: 0.1}
    percent_of: q_max_var
    enable: {address: 5035, enabled: 0xA2, disabled: 0x55, flash: true}
