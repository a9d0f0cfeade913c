"""Reserve and marginal values. No figure depends on the machine's speed."""

import statistics
import tempfile
from collections import Counter
from collections.abc import Iterator

import numpy as np

import feederflex
from benchmarks.accuracy import simulated
from benchmarks.harness import Figure
from tests.support import markets
from tests.support.independent_physics import ALLOWED
from tests.support.markets import BASELINES, centrally, objective_of, random_products, selling
from tests.support.random_ac_feeders import real_feeder
from tests.support.random_feeders import random_feeder
from tests.support.runs import simulate

SEEDS = range(200, 260)
AC_SEEDS = range(200, 220)
VALUE_SEEDS = range(500, 524)
AC_ITERATIONS = 2000


def figures() -> Iterator[Figure]:
    for part in (_references, _generated, _under_ac, _values):
        yield from part()


def _references() -> Iterator[Figure]:
    for name, products, *references in markets.REFERENCES:
        for baseline, best in zip(BASELINES, references, strict=True):
            scenario = selling(name, products, baseline)
            found = centrally(scenario), simulated(scenario, algorithm="admm")
            worst = max(abs(objective_of(result) / best - 1) for result in found)
            detail = "; ".join(f"{objective_of(r):,.1f}" for r in found)
            detail += f" in {found[1].iterations} iterations"
            label = f"off the reference, {name}, {products[0]['id']}, {baseline}, %"
            yield Figure(label, 100 * worst, 0.1, detail=detail)


def _generated() -> Iterator[Figure]:
    feeders = {seed: random_feeder(seed, 4 + seed * 7 % 27) for seed in SEEDS}
    plain = {seed: simulated(f, algorithm="admm").iterations for seed, f in feeders.items()}
    for baseline in BASELINES:
        ratios, gaps, counts, differing = [], [0.0], [], 0
        for seed, feeder in feeders.items():
            scenario = selling(feeder, random_products(seed), baseline)
            best, result = centrally(scenario), simulate(scenario, algorithm="admm")
            differing += best.status != result.status
            if best.deliverable:
                counts.append(result.iterations)
                ratios.append(result.iterations / plain[seed])
                if objective_of(best) > 0.01:
                    gaps.append(_gap(result, best))
        which = f"{len(ratios)} feasible feeders, {baseline}"
        detail = f"median {statistics.median(counts)} iterations, most {max(counts)}"
        yield Figure(f"iterations / log's, {which}", statistics.median(ratios), 5, detail=detail)
        yield Figure(f"worst gap to central, {which}, %", 100 * max(gaps), 0.1)
        yield Figure(f"statuses unlike central's, of {len(feeders)}, {baseline}", differing, 0)


def _under_ac() -> Iterator[Figure]:
    options = {"algorithm": "admm", "anytime": True, "max_iterations": AC_ITERATIONS}
    misses = []
    for baseline in BASELINES:
        statuses, gaps = Counter(), []
        for seed in AC_SEEDS:
            feeder = real_feeder(seed, 4 + seed * 7 % 16)
            scenario = selling(feeder, random_products(seed), baseline)
            with tempfile.TemporaryDirectory() as folder:
                result = feederflex.run(scenario, out=folder, runtime="sim", **options)
                if result.deliverable:
                    misses.append(markets.activation_misses(result))
            best = centrally(scenario)
            statuses[f"{result.status} (central {best.status})"] += 1
            if result.status == best.status == "converged" and objective_of(best) > 0.01:
                gaps.append(_gap(result, best))
        detail = f"median {100 * statistics.median(gaps):.2g}; {dict(statuses)}"
        yield Figure(f"worst gap to central, AC, {baseline}, %", 100 * max(gaps), 0.1, None, detail)
    for name, most in vars(ALLOWED).items():
        worst = max(getattr(found, name) for found in misses)
        yield Figure(f"activations of {len(misses)} offers, by pandapower, {name}", worst, most)


def _values() -> Iterator[Figure]:
    errors, cells = {"linear": [], "ac": []}, []
    for seed in VALUE_SEEDS:
        scenario = markets.valued_feeder(seed)
        best = centrally(scenario, values=True)
        own = simulate(scenario, algorithm="admm", values=True, max_iterations=AC_ITERATIONS)
        if best.values and own.values and objective_of(best) > 0.01:
            found = markets.value_errors(scenario, (best, own), most=16)
            errors[scenario.feeder.power_flow] += list(100 * found)
            cells += [*best.values["value"], *own.values["value"]]
    for flow, found in errors.items():
        for solver, own in zip(("central", "admm"), np.transpose(found), strict=True):
            detail = f"median {np.nanmedian(own):.2g}; {np.sum(own > 10)} over"
            detail += f", {np.isnan(own).sum()} empty"
            name = f"worst of {len(own)} values against finite differences, {flow}, {solver}, %"
            yield Figure(name, np.nanmax(own), 10, detail=detail)
    yield Figure(f"empty values, of {len(cells)}, %", 100 * np.isnan(cells).mean(), 10)


def _gap(result: feederflex.Result, best: feederflex.Result) -> float:
    return abs(objective_of(result) / objective_of(best) - 1)
