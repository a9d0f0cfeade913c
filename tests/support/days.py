"""Days of operation: a small real feeder, and random plans of faults for any."""

import random
import tempfile
from pathlib import Path

import numpy as np

import feederflex
from tests.support import random_fault_plans
from tests.support.independent_physics import ALLOWED, level_excess
from tests.support.random_ac_feeders import real_feeder

#   0 - 1 - 2 - 4 - 6
#        \- 3 - 5
HOMES = real_feeder(3, buses=7, slots=12, tight=False)


def operated(scenario, *faults, plan=None, **options):
    """A day in virtual time, whose folder is not kept unless `out` is given."""
    with tempfile.TemporaryDirectory() as folder:
        plan = {"faults": list(faults)} | (plan or {}) if faults or plan else None
        options = {"out": folder, "runtime": "sim", "algorithm": "admm"} | options
        return feederflex.operate(scenario, faults=plan, **options)


def for_slots(kind, at_slot, slots=None, **keys):
    return {"kind": kind, "at_slot": at_slot, **keys} | ({"slots": slots} if slots else {})


def assert_devices_kept_their_limits(result):
    """By their own set-points: no store had to overrule one."""
    slots = len(result.operation["slot"])
    ids, p_kw = list(result.delivered["device"][::slots]), result.delivered["p_kw"]
    assert level_excess(result.scenario, ids, p_kw.reshape(-1, 1, slots)) <= ALLOWED.level
    assert (result.summary["device_breaches"], result.summary["overruled"]) == (0, 0)


def check_day(number):
    """Returns the day, under a random plan. Only one that strikes before the day may fail it."""
    rng = random.Random(f"day {number}")
    scenario = real_feeder(number // 10, rng.randint(3, 6), 8, tight=False)
    lines = [(line.from_bus, line.to_bus) for line in scenario.feeder.lines]
    buses = sorted({bus for line in lines for bus in line})

    def when(key):
        length = rng.choice([{}, {"slots": rng.randint(1, 3)}, {key: 3 * rng.random()}])
        return {"at_slot": rng.randrange(8)} | length

    faults = [
        *({"kind": "crash", "bus": rng.choice(buses)} | when("restart_after_s") for _ in range(2)),
        {
            "kind": "partition",
            "link": rng.sample(rng.choice(lines), 2),
            "one_way": rng.random() < 0.3,
        }
        | when("seconds"),
        for_slots("pause", rng.randrange(8), rng.randint(1, 3), bus=rng.choice(buses)),
        for_slots("false-data", rng.randrange(8), 2, bus=rng.choice(buses), scale=0.5),
        for_slots("drop", rng.randrange(8), 3, probability=rng.choice([0.3, 1])),
        for_slots("outages", 0, of=rng.choice(["buses", "links"]), mean_up_s=3, mean_down_s=0.3),
    ]
    faults = [fault for fault in faults if rng.random() < 0.35]
    faults += [fault | {"at_slot": 0} for fault in random_fault_plans.network(rng, lines, buses)]
    on_lost = rng.choice(["fail", "exclude", "bridge"])
    plan = {"on_lost": on_lost, "rejoin": on_lost != "fail" and rng.random() < 0.6}
    algorithm = rng.choice(["admm", "admm", "admm", "async", "pcpm"])
    options = {
        "algorithm": algorithm,
        "encoding": rng.choice(["float64", "delta8", "lazy8"]),
        "replan_every": (every := rng.choice([None, 2, 3])),
        "time_limit": every and rng.choice([0.2, 3, 30 if algorithm == "admm" else 1]),
        "tolerance": 0.02,
        "slot_seconds": 2,
    }
    result = operated(scenario, *faults, plan=plan | {"lost_after_s": 1}, seed=number, **options)
    assert result.status == "converged", result.reason
    assert [event for event in result.events if event["event"] == "error"] == []
    assert len(result.operation["slot"]) == 8
    assert_devices_kept_their_limits(result)
    return result


def true_day(scenario, folder, factor, kind="pv"):
    """Writes a table for `actual`, with the profiles of one kind of device multiplied by slot."""
    names = sorted({device.profile for device in getattr(scenario, kind)} - {None})
    columns = [factor * scenario.profiles.series(name) for name in names]
    path = Path(folder, "true.csv")
    np.savetxt(path, np.transpose(columns), "%.17g", ",", header=",".join(names), comments="")
    return path
