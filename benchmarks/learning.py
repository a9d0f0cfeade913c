"""Energy missed on days that are not as forecast, with hourly plans against one.

Requests are random shares of the band on offer, which each new plan replaces.
"""

import tempfile
from collections.abc import Iterator

import numpy as np

import feederflex
from benchmarks.harness import Figure
from tests.support.days import operated, true_day
from tests.support.random_ac_feeders import real_feeder
from tests.support.unbalanced_feeders import unbalanced_feeder

SLOTS, HOURLY, FEEDERS = 72, 3, 6


def figures() -> Iterator[Figure]:
    ieee37 = feederflex.load("ieee37")
    yield _hourly_against_one("60% of the sun, ieee37", [ieee37], 0.6, at_most=0.25)
    for name, feeders in (
        ("generated feeders", [real_feeder(seed, 12, SLOTS) for seed in range(FEEDERS)]),
        ("unbalanced ones", [unbalanced_feeder(seed, 6, SLOTS) for seed in range(FEEDERS // 2)]),
    ):
        yield _hourly_against_one(f"60% of the sun, {name}", feeders, 0.6, at_most=0.25)
    for name, factor, kind in _other_days():
        yield _hourly_against_one(f"{name}, ieee37", [ieee37], factor, kind)


def _other_days():
    rng, slot = np.random.default_rng(0), np.arange(SLOTS)
    yield "130% of the sun", 1.3, "pv"
    yield "fog until 11:00", np.where(slot < 33, 0.3, 1), "pv"
    yield "cloud from 12:20", np.where(slot > 36, 0.3, 1), "pv"
    yield (
        "cloud that comes and goes",
        np.where(np.cumsum(rng.random(SLOTS) < 0.3) % 2, 0.3, 1),
        "pv",
    )
    yield "sun 30% either way at random", rng.uniform(0.7, 1.3, SLOTS), "pv"
    yield "loads 15% higher", 1.15, "loads"
    yield "loads 15% lower", 0.85, "loads"


def _hourly_against_one(name, feeders, factor, kind="pv", at_most=None) -> Figure:
    missed, widths = np.zeros((2, len(feeders), 2))
    for row, scenario in enumerate(feeders):
        with tempfile.TemporaryDirectory() as folder:
            actual = true_day(scenario, folder, factor, kind)
            for column, every in enumerate((HOURLY, None)):
                day = operated(scenario, actual=actual, replan_every=every)
                missed[row, column] = day.summary["missed_kwh"]
                widths[row, column] = np.mean(day.operation["p_up_kw"] - day.operation["p_low_kw"])
    (hourly, once), (hourly_kw, once_kw) = missed.sum(axis=0), widths.mean(axis=0)
    detail = f"{hourly:,.1f} / {once:,.1f} kWh; mean width {hourly_kw:,.0f} / {once_kw:,.0f} kW"
    if len(feeders) > 1:
        detail += "; each " + ", ".join(f"{own:,.1f} / {one:,.1f}" for own, one in missed)
    return Figure(f"missed, hourly plans / one: {name}", hourly / once, at_most, detail=detail)
