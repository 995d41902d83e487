# The inverter's part is the same as in huawei-sun2000.yaml.
format: 1
kind: inverter
manufacturer: Huawei
model: SUN2000 with LUNA2000
source: registers.py in wlcrs/huawei-solar-lib; olivergregorius/sun2000_modbus; huawei-sun2000-hybrid.yaml in evcc
verified: test vectors
unconfirmed:
  - The sign of Q, and that its base is Smax.
  - That the base of the P limit is Pmax.
  - >-
    That the setpoints are stored in flash, as one user reports. They are treated so, unless the site
    has set a validity time in register 42019. Then they are refreshed, and lapse after a crash.
  - That modes 0 to 2 of register 35304 are fixed values, and the others are curves.
  - Some firmware wants an installer's login before a write, which voltmesh does not do.
  - >-
    Which battery registers are stored in flash. All are treated so but the command 47100, which evcc
    repeats every 30 s.
  - That a forced charge of 0 W holds the battery still.
usual_units: [1, 0]    # through the dongle; direct
pacing: {timeout_s: 10, after_connect_s: 1, request_gap_s: 0.05, max_read: 64, max_skip: 16}
measurements:
  phase_voltages_v:
    - {address: 32069, scale: 0.1}
    - {address: 32070, scale: 0.1}
    - {address: 32071, scale: 0.1}
  line_voltages_v:    # a single-phase unit gives its voltage in the first
    - {address: 32066, scale: 0.1}
    - {address: 32067, scale: 0.1}
    - {address: 32068, scale: 0.1}
  p_w: {address: 32080, type: i32}
  q_var: {address: 32082, type: i32}
  frequency_hz: {address: 32085, scale: 0.01}
  state:
    address: 32089
    running: 0x0200
    asleep: [0xA000]
    standby: [0, 1, 2, 3, 0x0304, 0x030C]    # the last two: stopped by a limit, or an empty battery
    tripped: [0x0300, 0x0301, 0x0302, 0x0303, 0x0305, 0x0306, 0x0307, 0x0308, 0x030A, 0x030B]
  soc_pct: {address: 37760, scale: 0.1}
  battery_w:
    - {address: 37765, type: i32, scale: -1}
battery:
  discharge_max_w: {address: 37048, type: u32}
  soc_max_pct: {address: 47081, scale: 0.1}
  soc_min_pct: {address: 47082, scale: 0.1}
ratings:
  charge_max_w: {address: 37046, type: u32}
  capacity_wh: {address: 37758, type: u32}
  p_max_w: {address: 30075, type: u32}
  rating_va: {address: 30077, type: u32}
  q_inject_max_var: {address: 30079, type: i32}
  q_absorb_max_var: {address: 30081, type: i32, scale: -1}
controls:
  p_limit:
    value: {address: 40125, type: i16, scale: 0.1, flash: true}
    percent_of: p_max_w
    lapse_time_at: {address: 42019, type: u32}
  p_set:
    acts_on: battery
    value: {address: 47249, type: u32, flash: true}
    negative_value: {address: 47247, type: u32, flash: true}
    direction: {address: 47100, positive: 2, negative: 1}
    timer: {address: 47083, scale: 60, flash: true}
    setup:
      - {address: 47246, value: 0, flash: true}    # it ends after a time, not at a state of charge
      - {address: 47087, value: 1, flash: true}    # it may charge from the grid
    release:
      - {address: 47100, value: 0}
  q:
    value: {address: 40123, type: i16, scale: 0.1, flash: true}    # Q/S in thousandths
    percent_of: rating_va
    lapse_time_at: {address: 42019, type: u32}
    only_when:    # a Q setpoint would end these modes, and no source says how to bring them back
      - address: 35304
        one_of: [0, 1, 2]
        otherwise: the inverter follows a reactive power curve, which a setpoint would switch off
      - address: 40122
        type: i16
        one_of: [1000, -1000, 0]
        otherwise: the inverter has a fixed power factor, which a setpoint would switch off
