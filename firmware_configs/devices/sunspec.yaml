# Any SunSpec inverter, battery or meter. If the maker has a profile here, that one is used instead.
format: 1
kind: inverter
source: The SunSpec information models, as shipped with pysunspec2
verified: pysunspec2 and mbpoll read and control the simulated device; images of a FIMER PVS and of two emulators read
unconfirmed:
  - The standard only implies that positive var is injection; run `voltmesh commission`.
  - That a negative power factor in model 123 injects Q. An SMA and a FIMER report theirs so.
  - That model 802 counts discharging as positive.
usual_units: [1]
sunspec: {}
