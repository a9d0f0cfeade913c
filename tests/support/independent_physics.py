"""What dispatched set-points really do, by pandapower and by stepping each store through its day.

It reads only a scenario's own keys, and shares no physics with the product.
"""

from dataclasses import dataclass
from math import exp

import numpy as np

import feederflex


@dataclass(frozen=True)
class Misses:
    """The worst of each, over all requests and slots."""

    meter_kw: float
    voltage_pu: float
    rating: float  # as a share
    level: float  # kWh or °C

    def assert_within_accuracy(self):
        assert all(vars(self)[name] <= most for name, most in vars(ALLOWED).items()), self


ALLOWED = Misses(0.1, 1e-4, 1e-3, 0.01)


def misses(result, random_requests=3):
    """On both edges, when jumping between them, and on random requests."""
    scenario, rng = result.scenario, np.random.default_rng(0)
    slots = scenario.profiles.slots
    shares = [np.ones(slots), np.zeros(slots), np.arange(slots) % 2]
    shares += list(rng.random((random_requests, slots)))
    requests = result.p_low_kw + np.array(shares) * (result.p_up_kw - result.p_low_kw)
    tables = [feederflex.dispatch(result, request) for request in requests]
    p_kw, q_kvar = (
        np.stack([table[name].reshape(-1, slots) for table in tables], axis=1)
        for name in ("p_kw", "q_kvar")
    )
    return misses_of(scenario, list(tables[0]["device"][::slots]), p_kw, q_kvar, requests)


def day_misses(result, actual=None):
    """Of what `operate` delivered, with the meter against its own reading."""
    table, slots = result.delivered, len(result.operation["slot"])
    p_kw, q_kvar = (table[name].reshape(-1, 1, slots) for name in ("p_kw", "q_kvar"))
    ids, metered = list(table["device"][::slots]), result.operation["metered_kw"]
    return misses_of(actual or result.scenario, ids, p_kw, q_kvar, metered)


def misses_of(scenario, ids, p_kw, q_kvar, requests):
    meter_kw, voltage_pu, kva = power_flow(scenario, ids, p_kw, q_kvar)

    feeder, own = scenario.feeder, {bus.name: bus for bus in scenario.feeder.buses}
    breaches = [0.0]
    for name, voltages in voltage_pu.items():
        limits = own.get(name, feeder)
        if name != feeder.substation:
            breaches.append(voltages.max() - (limits.v_max_pu or feeder.v_max_pu))
            breaches.append((limits.v_min_pu or feeder.v_min_pu) - voltages.min())
    shares = [flows.max() / (line.rating_kva or np.inf) for line, flows in kva]
    meter_miss = np.abs(meter_kw - requests.ravel()).max()
    return Misses(
        meter_miss, max(breaches), max([1, *shares]) - 1, level_excess(scenario, ids, p_kw)
    )


def level_excess(scenario, ids, p_kw):
    """From [device, case, slot]."""
    levels = [
        excess(item, powers, scenario)
        for items, excess in (
            (scenario.batteries, _battery_excess),
            (scenario.evs, _ev_excess),
            (scenario.heat_pumps, _building_excess),
        )
        for item in items
        for powers in p_kw[ids.index(item.id)]
    ]
    return max([0, *levels])


