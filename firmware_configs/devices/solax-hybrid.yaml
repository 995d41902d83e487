format: 1
kind: inverter
manufacturer: SolaX
model: hybrid
source: >-
  plugin_solax.py and solax-mode1-modbus-power-control.md in wills106/homeassistant-solax-modbus;
  solax.py in Tinkerforge/esp32-firmware
verified: test vectors
unconfirmed:
  - The sign of Q. It is taken to be that of P. The source has only tried a Q of 0, and gives no Q reading.
  - That the inverter takes the command without the fields that follow the duration.
  - The command needs generation 4 or later. It cannot curtail the panels once the battery is full.
  - That generation 5 still serves the battery's registers of generation 4.
  - No source gives a rating. Give it as limits.rating_kva.
usual_units: [1]
pacing: {max_skip: 20}
table: input
word_order: low-first
measurements:
  phase_voltages_v:
    - {address: 106, scale: 0.1}
    - {address: 110, scale: 0.1}
    - {address: 114, scale: 0.1}
  phase_p_w:
    - {address: 108, type: i16}
    - {address: 112, type: i16}
    - {address: 116, type: i16}
  frequency_hz: {address: 109, scale: 0.01}
  soc_pct: {address: 28}
  battery_w:
    - {address: 22, type: i16, scale: -1}
  state: {address: 9, running: 2, tripped: [3, 4]}
controls:
  p_set:    # the source says that this request is not stored
    one_write: true
    write_only: true
    enable: {address: 124}
    setup:
      - {address: 125, value: 1}
    value: {address: 126, type: i32, scale: -1}
    q_value: {address: 128, type: i32, scale: -1}
    timer: {address: 130}
variants:
  - when:    # single-phase
      - {address: 106, one_of: [0]}
      - {address: 0, scale: 0.1, between: [50, 300]}
    measurements:
      phase_voltages_v:
        - {address: 0, scale: 0.1}
      p_w: {address: 2, type: i16}
      frequency_hz: {address: 7, scale: 0.01}
  - when:    # some three-phase models also give the frequency where single-phase ones do
      - {address: 7, scale: 0.01, between: [45, 65]}
    measurements:
      frequency_hz: {address: 7, scale: 0.01}
