format: 1
kind: inverter
manufacturer: Huawei
model: SUN2000
source: registers.py in wlcrs/huawei-solar-lib
unconfirmed:
  - The sign of Q, and that its base is Smax.
  - That the base of the P limit is Pmax.
  - Whether the setpoints are stored in flash. They are treated as volatile.
  - The device's own fallback. None is assumed, so both controls are released explicitly.
  - Some firmware wants an installer's login before a write, which voltmesh does not do.
usual_units: [1, 0]    # through the dongle; direct
pacing: {timeout_s: 5, after_connect_s: 1, request_gap_s: 0.05, max_read: 64, max_skip: 16}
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
  state: {address: 32089, running: 0x0200, asleep: [0xA000]}
ratings:
  p_max_w: {address: 30075, type: u32}
  rating_va: {address: 30077, type: u32}
  q_inject_max_var: {address: 30079, type: i32}
  q_absorb_max_var: {address: 30081, type: i32, scale: -1}
controls:
  p_limit:
    value: {address: 40125, type: i16, scale: 0.1}
    percent_of: p_max_w
  q:
    value: {address: 40123, type: i16, scale: 0.1}    # Q/S in thousandths
    percent_of: rating_va
