format: 1
kind: inverter
manufacturer: SMA
source: SunSpec; register images of a Sunny Boy 3.6; sma_limiter.cpp in victronenergy/dbus-fronius
unconfirmed:
  - The sign of Q.
  - That the Q switch and mode are stored in flash, as the P limit's switch is. They are treated so.
  - The device's own fallback time. The images show no revert timer.
usual_units: [126]
sunspec:
  flash: [WMaxLim_Ena, VArPct_Ena, VArPct_Mod]
