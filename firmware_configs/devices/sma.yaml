format: 1
kind: inverter
manufacturer: SMA
source: SunSpec; register images of a Sunny Boy 3.6; sma_limiter.cpp in victronenergy/dbus-fronius
verified: three images of a Sunny Boy 3.6 read, one at night; test vectors for Q
unconfirmed:
  - The sign of Q.
  - That every switch, mode and timer is stored in flash, as the P limit's switch is. They are treated so.
  - The device's own fallback time. The images show no revert timer.
usual_units: [126]
pacing: {one_word_function: 16}
sunspec:
  flash: [    # everything but the setpoints
    WMaxLim_Ena, WMaxLimPct_WinTms, WMaxLimPct_RvrtTms,
    VArPct_Ena, VArPct_Mod, VArPct_WinTms, VArPct_RvrtTms,
    OutPFSet_Ena, OutPFSet_WinTms, OutPFSet_RvrtTms,
    StorCtl_Mod, ChaGriSet, InOutWRte_WinTms, InOutWRte_RvrtTms,
    WMaxLimPctEna, WMaxLimPctEnaRvrt, WMaxLimPctRvrt, WMaxLimPctRvrtTms,
    WSetEna, WSetEnaRvrt, WSetMod, WSetRvrt, WSetPctRvrt, WSetRvrtTms,
    VarSetEna, VarSetEnaRvrt, VarSetMod, VarSetRvrt, VarSetPctRvrt, VarSetRvrtTms,
    PFWInjEna, PFWInjEnaRvrt, PFWInjRvrt.PF, PFWInjRvrtTms,
  ]
