# Any SunSpec inverter, battery or meter. If the maker has a profile here, that one is used instead.
format: 1
kind: inverter
source: The SunSpec information models, as shipped with pysunspec2
unconfirmed:
  - The standard only implies that positive var is injection; run `voltmesh commission`.
usual_units: [1]
sunspec: {}