def power_flow(scenario, ids, p_kw, q_kvar):
    """The meter, each bus's voltage and each line's loading, by case. Each case is an island."""
    import pandapower as pp

    feeder, kv, cases = scenario.feeder, scenario.feeder.base_kv, p_kw[0].size
    names = [feeder.substation]
    for name in names:  # parents first
        for line in feeder.lines:
            if name in (ends := (line.from_bus, line.to_bus)):
                names += [end for end in ends if end not in names]
    net = pp.create_empty_network()
    rows = dict(
        zip(names, pp.create_buses(net, cases * len(names), kv).reshape(-1, cases), strict=True)
    )
    for row in rows[feeder.substation]:
        pp.create_ext_grid(net, row, vm_pu=feeder.v_substation_pu)
    buses = {device.id: rows[device.bus] for device in scenario.devices}
    at = np.concatenate([buses[id_] for id_ in ids])
    pp.create_sgens(net, at, p_mw=p_kw.ravel() / 1e3, q_mvar=q_kvar.ravel() / 1e3)
    made = []
    for line in feeder.lines:
        near, far = sorted([line.from_bus, line.to_bus], key=names.index)
        ends, ratio = (rows[near], rows[far]), line.ratio ** (1 if near == line.from_bus else -1)
        if ratio == 1:
            made.append(
                pp.create_lines_from_parameters(net, *ends, 1, line.r_ohm, line.x_ohm, 0, 1)
            )
        else:
            vkr, vk = (100 * ohm / kv**2 for ohm in (line.r_ohm, np.hypot(line.r_ohm, line.x_ohm)))
            made.append(
                pp.create_transformers_from_parameters(net, *ends, 1, kv / ratio, kv, vkr, vk, 0, 0)
            )
    pp.runpp(net, numba=False, tolerance_mva=1e-8, init="flat")

    def kva(line, index):
        table, ends = (
            (net.res_line, ("from", "to")) if line.ratio == 1 else (net.res_trafo, ("hv", "lv"))
        )
        flows = [np.hypot(table[f"p_{end}_mw"], table[f"q_{end}_mvar"])[index] for end in ends]
        if feeder.rating_basis == "current":
            flows = [np.sqrt(3) * kv * table[f"i_{end}_ka"][index] for end in ends]
        return line, 1e3 * np.max(flows, axis=0)

    voltages = {name: net.res_bus.vm_pu.to_numpy()[row] for name, row in rows.items()}
    return -1e3 * net.res_ext_grid.p_mw.to_numpy(), voltages, list(map(kva, feeder.lines, made))


def _charges(item, kwh, p_kw, hours, leak=0.0):
    for kw in p_kw:
        taken = kw / item.discharge_efficiency if kw > 0 else kw * item.charge_efficiency
        kwh = kwh * (1 - leak) ** hours - taken * hours
        yield kwh


def _battery_excess(item, p_kw, scenario):
    start = (item.min_kwh + item.capacity_kwh) / 2 if item.initial_kwh is None else item.initial_kwh
    kwh = list(
        _charges(item, start, p_kw, scenario.slot_minutes / 60, item.self_discharge_per_hour)
    )
    final = (item.final_min_kwh or 0) - kwh[-1], kwh[-1] - (item.final_max_kwh or np.inf)
    return max(item.min_kwh - min(kwh), max(kwh) - item.capacity_kwh, *final)


def _ev_excess(item, p_kw, scenario):
    arrival, departure = (
        scenario.profiles.time.index(moment) if isinstance(moment, str) else int(moment)
        for moment in (item.arrival, item.departure)
    )
    kwh = list(
        _charges(item, item.initial_kwh, p_kw[arrival:departure], scenario.slot_minutes / 60)
    )
    away = np.abs([0, *p_kw[:arrival], *p_kw[departure:]]).max()
    floor = min(item.min_kwh, item.initial_kwh)
    return max(item.required_kwh - kwh[-1], floor - min(kwh), max(kwh) - item.capacity_kwh, away)


def _building_excess(item, p_kw, scenario):
    """C·dT/dt = (ambient - T)/R + heat, solved exactly over each slot."""
    resistance, hours = item.resistance_c_per_kw, scenario.slot_minutes / 60
    celsius = (item.min_c + item.max_c) / 2 if item.initial_c is None else item.initial_c
    worst = 0.0
    for kw, outside in zip(p_kw, scenario.profiles.columns[item.ambient], strict=True):
        steady = outside + resistance * item.cop * (-kw if item.mode == "heat" else kw)
        celsius += (steady - celsius) * (1 - exp(-hours / resistance / item.capacitance_kwh_per_c))
        worst = max(worst, item.min_c - celsius, celsius - item.max_c)
    return worst
