format: 1
kind: inverter
manufacturer: KOSTAL
source: SunSpec; issue 13 of andig/gosunspec; the meter templates of evcc
unconfirmed:
  - The sign of Q.
usual_units: [71]
sunspec: {}
pacing:
  one_word_function: 6    # it refuses function 16 for one word
