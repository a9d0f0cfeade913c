"""Small unbalanced feeders: three written by hand, and a seeded generator.

Each function gives a loaded `Scenario`, whose uncontrolled flow keeps every limit.
"""

import numpy as np

from feederflex.scenarios.format.reader import load
from tests.support.nodal_flow import nodal_flow

# Ohms and microsiemens a kilometre.
OVERHEAD = {
    "id": "overhead",
    "r_ohm": [[0.29], [0.10, 0.30], [0.09, 0.10, 0.29]],
    "x_ohm": [[0.67], [0.31, 0.65], [0.24, 0.26, 0.66]],
    "b_us": [[3.5], [-1.1, 3.7], [-0.4, -0.7, 3.3]],
}
TWO_WIRE = {"id": "two-wire", "r_ohm": [[0.82], [0.13, 0.83]], "x_ohm": [[0.84], [0.29, 0.84]]}
CABLE = {
    "id": "cable",
    "r_ohm": [[0.49], [0.20, 0.48], [0.18, 0.20, 0.49]],
    "x_ohm": [[0.27], [0.02, 0.25], [-0.01, 0.02, 0.27]],
    "b_us": [[55], [0, 55], [0, 0, 55]],
}
TRIPLEX = {
    "id": "triplex",
    "r_ohm": [[0.66], [0.06, 0.66], [0.06, 0.06, 1.02]],
    "x_ohm": [[0.89], [0.80, 0.89], [0.81, 0.81, 0.91]],
}


def _day(name, slots):
    """The heading of a scenario whose slots run from the morning to the evening's peak."""
    hours = np.linspace(9, 19, slots) if slots > 1 else np.array([15.0])
    homes = 0.45 + 0.55 * np.exp(-(((hours - 19) / 4) ** 2))
    sun = np.clip(np.cos((hours - 12.5) / 13 * np.pi), 0, None)
    profiles = {"homes": homes.round(3).tolist(), "sun": sun.round(3).tolist()}
    return {"name": name, "slot_minutes": 60, "profiles": profiles}


def _line(start, end, **keys):
    return {"from": start, "to": end, **keys}


def _device(name, bus, phases=None, connection=None, **keys):
    return {"id": name, "bus": bus, "phases": phases, "connection": connection, **keys}


def _load(name, bus, p_kw, phases=None, connection=None, **keys):
    keys = {"p_kw": p_kw, "q_kvar": 0.35 * p_kw, "profile": "homes", **keys}
    return _device(name, bus, phases, connection, **keys)


def _pv(name, bus, rating_kva, phases=None, connection=None, **keys):
    return _device(name, bus, phases, connection, rating_kva=rating_kva, profile="sun", **keys)


def _battery(name, bus, rating_kva, phases=None, connection=None):
    keys = {"rating_kva": rating_kva, "capacity_kwh": 2 * rating_kva}
    return _device(name, bus, phases, connection, **keys)


def wye_with_laterals(slots=4, **overrides):
    """Four wires at 4.16 kV, laterals of two phases and of one, and a delta-wye transformer."""
    feeder = {
        "substation": "grid",
        "phases": "abc",
        "base_kv": 4.16,
        "v_substation_pu": 1.02,
        "source_r_ohm": 0.01,
        "source_x_ohm": 0.06,
        "line_codes": [OVERHEAD, TWO_WIRE],
        "lines": [
            _line("grid", "fork", id="trunk", code="overhead", length=1.0, rating_a=200),
            _line("fork", "town", code="overhead", length=0.6),
            _line("fork", "hamlet", phases="bc", code="two-wire", length=0.5),
            _line("farm", "hamlet", id="spur", phases="c", r_ohm=0.5, x_ohm=0.4, rating_a=25),
        ],
        "transformers": [
            _line("town", "mill", id="mill", connection="delta-wye", kva=300, to_kv=0.48)
            | {"r_percent": 1.1, "x_percent": 3.0}
        ],
    }
    devices = {
        "loads": [
            _load("town-a", "town", 160, "a", p_exponent=1, q_exponent=1),
            _load("town-b", "town", 90, "b", min_fraction=0.7),
            _load("town-ca", "town", 110, "ca", "delta", p_exponent=2, q_exponent=2),
            _load("hamlet", "hamlet", 80, p_z_share=0.3, p_i_share=0.2, q_z_share=0.6),
            _load("farm", "farm", 35),
            _load("mill", "mill", 150, min_fraction=0.8),
        ],
        "capacitors": [_device("bank", "fork", q_kvar=90)],
        "pv": [_pv("barn", "farm", 70), _pv("roof", "mill", 60, "b")],
        "batteries": [_battery("shed", "farm", 40), _battery("depot", "town", 60)],
    }
    return load({**_day("wye", slots), "feeder": feeder, **devices}, overrides)


