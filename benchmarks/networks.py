"""Shared and failing networks, in virtual time. No figure depends on the machine's speed."""

import multiprocessing
import statistics
from collections import Counter
from collections.abc import Iterator

import feederflex
from benchmarks.accuracy import gap, simulated, solved
from benchmarks.harness import Figure, ratio
from tests.support import closed_forms
from tests.support.random_fault_plans import PLANS_PER_FEEDER, check_plan
from tests.support.random_feeders import random_feeder
from tests.support.runs import chance, crash, simulate

SAMPLES, FEEDERS, SEEDS, PLANS = 100_000, 20, 20, 2000
LONGEST_PLAN_S = 600  # of the machine's time; the slowest takes about a fiftieth of that
# The bus that dies, the seconds until it returns, and the central optimum in kW.
BRIDGES = ("702", None, 784.11), ("703", None, 809.13), ("702", 15, 829.41)


def figures() -> Iterator[Figure]:
    yield from _closed_forms()
    yield from _bridges()
    lazy = simulated("ieee37", algorithm="admm", encoding="lazy8")
    yield Figure("MB to solution, admm, lazy8", lazy.summary["bytes"] / 1e6, 0.5)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        yield from _async_under_loss(pool)
        yield from _flaky(pool)
        yield from _random_plans(pool)


def _closed_forms() -> Iterator[Figure]:
    found = {form: form(SAMPLES) for form in closed_forms.SAMPLED}
    found[closed_forms.seconds_on_a_saturated_medium] = closed_forms.seconds_on_a_saturated_medium()
    for form, (measured, expected) in found.items():
        name, detail = form.__name__.replace("_", " "), f"{measured:.4g} / {expected:.4g}"
        yield Figure(f"error, {name}, %", 100 * abs(measured / expected - 1), 2, detail=detail)


def _bridges() -> Iterator[Figure]:
    for bus, down_s, optimum_kw in BRIDGES:
        faults = crash(bus, 5, down_s), {"kind": "delay", "ms": 100}
        plan = {"on_lost": "bridge", "rejoin": bool(down_s)}
        for algorithm in ("pcpm", "admm", "async"):
            width_kw = simulate("ieee37", *faults, plan=plan, algorithm=algorithm).device_width_kw
            event = "bridged and back" if down_s else "bridged"
            name = f"gap, {algorithm}, {bus} {event}, %"
            yield Figure(name, 100 * abs(1 - width_kw / optimum_kw), 0.1, detail=f"{width_kw:.2f}")


def _async_under_loss(pool) -> Iterator[Figure]:
    names = ["ieee37-homes", "ieee37-tight", "ieee37"]
    found = pool.map(_gap_under_loss, [*names, *range(FEEDERS)], chunksize=1)
    cases = dict(zip(names, found, strict=False))
    cases[f"the worst of {FEEDERS} random feeders"] = map(max, *found[len(names) :])
    for name, (own_gap, iterations) in cases.items():
        detail = f"{iterations:,} iterations"
        yield Figure(f"gap, async at 30% loss, {name}, %", 100 * own_gap, 0.1, detail=detail)


def _gap_under_loss(case: str | int) -> tuple[float, int]:
    scenario = case if isinstance(case, str) else random_feeder(case, 5 + case, tight=case % 2)
    result = simulated(scenario, algorithm="async", faults={"faults": [chance("drop", 0.3)]})
    best = solved(feederflex.central, scenario)
    if result.mean_loss_kw is None:
        return gap(result, best), result.iterations
    return abs(1 - result.device_width_kw / best.device_width_kw), result.iterations


def _flaky(pool) -> Iterator[Figure]:
    seconds = {
        name: statistics.median(pool.starmap(_flaky_s, [(name, n) for n in range(SEEDS)], 1))
        for name in ("async", "pcpm", "admm")
    }
    for other in ("pcpm", "admm"):
        name = f"virtual time under flaky, async / {other}, median of {SEEDS} seeds"
        yield ratio(name, seconds["async"], seconds[other], "s", at_most=1)


def _flaky_s(algorithm: str, seed: int) -> float:
    return simulated("ieee37", algorithm=algorithm, faults="flaky", seed=seed).summary["virtual_s"]


def _random_plans(pool) -> Iterator[Figure]:
    """A hang ends the benchmark with a TimeoutError."""
    batches = pool.imap(_endings, range(0, PLANS, PLANS_PER_FEEDER))
    endings = Counter()
    for _ in range(PLANS // PLANS_PER_FEEDER):
        endings += batches.next(LONGEST_PLAN_S)
    detail = ", ".join(f"{count} {status}" for status, count in endings.most_common())
    wrong = sum(count for status, count in endings.items() if status.startswith("wrong"))
    yield Figure(f"untrue results of {PLANS:,} random plans", wrong, 0, detail=detail)


def _endings(first: int) -> Counter[str]:
    endings = Counter()
    for number in range(first, first + PLANS_PER_FEEDER):
        try:
            endings[check_plan(number).status] += 1
        except AssertionError:
            endings[f"wrong (plan {number})"] += 1
    return endings
