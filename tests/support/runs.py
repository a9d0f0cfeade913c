"""Small runs under faults, and what the tests ask of them."""

import tempfile

import numpy as np
import pytest

import feederflex
from feederflex.agents.algorithms.registry import BUILT_IN
from feederflex.protocol.messages import ENCODINGS
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.model import Feeder, Line, Scenario
from feederflex.scenarios.profiles import Profiles

# Those whose result does not depend on timing.
ALGORITHMS = [name for name, method in BUILT_IN.items() if not method.asynchronous]
SETPOINT_COLUMNS = ("p_up_kw", "q_up_kvar", "p_low_kw", "q_low_kvar")


def nth_method(number):
    turn, algorithm = divmod(number, len(ALGORITHMS))
    encoding = ENCODINGS[(turn + algorithm) % len(ENCODINGS)]
    return {"algorithm": ALGORITHMS[algorithm], "encoding": encoding}


# Each algorithm and each encoding at least once. The random tests go on through every pair.
METHODS = [nth_method(number) for number in range(max(len(ALGORITHMS), len(ENCODINGS)))]


def method_name(method):
    return "-".join(method.values())


def quick_then_slow(quick, all_of_them):
    slow = (pytest.param(n, marks=pytest.mark.slow) for n in range(quick, all_of_them))
    return [*range(quick), *slow]


def exactly(iterations):
    return {"max_iterations": iterations, "tolerance": 0}


def simulate(scenario, *faults, plan=None, **options):
    """A run in virtual time, whose folder is not kept."""
    with tempfile.TemporaryDirectory() as folder:
        plan = {"faults": list(faults)} | (plan or {})
        return feederflex.run(scenario, out=folder, runtime="sim", faults=plan, **options)


def crash(bus, at_iteration, restart_after_s=None):
    fault = {"kind": "crash", "bus": bus, "at_iteration": at_iteration}
    return fault if restart_after_s is None else fault | {"restart_after_s": restart_after_s}


def pause(bus, at_iteration, seconds):
    return {"kind": "pause", "bus": bus, "at_iteration": at_iteration, "seconds": seconds}


def partition(link, at_iteration, **keys):
    return {"kind": "partition", "link": list(link), "at_iteration": at_iteration, **keys}


def chance(kind, probability, **keys):
    return {"kind": kind, "probability": probability, **keys}


def assert_same_answer(result, calm):
    assert result.status == calm.status, result.reason
    for column in SETPOINT_COLUMNS:
        assert result.devices[column].tobytes() == calm.devices[column].tobytes()


def events(result, name):
    return [event for event in result.events if event["event"] == name]


def total(result, column, *kinds):
    links = result.links
    return int(links[column][np.isin(links["kind"], kinds) if kinds else ...].sum())


def on_tree(parents, slots=2, **limits):
    """A battery and a load at each bus but "0", the substation. `parents` maps bus to parent."""
    return Scenario(
        name="tree",
        slot_minutes=60,
        profiles=Profiles(slots, {}),
        feeder=Feeder(
            "0",
            4.16,
            tuple(Line(a, b, 0.2, 0.2) for b, a in parents.items()),
            **{"power_flow": "linear"} | limits,
        ),
        loads=tuple(Load(f"load{bus}", bus, 100.0, 30.0, min_fraction=0.5) for bus in parents),
        batteries=tuple(Battery(f"battery{bus}", bus, 50.0, 100.0 * int(bus)) for bus in parents),
    )


#   0 - 1 - 2 - 3
#        \- 4
FORK = on_tree({"1": "0", "2": "1", "3": "2", "4": "1"})
