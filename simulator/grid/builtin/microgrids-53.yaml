# baran-wu-33, without its ties, and the three microgrids of Z. Wang et al., "Coordinated Energy
# Management of Networked Microgrids in Distribution Systems" (2015). Their lines are 0.006 and
# 0.01 p.u. on 10 MVA. Assumed: their shapes, where they attach, and the source's voltage.
format: 1
grid:
  nominal_voltage_kv: 12.66
  frequency_hz: 60
  source: {bus: 1, voltage_pu: 1.03}
  lines:
    - {from: 1, to: 2, r_ohm: 0.0922, x_ohm: 0.047}
    - {from: 2, to: 3, r_ohm: 0.493, x_ohm: 0.2511}
    - {from: 3, to: 4, r_ohm: 0.366, x_ohm: 0.1864}
    - {from: 4, to: 5, r_ohm: 0.3811, x_ohm: 0.1941}
    - {from: 5, to: 6, r_ohm: 0.819, x_ohm: 0.707}
    - {from: 6, to: 7, r_ohm: 0.1872, x_ohm: 0.6188}
    - {from: 7, to: 8, r_ohm: 0.7114, x_ohm: 0.2351}
    - {from: 8, to: 9, r_ohm: 1.03, x_ohm: 0.74}
    - {from: 9, to: 10, r_ohm: 1.044, x_ohm: 0.74}
    - {from: 10, to: 11, r_ohm: 0.1966, x_ohm: 0.065}
    - {from: 11, to: 12, r_ohm: 0.3744, x_ohm: 0.1238}
    - {from: 12, to: 13, r_ohm: 1.468, x_ohm: 1.155}
    - {from: 13, to: 14, r_ohm: 0.5416, x_ohm: 0.7129}
    - {from: 14, to: 15, r_ohm: 0.591, x_ohm: 0.526}
    - {from: 15, to: 16, r_ohm: 0.7463, x_ohm: 0.545}
    - {from: 16, to: 17, r_ohm: 1.289, x_ohm: 1.721}
    - {from: 17, to: 18, r_ohm: 0.732, x_ohm: 0.574}
    - {from: 2, to: 19, r_ohm: 0.164, x_ohm: 0.1565}
    - {from: 19, to: 20, r_ohm: 1.5042, x_ohm: 1.3554}
    - {from: 20, to: 21, r_ohm: 0.4095, x_ohm: 0.4784}
    - {from: 21, to: 22, r_ohm: 0.7089, x_ohm: 0.9373}
    - {from: 3, to: 23, r_ohm: 0.4512, x_ohm: 0.3083}
    - {from: 23, to: 24, r_ohm: 0.898, x_ohm: 0.7091}
    - {from: 24, to: 25, r_ohm: 0.896, x_ohm: 0.7011}
    - {from: 6, to: 26, r_ohm: 0.203, x_ohm: 0.1034}
    - {from: 26, to: 27, r_ohm: 0.2842, x_ohm: 0.1447}
    - {from: 27, to: 28, r_ohm: 1.059, x_ohm: 0.9337}
    - {from: 28, to: 29, r_ohm: 0.8042, x_ohm: 0.7006}
    - {from: 29, to: 30, r_ohm: 0.5075, x_ohm: 0.2585}
    - {from: 30, to: 31, r_ohm: 0.9744, x_ohm: 0.963}
    - {from: 31, to: 32, r_ohm: 0.3105, x_ohm: 0.3619}
    - {from: 32, to: 33, r_ohm: 0.341, x_ohm: 0.5302}
    # MG1
    - {from: 24, to: 34, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 34, to: 35, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 35, to: 36, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 36, to: 37, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 37, to: 38, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 38, to: 39, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 39, to: 40, r_ohm: 0.09616536, x_ohm: 0.1602756}
    # MG2
    - {from: 13, to: 41, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 41, to: 42, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 42, to: 43, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 43, to: 44, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 41, to: 45, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 45, to: 46, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 46, to: 47, r_ohm: 0.09616536, x_ohm: 0.1602756}
    # MG3
    - {from: 21, to: 48, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 48, to: 49, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 49, to: 50, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 50, to: 51, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 51, to: 52, r_ohm: 0.09616536, x_ohm: 0.1602756}
    - {from: 52, to: 53, r_ohm: 0.09616536, x_ohm: 0.1602756}
  loads:
    - {bus: 2, p_kw: 100, q_kvar: 60}
    - {bus: 3, p_kw: 90, q_kvar: 40}
    - {bus: 4, p_kw: 120, q_kvar: 80}
    - {bus: 5, p_kw: 60, q_kvar: 30}
    - {bus: 6, p_kw: 60, q_kvar: 20}
    - {bus: 7, p_kw: 200, q_kvar: 100}
    - {bus: 8, p_kw: 200, q_kvar: 100}
    - {bus: 9, p_kw: 60, q_kvar: 20}
    - {bus: 10, p_kw: 60, q_kvar: 20}
    - {bus: 11, p_kw: 45, q_kvar: 30}
    - {bus: 12, p_kw: 60, q_kvar: 35}
    - {bus: 13, p_kw: 60, q_kvar: 35}
    - {bus: 14, p_kw: 120, q_kvar: 80}
    - {bus: 15, p_kw: 60, q_kvar: 10}
    - {bus: 16, p_kw: 60, q_kvar: 20}
    - {bus: 17, p_kw: 60, q_kvar: 20}
    - {bus: 18, p_kw: 90, q_kvar: 40}
    - {bus: 19, p_kw: 90, q_kvar: 40}
    - {bus: 20, p_kw: 90, q_kvar: 40}
    - {bus: 21, p_kw: 90, q_kvar: 40}
    - {bus: 22, p_kw: 90, q_kvar: 40}
    - {bus: 23, p_kw: 90, q_kvar: 50}
    - {bus: 24, p_kw: 420, q_kvar: 200}
    - {bus: 25, p_kw: 420, q_kvar: 200}
    - {bus: 26, p_kw: 60, q_kvar: 25}
    - {bus: 27, p_kw: 60, q_kvar: 25}
    - {bus: 28, p_kw: 60, q_kvar: 20}
    - {bus: 29, p_kw: 120, q_kvar: 70}
    - {bus: 30, p_kw: 200, q_kvar: 600}
    - {bus: 31, p_kw: 150, q_kvar: 70}
    - {bus: 32, p_kw: 210, q_kvar: 100}
    - {bus: 33, p_kw: 60, q_kvar: 40}
    # MG1
    - {bus: 34, p_kw: 200, q_kvar: 120}
    - {bus: 35, p_kw: 200, q_kvar: 120}
    - {bus: 37, p_kw: 200, q_kvar: 120}
    - {bus: 38, p_kw: 200, q_kvar: 120}
    - {bus: 39, p_kw: 200, q_kvar: 120}
    - {bus: 40, p_kw: 200, q_kvar: 120}
    # MG2
    - {bus: 42, p_kw: 150, q_kvar: 100}
    - {bus: 43, p_kw: 150, q_kvar: 100}
    - {bus: 44, p_kw: 150, q_kvar: 100}
    - {bus: 45, p_kw: 150, q_kvar: 100}
    - {bus: 46, p_kw: 150, q_kvar: 100}
    - {bus: 47, p_kw: 150, q_kvar: 100}
    # MG3
    - {bus: 48, p_kw: 120, q_kvar: 80}
    - {bus: 49, p_kw: 120, q_kvar: 80}
    - {bus: 50, p_kw: 120, q_kvar: 80}
    - {bus: 51, p_kw: 120, q_kvar: 80}
    - {bus: 52, p_kw: 120, q_kvar: 80}
    - {bus: 53, p_kw: 120, q_kvar: 80}
