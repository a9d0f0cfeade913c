"""Random trees under random faults that heal must give the calm run's set-points, to the byte.

A failure replays from its number: `check_plan(number)`.
"""

import functools
import itertools
import random

import pytest

from feederflex.agents.hosting import checkpoints
from feederflex.agents.hosting.checkpoints import CHECKPOINT_EVERY, MemoryCheckpoints
from feederflex.agents.hosting.fault_injector import Halt
from feederflex.agents.hosting.host import Host
from feederflex.protocol.faults import Crash
from tests.support.random_feeders import SUBSTATION, random_feeder
from tests.support.runs import (
    FORK,
    METHODS,
    assert_same_answer,
    chance,
    crash,
    events,
    exactly,
    method_name,
    nth_method,
    partition,
    pause,
    quick_then_slow,
    simulate,
    total,
)

PLANS, QUICK_PLANS, PLANS_PER_FEEDER = 2000, 40, 5
# Outages last under a second each, and so no run of them comes near this.
LOST_AFTER_S = 60


@functools.lru_cache(maxsize=1)
def calm_case(number):
    """A feeder, the options to run it with, and its calm result."""
    rng = random.Random(number)
    scenario = random_feeder(number, buses=rng.randint(2, 6), slots=rng.randint(1, 3))
    # Mostly past a checkpoint or two. A loose tolerance lets the stopping check end some runs.
    options = nth_method(number) | rng.choice(
        [
            exactly(rng.randint(1, 20)),
            exactly(CHECKPOINT_EVERY + rng.randint(-1, 10)),
            {"max_iterations": 2 * CHECKPOINT_EVERY + rng.randint(0, 10), "tolerance": 0.1},
        ]
    )
    return scenario, options, simulate(scenario, **options)


def random_faults(rng, lines, last):
    buses = sorted({bus for line in lines for bus in line})

    def when():
        checkpoint = CHECKPOINT_EVERY * rng.randint(1, 2) + rng.randint(-1, 2)
        return min(last, rng.choice([0, 1, last - 1, last, checkpoint, rng.randint(0, last)]))

    def outage_s():
        return rng.choice([0, 0.001, rng.random()])

    def scope():
        keys = {}
        if rng.random() < 0.4:
            keys |= {"link": rng.sample(rng.choice(lines), 2), "one_way": rng.random() < 0.5}
        if rng.random() < 0.3:
            keys |= zip(("from_iteration", "to_iteration"), sorted([when(), when()]), strict=True)
        return keys

    of_links = [
        chance("drop", rng.uniform(0, 0.3)),
        chance("duplicate", rng.random()),
        chance("reorder", rng.random()),
        chance("corrupt", rng.uniform(0, 0.2)),
        {"kind": "burst", "enter": rng.uniform(0, 0.05), "leave": rng.uniform(0.2, 1)},
        {"kind": "delay", "ms": rng.choice([0, 1, 50]), "jitter_ms": rng.choice([0, 1, 50])},
        {"kind": "bandwidth", "kbit_s": rng.choice([40, 1000])},
    ]
    faults = [fault | scope() for fault in of_links if rng.random() < 0.35]
    for _ in range(rng.randint(0 if faults else 1, 3)):
        at, line = when(), rng.sample(rng.choice(lines), 2)
        faults += rng.choice(
            [
                [partition(line, at, seconds=outage_s(), one_way=rng.random() < 0.3)],
                [pause(rng.choice(buses), at, outage_s())],
                [crash(rng.choice(buses), at, outage_s())],
                [crash(SUBSTATION, at, outage_s())],
                [crash(bus, at, outage_s()) for bus in line],
                [crash(bus, at, outage_s()) for bus in buses],
            ]
        )
    rng.shuffle(faults)
    return faults


def lines_of(scenario):
    return [(line.from_bus, line.to_bus) for line in scenario.feeder.lines]


def check_plan(number):
    scenario, options, calm = calm_case(number // PLANS_PER_FEEDER)
    rng = random.Random(f"plan {number}")
    faults = random_faults(rng, lines_of(scenario), calm.iterations)
    plan = {"lost_after_s": LOST_AFTER_S, "on_lost": rng.choice(["fail", "exclude"])}

    result = simulate(scenario, *faults, plan=plan, seed=number, **options)

    assert_same_answer(result, calm)
    assert result.iterations == calm.iterations
    assert not events(result, "start-again")
    assert total(result, "messages", "iteration") == total(calm, "messages", "iteration")
    for kind in ("crash", "pause"):
        assert len(events(result, kind)) == sum(fault["kind"] == kind for fault in faults)


@pytest.mark.parametrize("number", range(QUICK_PLANS))
def test_a_healed_plan_gives_the_calm_result(number):
    check_plan(number)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(QUICK_PLANS, QUICK_PLANS + PLANS))
def test_two_thousand_more_plans(number):
    check_plan(number)


@pytest.mark.parametrize("number", quick_then_slow(9, 300))
def test_agents_killed_at_any_moment_give_the_calm_result(number, monkeypatch):
    """A plan kills only between iterations. A hand can strike in set-up, or after the verdict."""
    scenario, options, calm = calm_case(number // PLANS_PER_FEEDER)
    rng = random.Random(f"kills {number}")
    faults = random_faults(rng, lines_of(scenario), calm.iterations)
    faults.append(crash(SUBSTATION, calm.iterations + 1))  # never due, but agents now checkpoint
    run, steps, kills = Host.run, itertools.count(), []
    moments = {rng.randrange(12), *(rng.randrange(calm.summary["messages"]) for _ in range(4))}

    def run_and_kill(host, _):
        run(host, 1)
        is_ending = any(n.report().iteration == calm.iterations for n in host.nodes.values())
        is_due = next(steps) in moments or (is_ending and len(kills) < 9 and rng.random() < 0.2)
        if is_due and host.nodes:
            kills.append(bus := rng.choice(sorted(host.nodes)))
            down_s = rng.choice([0, 0.1])
            raise Halt(bus, Crash(kind="crash", bus=bus, at_iteration=0, restart_after_s=down_s))

    monkeypatch.setattr(Host, "run", run_and_kill)
    result = simulate(scenario, *faults, plan={"lost_after_s": LOST_AFTER_S}, **options)

    assert kills
    assert_same_answer(result, calm)
    assert not events(result, "start-again")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=method_name)
@pytest.mark.parametrize("buses", ["0", "3", "12"])
def test_agents_start_again_if_a_checkpoint_is_lost(buses, method, monkeypatch):
    """The iterations already spent still count towards the limit."""
    monkeypatch.setattr(MemoryCheckpoints, "load_own", lambda *_: None)
    monkeypatch.setattr(checkpoints, "CHECKPOINT_EVERY", 4)
    faults = [crash(bus, 8, 0.1) for bus in buses] + [chance("drop", 0.2)]
    result = simulate(FORK, *faults, **exactly(16), **method)
    assert events(result, "start-again")
    assert result.iterations == 16
    result, calm = simulate(FORK, *faults, **method), simulate(FORK, **method)
    assert (result.status, events(result, "start-again") != []) == ("converged", True)
    assert result.geomean_width_kw == pytest.approx(calm.geomean_width_kw, rel=1e-3)
