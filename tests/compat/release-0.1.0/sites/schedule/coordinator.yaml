# Written by `voltmesh provision`; make changes in the scenario. Checksum be8dcd11a4a5
format: 1
site: hamlet
period_s: 1.0
voltage_band_pu: [0.95, 1.05]
mqtt: {url: 'mqtt://127.0.0.1:1883', username: coordinator@hamlet, password_file: secrets/coordinator.password}
law:
  kind: schedule
  issued_s: 1797989921.8057296
  delay_s: 0.0
  base_kw:
  - {gen: 30.0}
  system:
    plan_period_s: 3600.0
    voltage_margin_pu: 0.01
    owners: [DNO, farm]
    buses:
    - {name: '0', owner: DNO, gain: 1.0, r_pu_per_kw: 0.0, x_pu_per_kvar: 0.0, load_kw: 0.0,
      load_kvar: 0.0, fixed_kw: 0.0, fixed_kvar: 0.0}
    - {name: '1', owner: DNO, parent: '0', gain: 1.0, r_pu_per_kw: 0.0005, x_pu_per_kvar: 0.00025,
      load_kw: 10.0, load_kvar: 0.0, fixed_kw: 0.0, fixed_kvar: 0.0}
    - {name: '2', owner: farm, parent: '1', gain: 1.0, r_pu_per_kw: 0.0005, x_pu_per_kvar: 0.00025,
      load_kw: 40.0, load_kvar: 0.0, fixed_kw: 0.0, fixed_kvar: 0.0}
    units:
    - {name: gen, bus: '2', owner: farm, kind: fuel, p_min_kw: 0.0, p_max_kw: 30.0,
      q_min_kvar: -26.457513110645905, q_max_kvar: 26.457513110645905, fuel_per_kwh: 0.1,
      redispatch_per_kwh: 0.15, redispatch_kw: 10.0}
    - {name: roof, bus: '2', owner: farm, kind: solar, p_max_kw: 40.0}
    periods:
    - terms:
        DNO: {load_factor: 1.0, buy_per_kwh: 0.28, sell_per_kwh: 0.28, shortage_per_kwh: 0.28,
          surplus_per_kwh: 0.28, consumer_per_kwh: 0.3}
        farm: {load_factor: 1.0, buy_per_kwh: 0.3, sell_per_kwh: 0.25, shortage_per_kwh: 0.3,
          surplus_per_kwh: 0.25, consumer_per_kwh: 0.2}
      forecast_kw: {roof: 20.0}