def delta_with_regulator(slots=4, **overrides):
    """Three wires at 4.8 kV beyond a delta-delta transformer and an open-delta regulator."""
    relay = {"connection": "delta", "set_v": 121, "ct_a": 200, "r_v": 1.5, "x_v": 1.0}
    feeder = {
        "substation": "grid",
        "phases": "abc",
        "base_kv": 33,
        "line_codes": [CABLE],
        "transformers": [
            _line("grid", "yard", id="main", connection="delta-delta", kva=1500, to_kv=4.8)
            | {"r_percent": 1.5, "x_percent": 7.0}
        ],
        "regulators": [
            _line("yard", "head", id="reg-ab", phases="ab", **relay),
            _line("yard", "head", id="reg-cb", phases="cb", **relay),
        ],
        "lines": [
            _line("head", "fork", id="trunk", code="cable", length=1.2, rating_a=150),
            _line("fork", "east", code="cable", length=1.0),
            _line("fork", "west", code="cable", length=0.7),
        ],
    }
    devices = {
        "loads": [
            _load("fork", "fork", 300, "abc", "delta"),
            _load("east-ab", "east", 170, "ab", "delta", p_exponent=1, q_exponent=1),
            _load("east-ca", "east", 120, "ca", "delta", min_fraction=0.7),
            _load("west", "west", 140, "bc", "delta", p_exponent=2, q_exponent=2),
        ],
        "pv": [_pv("field", "east", 150, "bc", "delta")],
        "batteries": [_battery("depot", "west", 80, "abc", "delta")],
    }
    return load({**_day("delta", slots), "feeder": feeder, **devices}, overrides)


def centre_tap_with_neutral(slots=4, **overrides):
    """Two homes at 120 and 240 V, on triplex whose neutral is earthed through resistances."""
    feeder = {
        "substation": "grid",
        "phases": "abc",
        "base_kv": 12.47,
        "v_substation_pu": 1.02,
        "line_codes": [TRIPLEX],
        "lines": [
            _line("grid", "pole", phases="b", r_ohm=1.7, x_ohm=1.5),
            _line("drop", "home-1", id="service", code="triplex", length=0.03, rating_a=120),
            _line("home-1", "home-2", code="triplex", length=0.03),
        ],
        "transformers": [
            _line("pole", "drop", id="can", connection="centre-tap", kva=37.5, to_kv=0.24)
            | {"r_percent": 1.2, "x_percent": 1.7, "has_neutral": True}
        ],
        "shunts": [
            {"id": "pole-rod", "bus": "drop", "conductors": "n", "r_ohm": 5},
            {"id": "home-rod", "bus": "home-2", "conductors": "n", "r_ohm": 25},
        ],
    }
    devices = {
        "loads": [
            _load("lights", "home-1", 2.5, "a", p_exponent=1.5, q_exponent=2),
            _load("range", "home-1", 5, "ab", "delta", min_fraction=0.5),
            _load("sockets", "home-2", 1.5, "b"),
        ],
        "pv": [_pv("roof", "home-2", 9, "ab", "delta")],
        "batteries": [
            _battery("wall", "home-2", 5, "ab", "delta"),
            _battery("ups", "home-1", 2, "a"),
        ],
    }
    return load({**_day("centre-tap", slots), "feeder": feeder, **devices}, overrides)


HAND_WRITTEN = wye_with_laterals, delta_with_regulator, centre_tap_with_neutral


def unbalanced_feeder(seed, buses=8, slots=4):
    """A random feeder of so many buses, whose limits lie just outside its uncontrolled flow.

    A seed of 3k + 1 has regulators, and one of 4k + 2 or 4k + 3 has rated lines. One of 5k + 4 is
    a three-wire delta. Odd seeds have tight voltage limits.
    """
    rng = np.random.default_rng(seed)
    is_delta, has_regulators = seed % 5 == 4, seed % 3 == 1
    feeder, places = _random_tree(rng, buses, is_delta, has_regulators)
    devices = _random_devices(rng, places, is_delta)
    written = {**_day(f"unbalanced-{seed}", slots), "feeder": feeder, **devices}
    for _ in range(20):
        flow = nodal_flow(load(written))
        if flow and flow.lowest_pu > 0.93 and flow.highest_pu < 1.07:
            break
        for line in feeder["lines"]:
            for key in {"length", "r_ohm", "x_ohm", "r0_ohm", "x0_ohm"} & set(line):
                line[key] = round(0.7 * line[key], 9)
    else:
        raise AssertionError(f"seed {seed} gives no sound feeder")
    room = (0.002 if seed % 2 else 0.03) + (0.011 if has_regulators else 0)
    feeder["v_min_pu"] = round(flow.lowest_pu - room, 4)
    feeder["v_max_pu"] = round(flow.highest_pu + room, 4)
    if seed % 4 >= 2:
        for line in feeder["lines"]:
            if (amps := flow.most_amps(line["to"])) > 0.1 and rng.random() < 0.4:
                line["rating_a"] = round(amps * rng.uniform(1.05, 1.3), 3)
    return load(written)


