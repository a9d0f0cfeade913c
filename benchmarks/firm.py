"""Firm bands: their width, what they cost to find, and whether other tools find them kept.

python -m benchmarks.firm [PART ...]
"""

import statistics
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

import feederflex
from benchmarks.accuracy import simulated, solved
from benchmarks.harness import Figure, print_table
from tests.support.days import operated, true_day
from tests.support.firm_days import misses_in_opendss, misses_in_pandapower, with_spread
from tests.support.independent_physics import ALLOWED, Misses
from tests.support.random_ac_feeders import real_feeder
from tests.support.unbalanced_feeders import unbalanced_feeder
from tests.support.valley import MASTER, imported_valley

# The spreads of the sun and of every load, and the optima of an independent model for those, in kW.
SPREADS = (0.2, 0.0), (0.2, 0.03), (0.3, 0.05)
REFERENCES = {
    "ieee37": (745.34, 657.77, 556.29),
    "ieee37-cloudy": (524.86, 449.67, 369.78),
    "ieee37-tight": (618.44, 531.89, 452.37),
}
DAYS, FEEDERS = 200, 8
LONG_DAYS = 6  # of 72 slots and 37 buses, which take pandapower seconds each
AC = {"feeder.power_flow": "ac"}


def widths() -> Iterator[Figure]:
    gaps: dict[str, list[float]] = {"admm": [], "central": []}
    infeasible = 0
    for name, references in REFERENCES.items():
        for spreads, width_kw in zip(SPREADS, references, strict=True):
            scenario = with_spread(name, *spreads)
            results = simulated(scenario, algorithm="admm"), solved(feederflex.central, scenario)
            for own, result in zip(gaps.values(), results, strict=True):
                own.append(abs(1 - result.device_width_kw / width_kw))
        with tempfile.TemporaryDirectory() as folder:
            wide = with_spread(name, 0.0, 0.2)
            result = feederflex.run(wide, algorithm="admm", runtime="sim", out=folder)
        infeasible += result.status == "infeasible"
    for solver, own in gaps.items():
        yield Figure(f"worst gap of {len(own)} references, {solver}, %", 100 * max(own), 0.1)
    yield Figure("infeasible with loads ±20%", infeasible, at_least=len(REFERENCES))


def iterations() -> Iterator[Figure]:
    groups = {
        "linear": [feederflex.load(name) for name in REFERENCES],
        "AC": [real_feeder(seed, 12, 12) for seed in range(FEEDERS)],
        "unbalanced": [unbalanced_feeder(seed) for seed in range(FEEDERS)],
    }
    for flow, scenarios in groups.items():
        pairs = [
            [simulated(one, algorithm="admm") for one in (with_spread(scenario), scenario)]
            for scenario in scenarios
        ]
        ratios = [firm.iterations / certain.iterations for firm, certain in pairs]
        sizes = [firm.summary["bytes"] / certain.summary["bytes"] for firm, certain in pairs]
        detail = f"at most {max(ratios):.2f}; bytes {statistics.median(sizes):.2f}"
        name = f"admm iterations, firm / certain, median of {len(pairs)}, {flow}"
        yield Figure(name, statistics.median(ratios), 1.5, detail=detail)


def days() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as work:
        out = Path(work, "run")

        def firm(scenario: object) -> feederflex.Result:
            return feederflex.run(scenario, algorithm="admm", runtime="sim", out=out, force=True)

        each = [
            misses_in_pandapower(
                firm(with_spread(real_feeder(seed, 12, 12, tight=True))), DAYS // 4
            )
            for seed in range(4)
        ]
        worst = Misses(*np.max([list(vars(one).values()) for one in each], axis=0))
        yield from _judged(f"{DAYS} days on 4 tight feeders, pandapower", worst)
        tight = firm(with_spread("ieee37-tight", 0.3, 0.05, **AC))
        name = f"{LONG_DAYS} days on ieee37-tight, pandapower"
        yield from _judged(name, misses_in_pandapower(tight, LONG_DAYS))
        valley = with_spread(imported_valley(Path(work)).scenario)
        name = f"{DAYS} days on the valley, OpenDSS"
        yield from _judged(name, misses_in_opendss(firm(valley), MASTER, DAYS))


def study() -> Iterator[Figure]:
    """Width against missed energy as the ranges grow, when the day has 60% of the forecast sun."""
    certain = feederflex.load("ieee37", AC)
    with tempfile.TemporaryDirectory() as folder:
        actual = true_day(certain, folder, 0.6)
        for spread in (0.0, 0.1, 0.2, 0.3, 0.4):
            scenario = feederflex.load(certain, {"forecast.spread.pv": spread})
            day = operated(scenario, actual=actual, requests="upper")
            detail = f"{day.geomean_width_kw:,.0f} kW wide"
            name = f"missed on the upper edge, sun ±{spread:.0%}, kWh"
            yield Figure(name, day.summary["missed_kwh"], detail=detail)


PARTS = {part.__name__: part for part in (widths, iterations, days, study)}


def figures(parts: Collection[str] = ()) -> Iterator[Figure]:
    for part in parts or PARTS:
        yield from PARTS[part]()


def _judged(name: str, misses: Misses) -> Iterator[Figure]:
    for key, value in vars(misses).items():
        yield Figure(f"{key}, {name}", value, getattr(ALLOWED, key))


if __name__ == "__main__":
    sys.exit(print_table(figures(sys.argv[1:])))
