"""Random plans of shared media, packets, slow computing, outages and lost buses, on random trees.

`check_plan(number)` replays one, and fails if the run claims anything that is not true.
"""

import functools
import random

import pytest

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import assess
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.results.tables import setpoints_kw
from feederflex.protocol.messages import ENCODINGS
from feederflex.scenarios.arrays import KW_PER_MW
from feederflex.scenarios.problem import build_problem
from tests.support.random_feeders import random_feeder
from tests.support.runs import assert_same_answer, chance, events, simulate

PLANS_PER_FEEDER = 20
MOST_ITERATIONS = 3000


@functools.lru_cache(maxsize=1)
def feeder(number):
    rng = random.Random(number)
    return random_feeder(number, buses=rng.randint(3, 7), slots=rng.randint(1, 3))


@functools.lru_cache(maxsize=64)
def optimum(number, lost, feeders=feeder):
    problem = build_problem(feeders(number)).with_fallback(lost)
    return problem, solve_centrally(problem)


@functools.lru_cache(maxsize=16)
def calm_run(number, algorithm, encoding, feeders=feeder):
    options = {"algorithm": algorithm, "encoding": encoding, "max_iterations": MOST_ITERATIONS}
    return simulate(feeders(number), **options)


def network(rng, lines, buses):
    """Faults that only slow a run."""

    def scope():
        links = [list(line) for line in rng.sample(lines, rng.randint(1, len(lines)))]
        return rng.choice([{}, {}, {"links": links}, {"bus": rng.choice(buses)}])

    faults = [
        {"kind": "medium", "kbit_s": rng.choice([100, 1000])} | scope(),
        {"kind": "medium", "kbit_s": 300} | scope(),
        {"kind": "packets", "mtu_bytes": rng.choice([40, 127]), "header_bytes": 12} | scope(),
        {"kind": "compute", "ms": rng.choice([1, 20]), "jitter_ms": rng.choice([0, 10])},
        {"kind": "compute", "ms": 100, "bus": rng.choice(buses)},
        {"kind": "outages", "of": "links", "mean_up_s": 2, "mean_down_s": 0.05} | scope(),
        {"kind": "bandwidth", "kbit_s": 1000} | scope(),
        {"kind": "burst", "enter": 0.01, "leave": 0.5} | scope(),
        chance("drop", rng.uniform(0, 0.1)) | scope(),
        *(chance(kind, 0.05) | scope() for kind in ("corrupt", "reorder", "duplicate")),
    ]
    delay = {"kind": "delay", "ms": rng.choice([2, 20]), "jitter_ms": rng.choice([0, 5])}
    return [delay, *(fault for fault in faults if rng.random() < 0.25)]


def healing(rng, lines, buses):
    at_s, lasts_s = rng.uniform(0, 1), rng.choice([0, rng.random()])
    faults = [
        {"kind": "outages", "of": "buses", "mean_up_s": rng.choice([1, 5]), "mean_down_s": 0.1},
        {"kind": "crash", "bus": rng.choice(buses), "at_s": at_s, "restart_after_s": lasts_s},
        {"kind": "pause", "bus": rng.choice(buses), "at_s": rng.random(), "seconds": lasts_s},
        {"kind": "partition", "link": list(rng.choice(lines)), "at_s": at_s, "seconds": lasts_s},
    ]
    return {"lost_after_s": 60}, [fault for fault in faults if rng.random() < 0.5]


def losing(rng, lines, buses):
    """Buses die once set-up is over, and some come back."""
    plan = {"lost_after_s": 3, "on_lost": rng.choice(["bridge", "bridge", "exclude"])}
    faults = [
        {"kind": "crash", "bus": bus, "at_iteration": rng.randint(2, 6)}
        | rng.choice([{}, {"restart_after_s": rng.uniform(0, 10)}])
        for bus in rng.sample(buses[1:], rng.randint(1, min(3, len(buses) - 1)))
    ]
    return plan | {"rejoin": rng.random() < 0.6}, faults


def harsh(rng, lines, buses):
    """A run may well fail."""
    plan = {"lost_after_s": rng.choice([0.3, 1]), "on_lost": rng.choice(["bridge", "exclude"])}
    spells = {"kind": "outages", "mean_up_s": rng.choice([2, 10]), "mean_down_s": 1}
    cut = {"kind": "partition", "at_s": rng.uniform(0.3, 2), "one_way": rng.random() < 0.5}
    faults = [
        spells | {"of": "links"},
        spells | {"of": "buses", "bus": rng.choice(buses[1:])},
        spells | {"of": "buses"},
        cut | {"link": rng.sample(rng.choice(lines), 2)},
        cut | {"link": rng.sample(rng.choice(lines), 2), "seconds": 3 * rng.random()},
        {"kind": "pause", "bus": rng.choice(buses), "at_s": 2 * rng.random(), "seconds": 2},
        {"kind": "medium", "kbit_s": rng.choice([0.5, 20])},
    ]
    return plan | {"rejoin": rng.random() < 0.7}, [f for f in faults if rng.random() < 0.35]


def check_plan(number, feeders=feeder, rel=1e-3):
    """Returns the run. `feeders` gives a scenario by its number."""
    rng, case = random.Random(f"hardship {number}"), number // PLANS_PER_FEEDER
    scenario, kind = feeders(case), (healing, losing, harsh)[number % 3]
    lines = [(line.from_bus, line.to_bus) for line in scenario.feeder.lines]
    substation = scenario.feeder.substation
    buses = [substation, *sorted({bus for line in lines for bus in line} - {substation})]
    plan, faults = kind(rng, lines, buses)
    faults += network(rng, lines, buses)
    algorithm, encoding = rng.choice(["admm", "admm", "pcpm", "async"]), rng.choice(ENCODINGS)
    options = {"algorithm": algorithm, "encoding": encoding, "max_iterations": MOST_ITERATIONS}

    result = simulate(scenario, *faults, plan=plan, seed=number, **options)

    lost = result.summary["lost"]
    assert not events(result, "error"), result.reason
    if kind is healing and algorithm != "async":
        assert_same_answer(result, calm_run(case, algorithm, encoding, feeders))
    if kind is not harsh:
        assert result.status != "failed", result.reason
        given_up = {
            event["bus"] for event in events(result, "bridged") + events(result, "excluded")
        }
        assert given_up <= {fault["bus"] for fault in faults if fault["kind"] == "crash"}
    if result.deliverable or result.status == "infeasible":
        problem, best = optimum(case, tuple(lost), feeders)
        assert (result.status == "infeasible") == (best.status == "infeasible"), result.reason
    if result.deliverable:
        assert result.status == ("degraded" if lost else "converged")
        setpoints = setpoints_kw(result.devices, problem) / KW_PER_MW
        assert not assess(scenario, problem, setpoints).breaches
        best_kw = limits.width_kw(problem, best.setpoints)
        assert result.device_width_kw == pytest.approx(best_kw, rel=rel, abs=1e-3)
    return result
