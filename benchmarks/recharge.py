"""Stores that recharge. No figure depends on the machine's speed."""

import statistics
import tempfile
from collections.abc import Iterator

import feederflex
from benchmarks.accuracy import simulated, solved
from benchmarks.harness import Figure
from tests.support.independent_physics import ALLOWED, Misses
from tests.support.random_ac_feeders import made_linear, real_feeder
from tests.support.recharging import recharging, sequence_misses

# From Clarabel, on an independent model with linear flow: the ordered optimum, and with recharge.
REFERENCES = {
    "ieee37": (829.41, 1088.70),
    "ieee37-cloudy": (580.84, 744.01),
    "ieee37-tight": (658.54, 790.57),
    "ieee37-big-battery": (1025.42, 1126.30),
}
SEEDS = range(700, 750)
SEQUENCES = 20  # on each generated feeder


def figures() -> Iterator[Figure]:
    yield from _references()
    yield from _generated()


def _references() -> Iterator[Figure]:
    for name, (ordered, best) in REFERENCES.items():
        scenario = recharging(feederflex.load(name))
        found = [solved(feederflex.central, scenario)]
        found += [simulated(scenario, algorithm=method) for method in ("admm", "pcpm")]
        worst = max(abs(result.device_width_kw / best - 1) for result in found)
        detail = "; ".join(f"{r.device_width_kw:,.2f} kW in {r.iterations}" for r in found)
        detail += f"; a gain of {best / ordered - 1:.0%}"
        yield Figure(f"off the reference, {name}, %", 100 * worst, 0.1, detail=detail)


def _generated() -> Iterator[Figure]:
    """Each has lossy batteries, cars, heat pumps and rated lines. Both flows are tried."""
    gaps, gains, ratios = ({"linear": [], "ac": []} for _ in range(3))
    misses: list[Misses] = []
    for seed in SEEDS:
        feeder = real_feeder(seed, 4 + seed * 7 % 12, ordering="all")
        for flow, ordered in (("linear", made_linear(feeder)), ("ac", feeder)):
            before, scenario = simulated(ordered, algorithm="admm"), recharging(ordered)
            best = solved(feederflex.central, scenario)
            with tempfile.TemporaryDirectory() as folder:
                result = feederflex.run(scenario, out=folder, runtime="sim", algorithm="admm")
                if flow == "ac":
                    misses.append(sequence_misses(result, SEQUENCES, seed))
            gaps[flow].append(abs(result.device_width_kw / best.device_width_kw - 1))
            gains[flow].append(result.device_width_kw / before.device_width_kw - 1)
            ratios[flow].append(result.iterations / before.iterations)
    for flow, own in gains.items():
        which = f"{len(SEEDS)} feeders, {flow}"
        yield Figure(f"worst gap to central, {which}, %", 100 * max(gaps[flow]), 0.1)
        detail = f"median {statistics.median(own):.1%}, most {max(own):.1%}"
        yield Figure(f"least gain, {which}, %", 100 * min(own), at_least=0, detail=detail)
        ratio, detail = statistics.median(ratios[flow]), f"most {max(ratios[flow]):.1f}"
        yield Figure(f"iterations / ordered band's, {which}", ratio, 3, detail=detail)
    for name, most in vars(ALLOWED).items():
        worst = max(getattr(own, name) for own in misses)
        yield Figure(f"{SEQUENCES * len(misses):,} sequences, worst {name}", worst, most)
