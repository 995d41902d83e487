# A MultiPlus or Quattro with ESS, behind a GX device. `unit` is the inverter's.
format: 1
kind: inverter
manufacturer: Victron
model: GX with ESS
source: attributes.csv in victronenergy/dbus_modbustcp; victron_energy.py in Tinkerforge/esp32-firmware
verified: test vectors
unconfirmed:
  - >-
    Whether the setpoint's override can be cleared. No source does it, so a release writes the site's own
    setpoint from register 2700 into it.
  - The override needs Venus OS 3.50 or later. It is not stored, and has no timer.
  - No source gives a rating, or any reactive power. Give the rating as limits.rating_kva.
usual_units: [227, 228]    # on a Cerbo; on a MultiPlus-II GX
other_units:
  - {unit: 100, first: 800, last: 2999}    # the system and its settings
pacing: {one_word_function: 16}
table: input
measurements:
  phase_voltages_v:
    - {address: 3, scale: 0.1}
    - {address: 4, scale: 0.1}
    - {address: 5, scale: 0.1}
  phase_p_w:
    - {address: 12, type: i16, scale: -10}
    - {address: 13, type: i16, scale: -10}
    - {address: 14, type: i16, scale: -10}
  frequency_hz: {address: 9, type: i16, scale: 0.01}
  soc_pct: {address: 843}
  battery_w:
    - {address: 842, type: i16, scale: -1}
  grid_w:
    - {address: 820, type: i16, scale: -1}
    - {address: 821, type: i16, scale: -1}
    - {address: 822, type: i16, scale: -1}
  state: {address: 31, running: 3, tripped: [2]}
battery:
  soc_min_pct: {address: 2901, scale: 0.1}
controls:
  p_set:
    acts_on: grid
    value: {address: 2716, type: i32, scale: -1}
    idle_value_at: {address: 2700, type: i16, scale: -1}
