format: 1
kind: inverter
manufacturer: KOSTAL
source: >-
  SunSpec; issue 13 of andig/gosunspec; issue 168 of volkszaehler/mbmd; the meter templates
  and pull request 31487 of evcc
verified: round trip
unconfirmed:
  - The sign of Q.
usual_units: [71]
sunspec:
  flash: [WMaxLim_Ena]    # it is on from the factory, so the limit is released with 100 %
pacing:
  one_word_function: 6    # it refuses function 16 for one word
