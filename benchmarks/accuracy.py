"""Widths and iterations. These do not depend on the machine's speed."""

import tempfile
from collections.abc import Iterator

import feederflex
from benchmarks.harness import Figure
from feederflex.protocol.messages import ENCODINGS
from feederflex.scenarios.format.reader import built_in_names
from tests.support.random_feeders import random_feeder

MOST_ITERATIONS = {
    ("ieee37", "pcpm"): 1000,
    ("ieee37-tight", "pcpm"): 800,
    ("ieee37", "admm"): 50,
    ("ieee37-tight", "admm"): 60,
}


def figures() -> Iterator[Figure]:
    gaps = []
    for name in built_in_names():
        if feederflex.load(name).feeder.is_unbalanced:
            continue  # the group `phases` has it
        best = solved(feederflex.central, name)
        for algorithm in ("pcpm", "admm"):
            result = simulated(name, algorithm=algorithm)
            gaps.append(gap(result, best))
            widths = f"{result.geomean_width_kw:.2f} kW; central {best.geomean_width_kw:.2f}"
            most = MOST_ITERATIONS.get((name, algorithm))
            yield Figure(f"iterations, {algorithm}, {name}", result.iterations, most, detail=widths)
    for encoding in ENCODINGS[1:]:
        result = simulated("ieee37-tight", algorithm="admm", encoding=encoding)
        gaps.append(gap(result, solved(feederflex.central, "ieee37-tight")))
        yield Figure(f"iterations, admm, ieee37-tight, {encoding}", result.iterations)
    yield Figure("worst gap of those to the central optimum, %", 100 * max(gaps), 0.1)

    for algorithm, count, most_buses, most in (("pcpm", 40, 25, None), ("admm", 60, 120, 400)):
        results = []
        for seed in range(count):
            scenario = random_feeder(seed, buses=4 + seed * 37 % (most_buses - 3))
            results.append(
                (simulated(scenario, algorithm=algorithm), solved(feederflex.central, scenario))
            )
        iterations = sorted(result.iterations for result, _ in results)
        which = f"{algorithm}, {count} random feeders"
        detail = f"median {iterations[count // 2]}; up to {most_buses} buses, 100 kW to 10 MW"
        yield Figure(f"most iterations, {which}", iterations[-1], most, detail=detail)
        yield Figure(f"worst gap, {which}, %", 100 * max(gap(*pair) for pair in results), 0.1)


def simulated(scenario, **options) -> feederflex.Result:
    return solved(feederflex.run, scenario, runtime="sim", **options)


def solved(command, scenario, **options) -> feederflex.Result:
    with tempfile.TemporaryDirectory() as folder:
        result = command(scenario, out=folder, **options)
    if result.status != "converged":
        raise RuntimeError(f"{result}: {result.reason}")
    return result


def gap(result: feederflex.Result, best: feederflex.Result) -> float:
    return abs(1 - result.geomean_width_kw / best.geomean_width_kw)
