# SPH hybrids, and older string inverters.
format: 1
kind: inverter
manufacturer: Growatt
model: SPH
source: >-
  plugin_growatt.py in wills106/homeassistant-solax-modbus; growatt-hybrid.yaml in evcc;
  issue 43 of WouterTuinstra/Homeassistant-Growatt-Local-Modbus
verified: test vectors
unconfirmed:
  - No source gives a Q reading, so nothing shows whether a Q setpoint is followed.
  - The sign of Q, that its base is the rating, and whether the inverter needs a Q mode set in register 89.
  - That the battery command is a percentage of the battery's power. Give that as limits.charge_max_kw.
  - Charging from the grid needs register 30410 at 1, one source says. voltmesh leaves that to you.
  - That writing 30407 again restarts the battery command's timer.
  - Which registers are stored in flash. All are treated so but 30407, which ends by itself.
usual_units: [1]
pacing: {max_skip: 10}
table: input
measurements:
  phase_voltages_v:
    - {address: 38, scale: 0.1}
    - {address: 42, scale: 0.1}
    - {address: 46, scale: 0.1}
  p_w: {address: 35, type: i32, scale: 0.1}
  frequency_hz: {address: 37, scale: 0.01}
  soc_pct: {address: 1014}
  battery_w:
    - {address: 1009, type: u32, scale: 0.1}
    - {address: 1011, type: u32, scale: -0.1}
ratings:
  rating_va: {address: 6, type: u32, scale: 0.1, table: holding}
controls:
  p_limit:
    value: {address: 3, flash: true}
    percent_of: p_max_w
  p_set:
    acts_on: battery
    value: {address: 30409, type: i16, scale: -1, flash: true}
    percent_of: charge_max_w
    timer: {address: 30408, scale: 60, flash: true}
    enable: {address: 30407}
    setup:
      - {address: 30100, value: 1, flash: true}    # remote control is allowed
    release:    # while it is allowed, the inverter ignores its own charging times
      - {address: 30100, value: 0, flash: true}
    only_when:
      - {address: 1014, between: [1, 100], otherwise: it reports no battery}
  q:
    value: {address: 4, type: i16, flash: true}
    percent_of: rating_va
    release:
      - {address: 4, value: 255, flash: true}
    only_when:
      - address: 89
        table: holding
        none_of: [2, 3, 6, 8, 9]
        otherwise: the inverter follows a power factor or reactive power curve