def _random_tree(rng, buses, is_delta, has_regulators):
    """Return the feeder, and the phases of each bus that may have devices."""
    feeder = {
        "substation": "0",
        "phases": "abc",
        "base_kv": 12.47,
        "v_substation_pu": round(rng.uniform(1.0, 1.03), 3),
        "line_codes": [OVERHEAD, TWO_WIRE, CABLE],
        **{kind: [] for kind in ("lines", "transformers", "regulators")},
    }
    if rng.random() < 0.5:
        feeder |= {"source_r_ohm": 0.1, "source_x_ohm": 0.8, "source_x0_ohm": 1.2}
    impedance = {"r_percent": 1.0, "x_percent": 3.0}
    primary, places = {"0": "abc"}, {}
    for number in range(1, buses):
        name, parent = str(number), str(rng.choice(list(primary)[-3:]))
        phases, ends = primary[parent], _line(parent, name)
        if is_delta and number == 1:
            bank = {"connection": "delta-delta", "kva": 5000, "to_kv": 12.47}
            feeder["transformers"].append(ends | {"id": "main", **bank, **impedance})
            del primary["0"]
        elif has_regulators and number == 2:
            units = ["ab", "cb"] if is_delta else [phases] if rng.random() < 0.4 else list(phases)
            relay = {"set_v": 122, "ct_a": 100, "r_v": 0.5, "x_v": 0.5}
            relay["connection"] = "delta" if is_delta else "wye"
            feeder["regulators"] = [ends | {"id": f"reg-{u}", "phases": u, **relay} for u in units]
        elif number > 2 and rng.random() < 0.2:
            bank = {"connection": "delta-wye", "to_kv": 0.48}
            if len(phases) < 3 or rng.random() < 0.5:
                bank = {"connection": "centre-tap", "to_kv": 0.24}
                bank["phases"] = phases[: 2 if is_delta else 1]
            kva = round(6000 / buses, 3)
            feeder["transformers"].append(
                ends | {"id": f"t{name}", "kva": kva, **bank, **impedance}
            )
            places[name] = "ab" if "phases" in bank else "abc"
            continue
        else:
            if number > 2 and not is_delta and rng.random() < 0.35:
                phases = "".join(
                    sorted(rng.choice(list(phases), rng.integers(len(phases)) + 1, False))
                )
            length = round(rng.uniform(0.5, 1.5) * 25 / buses, 4)
            kind = {"code": str(rng.choice(["overhead", "cable"])), "length": length}
            if len(phases) == 2:
                kind["code"] = "two-wire"
            elif len(phases) == 1:
                kind = {"r_ohm": 0.8 * length, "x_ohm": 0.6 * length}
            feeder["lines"].append(ends | {"id": f"l{name}", "phases": phases, **kind})
        primary[name] = places[name] = phases
    return feeder, places


def _random_devices(rng, places, is_delta):
    size_kw = 1500 / len(places)
    models = [{}, {"p_exponent": 1, "q_exponent": 1}, {"p_exponent": 2, "q_exponent": 2}]
    models += [{"p_exponent": 0.8, "q_exponent": 3}, {"p_z_share": 0.4, "p_i_share": 0.3}]

    def across(phases):
        if is_delta or (len(phases) > 1 and rng.random() < 0.3):
            count, connection = rng.integers(2, len(phases) + 1), "delta"
        else:
            count, connection = rng.integers(1, len(phases) + 1), "wye"
        return "".join(sorted(rng.choice(list(phases), count, replace=False))), connection

    def size(share):
        return round(share * size_kw * rng.uniform(0.5, 1.2), 3)

    devices = {kind: [] for kind in ("loads", "capacitors", "pv", "batteries")}
    for number, (bus, phases) in enumerate(reversed(places.items())):
        if rng.random() < 0.85:
            keys = models[rng.integers(len(models))] | {"min_fraction": rng.choice([1, 1, 0.7])}
            devices["loads"].append(_load(f"load-{bus}", bus, size(1), *across(phases), **keys))
        if rng.random() < 0.4 or number == 0:
            keys = {"max_kvar": 0} if rng.random() < 0.4 else {}
            devices["pv"].append(_pv(f"pv-{bus}", bus, size(0.8), *across(phases), **keys))
        if rng.random() < 0.25 or number == 0:
            devices["batteries"].append(_battery(f"battery-{bus}", bus, size(0.5), *across(phases)))
        if rng.random() < 0.1:
            bank = _device(f"bank-{bus}", bus, *across(phases), q_kvar=size(0.3))
            devices["capacitors"].append(bank)
    return devices
