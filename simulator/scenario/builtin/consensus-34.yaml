# The 34-bus network of Khan et al. (see docs/laws/consensus.md).
# Assumed, since the paper does not give them: that its table is in ohms, the 11 kV, and the loads.
format: 1
grid:
  nominal_voltage_kv: 11
  source: 1
  lines:
    - {from: 1, to: 2, r_ohm: 0.117, x_ohm: 0.1085}
    - {from: 2, to: 3, r_ohm: 0.10725, x_ohm: 0.09875}
    - {from: 3, to: 4, r_ohm: 0.16445, x_ohm: 0.15595}
    - {from: 4, to: 5, r_ohm: 0.1495, x_ohm: 0.141}
    - {from: 4, to: 6, r_ohm: 0.1495, x_ohm: 0.141}
    - {from: 6, to: 7, r_ohm: 0.3144, x_ohm: 0.3059}
    - {from: 7, to: 8, r_ohm: 0.2096, x_ohm: 0.2011}
    - {from: 8, to: 9, r_ohm: 0.3144, x_ohm: 0.3059}
    - {from: 9, to: 10, r_ohm: 0.2096, x_ohm: 0.2011}
    - {from: 10, to: 11, r_ohm: 0.131, x_ohm: 0.1225}
    - {from: 11, to: 12, r_ohm: 0.10148, x_ohm: 0.09298}
    - {from: 9, to: 13, r_ohm: 0.1572, x_ohm: 0.1487}
    - {from: 13, to: 14, r_ohm: 0.2096, x_ohm: 0.2011}
    - {from: 13, to: 15, r_ohm: 0.1048, x_ohm: 0.0963}
    - {from: 15, to: 16, r_ohm: 0.0524, x_ohm: 0.0439}
    - {from: 16, to: 17, r_ohm: 0.1794, x_ohm: 0.1709}
    - {from: 17, to: 18, r_ohm: 0.16445, x_ohm: 0.15595}
    - {from: 17, to: 19, r_ohm: 0.2079, x_ohm: 0.1994}
    - {from: 19, to: 20, r_ohm: 0.189, x_ohm: 0.1805}
    - {from: 20, to: 21, r_ohm: 0.189, x_ohm: 0.1805}
    - {from: 21, to: 22, r_ohm: 0.262, x_ohm: 0.2535}
    - {from: 20, to: 23, r_ohm: 0.262, x_ohm: 0.2535}
    - {from: 23, to: 24, r_ohm: 0.3144, x_ohm: 0.3059}
    - {from: 23, to: 25, r_ohm: 0.2096, x_ohm: 0.2011}
    - {from: 25, to: 26, r_ohm: 0.131, x_ohm: 0.1225}
    - {from: 26, to: 27, r_ohm: 0.1048, x_ohm: 0.0963}
    - {from: 27, to: 28, r_ohm: 0.1572, x_ohm: 0.1487}
    - {from: 28, to: 29, r_ohm: 0.1572, x_ohm: 0.1487}
    - {from: 25, to: 30, r_ohm: 0.1572, x_ohm: 0.1487}
    - {from: 30, to: 31, r_ohm: 0.1572, x_ohm: 0.1487}
    - {from: 31, to: 32, r_ohm: 0.2096, x_ohm: 0.2011}
    - {from: 31, to: 33, r_ohm: 0.1572, x_ohm: 0.1487}
    - {from: 33, to: 34, r_ohm: 0.1048, x_ohm: 0.0963}
  loads:
    - {bus: 2, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 3, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 4, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 5, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 6, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 7, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 8, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 9, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 10, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 11, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 12, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 13, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 14, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 15, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 16, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 17, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 18, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 19, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 20, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 21, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 22, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 23, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 24, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 25, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 26, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 27, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 28, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 29, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 30, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 31, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 32, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 33, p_kw: 140.5, q_kvar: 87.0758}
    - {bus: 34, p_kw: 140.5, q_kvar: 87.0758}
duration_s: 120
law: {kind: consensus, base_kva: 1000}
inverters:
  - {name: dg4, bus: 4, rating_kva: 600}
  - {name: dg8, bus: 8, rating_kva: 750}
  - {name: dg12, bus: 12, rating_kva: 750}
  - {name: dg16, bus: 16, rating_kva: 675}
  - {name: dg20, bus: 20, rating_kva: 900}
  - {name: dg21, bus: 21, rating_kva: 675}
  - {name: dg23, bus: 23, rating_kva: 750}
  - {name: dg27, bus: 27, rating_kva: 850}
  - {name: dg28, bus: 28, rating_kva: 950}
