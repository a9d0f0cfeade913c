"""ADMM's worst cases: many small feeders whose voltage limits leave very little room."""

import statistics
from collections.abc import Iterator

import numpy as np

import feederflex
from benchmarks.accuracy import gap, simulated, solved
from benchmarks.harness import Figure
from tests.support.random_feeders import random_feeder

SEEDS = range(10_000, 10_400)
MOST_ITERATIONS = 400
LEAST_SAFE_SHARE = {10: 0.9, 40: 0.99}  # of the optimum, after so many iterations


def figures() -> Iterator[Figure]:
    safe_shares = {count: [] for count in LEAST_SAFE_SHARE}
    for utility in ("log", "quadratic"):
        iterations, gaps = [], []
        for seed in SEEDS:
            if (seed % 5 == 0) != (utility == "quadratic"):
                continue
            scenario = random_feeder(seed, 5 + seed * 13 % 30, tight=True, utility=utility)
            result = simulated(scenario, algorithm="admm")
            best = solved(feederflex.central, scenario)
            iterations.append(result.iterations)
            if best.geomean_width_kw:  # the quadratic optimum may leave a slot with no width
                gaps.append(gap(result, best))
                for count, shares in safe_shares.items():
                    shares.append(_safe_width_kw(result, count) / best.geomean_width_kw)
        iterations.sort()
        which = f"admm, {len(iterations)} tight feeders, {utility}"
        over = sum(count > MOST_ITERATIONS for count in iterations)
        detail = f"median {iterations[len(iterations) // 2]}; {over} need over {MOST_ITERATIONS}"
        yield Figure(f"most iterations, {which}", iterations[-1], MOST_ITERATIONS, detail=detail)
        yield Figure(f"worst gap, {which}, %", 100 * max(gaps), 0.1)
    for count, shares in safe_shares.items():
        name = f"safe width / optimum after {count} iterations, median of {len(shares)}"
        detail = f"{shares.count(0)} have none yet"
        yield Figure(name, statistics.median(shares), None, LEAST_SAFE_SHARE[count], detail)


def _safe_width_kw(result: feederflex.Result, iterations: int) -> float:
    checks = result.convergence
    return float(np.nan_to_num(checks["safe_width_kw"][checks["iteration"] <= iterations][-1]))
