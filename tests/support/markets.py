"""Reserve products on any feeder, and what their activations and values come to in truth."""

import tempfile
from dataclasses import replace

import numpy as np

import feederflex
from feederflex.coordinator.optimum.limits import line_name
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.model import BusLimits
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.products import Product
from tests.support.independent_physics import misses_of
from tests.support.random_ac_feeders import made_linear, real_feeder

ALL_DAY = [{"id": "day", "direction": "both"}]
EVENING = [{"id": "evening", "direction": "up", "start": "16:00", "end": "20:00"}]
# Revenue with a chosen and an uncontrolled baseline, from Clarabel on an independent model.
REFERENCES = [
    ("ieee37", ALL_DAY, 3753.9, 2958.7),
    ("ieee37-tight", ALL_DAY, 3753.9, 2726.1),
    ("ieee37", EVENING, 6151.1, 2735.1),
    ("ieee37-tight", EVENING, 5987.8, 2600.4),
]
# A step of a key that is worth less of the objective than this is lost in the solver's noise.
_NOISE = 2e-3
BASELINES = "chosen", "uncontrolled"


def selling(scenario, products, baseline="chosen"):
    scenario = feederflex.load(scenario) if isinstance(scenario, str) else scenario
    products = tuple(Product(**product) for product in products)
    return with_objective(
        scenario, utility="reserve", weights=None, products=products, baseline=baseline
    )


def with_objective(scenario, **changes):
    return replace(scenario, objective=replace(scenario.objective, **changes))


def random_products(seed, slots=24):
    """One to four, which may overlap."""
    rng = np.random.default_rng([seed, 18])
    windows = [sorted(rng.choice(slots + 1, 2, replace=False)) for _ in range(rng.integers(1, 5))]
    return [
        {"id": f"product{n}", "start": int(start), "end": int(end), "price": rng.lognormal()}
        | {"direction": str(rng.choice(["up", "down", "both"]))}
        for n, (start, end) in enumerate(windows)
    ]


def valued_feeder(seed):
    """Seeds take the flows, utilities and baselines in turn."""
    utility = "quadratic" if seed % 4 == 1 else "log"
    scenario = real_feeder(seed, 4 + seed % 3, 8, tight=seed % 5 < 3, utility=utility)
    if seed % 4 >= 2:
        scenario = selling(scenario, random_products(seed, 8), BASELINES[seed % 8 != 2])
    return made_linear(scenario) if seed % 3 == 0 else scenario


def centrally(scenario, **options):
    with tempfile.TemporaryDirectory() as folder:
        return feederflex.central(scenario, out=folder, **options)


def activation_misses(result, random_mixes=3):
    """With everything up, everything down, both in turn, and random mixes."""
    scenario, rng = result.scenario, np.random.default_rng(0)
    slots, products = scenario.profiles.slots, scenario.objective.products
    ones = np.ones((len(products), slots))
    mixes = [ones, -ones, ones * (-1) ** np.arange(slots)]
    mixes += list(rng.uniform(-1, 1, (random_mixes, *ones.shape)))
    tables, promised = [], []
    for mix in mixes:
        request, kw = {"slot": np.arange(slots)}, result.envelope["p_schedule_kw"].copy()
        for product, capacity_kw, own in zip(
            products, result.offers["capacity_kw"], mix, strict=True
        ):
            own = own.clip(-(product.direction != "up"), int(product.direction != "down"))
            window = product.window(scenario.profiles, scenario.slot_minutes)
            request[f"activation.{product.id}"] = own
            kw[window] += capacity_kw * own[window]
        tables.append(feederflex.dispatch(result, request))
        promised.append(kw)
    p_kw, q_kvar = (
        np.stack([table[name].reshape(-1, slots) for table in tables], axis=1)
        for name in ("p_kw", "q_kvar")
    )
    return misses_of(scenario, list(tables[0]["device"][::slots]), p_kw, q_kvar, np.array(promised))


def objective_of(result):
    return result.summary.get("revenue", result.device_width_kw)


def values_of(result):
    """By item and key."""
    table = result.values
    return dict(zip(zip(table["item"], table["key"], strict=True), table["value"], strict=True))


def finite_difference(scenario, item, key, objective):
    """From `central`, for one step of 0.2% of the key's size. Also returns that size."""
    size = _size(scenario, item, key)
    try:
        raised = objective_of(centrally(_nudged(scenario, item, key, 2e-3 * size)))
    except feederflex.InputError:  # the key cannot rise alone
        raised = None
    return (np.nan if raised is None else (raised - objective) / (2e-3 * size)), size


def value_errors(scenario, results, most=None):
    """[key, result]: relative to finite differences, and NaN for a value that is left empty.

    Of `most` keys at random, those are left out that neither side can tell from nothing.
    """
    values, errors = [values_of(result) for result in results], []
    objective, keys = objective_of(centrally(scenario)), list(values[0])
    for number in np.random.default_rng(0).permutation(len(keys))[:most]:
        slope, size = finite_difference(scenario, *keys[number], objective)
        found = np.array([own[keys[number]] for own in values])
        if np.isfinite(slope) and np.nanmax(np.abs([slope, *found])) * size > _NOISE * objective:
            errors.append(np.abs(found - slope) / max(abs(slope), 1e-12))
    return np.reshape(errors, (-1, len(results)))


def _size(scenario, item, key):
    unit = key.rpartition("_")[2]
    if key == "new_battery_kwh":
        return 200 * sum(device.size for device in build_problem(scenario).devices)
    if unit in ("pu", "c"):
        return {"pu": 0.02, "c": 4.0}[unit]
    named = {one.id: one for one in scenario.devices}
    owner = (named | {line_name(line): line for line in scenario.feeder.lines})[item]
    units = "_kwh" if unit == "kwh" else ("_kw", "_kva", "_kvar")
    return max(
        abs(v) for k, v in vars(owner).items() if k.endswith(units) and "_per_" not in k and v
    )


def _nudged(scenario, item, key, step):
    feeder = scenario.feeder

    def moved(things, name_of=lambda one: one.id):
        return tuple(
            replace(one, **{key: getattr(one, key) + step}) if name_of(one) == item else one
            for one in things
        )

    if key == "new_battery_kwh":
        new = Battery("new", item, rating_kva=step / 2, capacity_kwh=step)
        return replace(scenario, batteries=(*scenario.batteries, new))
    if key in ("v_min_pu", "v_max_pu"):
        buses = {bus.name: bus for bus in feeder.buses}
        own = buses.get(item, BusLimits(item))
        buses[item] = replace(own, **{key: (getattr(own, key) or getattr(feeder, key)) + step})
        return replace(scenario, feeder=replace(feeder, buses=tuple(buses.values())))
    kinds = "loads", "capacitors", "pv", "batteries", "evs", "heat_pumps"
    devices = {kind: moved(getattr(scenario, kind)) for kind in kinds}
    return replace(
        scenario, feeder=replace(feeder, lines=moved(feeder.lines, line_name)), **devices
    )
