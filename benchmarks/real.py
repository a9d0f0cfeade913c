"""AC flow and stores with losses: accuracy, delivery, and what they cost."""

import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import feederflex
from benchmarks.accuracy import simulated, solved
from benchmarks.harness import Figure, ratio, side_by_side
from benchmarks.scale import growth
from tests.support.independent_physics import ALLOWED, Misses, misses
from tests.support.random_ac_feeders import REFERENCES, made_linear, real_feeder, reference_case
from tests.support.small_feeders import saved

FEEDERS = 20
FEW_ITERATIONS = 40


def figures() -> Iterator[Figure]:
    found: list[Misses] = []
    yield from _references(found)
    yield from _generated(found)
    for name, allowed in vars(ALLOWED).items():
        yield Figure(
            f"worst miss when delivered, {name}", max(vars(m)[name] for m in found), allowed
        )
    commands = [("run", "ieee37-homes", "--algorithm", "admm"), ("central", "ieee37-homes")]
    yield ratio("ieee37-homes, admm / central", *side_by_side(commands, 1), "s", at_most=1)
    yield from _growth()


def _references(found: list[Misses]) -> Iterator[Figure]:
    for name, (*_, width_kw, loss_kw) in REFERENCES.items():
        scenario = reference_case(name)
        result = _delivered(scenario, found) if loss_kw else simulated(scenario, algorithm="admm")
        for which, own in (("admm", result), ("central", solved(feederflex.central, scenario))):
            gap, detail = abs(1 - own.device_width_kw / width_kw), f"{own.device_width_kw:.2f} kW"
            allowed = 0.3 if loss_kw else 0.1
            yield Figure(f"gap, {which}, {name}, %", 100 * gap, allowed, detail=detail)
            if loss_kw:
                yield ratio(
                    f"losses, {which}, {name}", own.mean_loss_kw, loss_kw, "kW", at_most=1.15
                )
        if loss_kw:
            linear = simulated(made_linear(scenario), algorithm="admm").iterations
            most = max(2 * linear, FEW_ITERATIONS)
            yield Figure(f"iterations, {name}", result.iterations, most, detail=f"linear {linear}")


def _generated(found: list[Misses]) -> Iterator[Figure]:
    gaps, losses, counts = [], [], []
    for seed in range(100, 100 + FEEDERS):
        scenario = real_feeder(seed, 5 + seed * 7 % 16)
        result, best = _delivered(scenario, found), solved(feederflex.central, scenario)
        gaps.append(abs(1 - result.device_width_kw / best.device_width_kw))
        losses.append(result.mean_loss_kw / best.mean_loss_kw)
        linear = simulated(made_linear(scenario), algorithm="admm")
        counts.append((result.iterations, linear.iterations))
    which = f"admm, {FEEDERS} random feeders"
    yield Figure(f"worst gap, {which}, %", 100 * max(gaps), 0.3)
    yield Figure(f"worst losses / central's, {which}", max(losses), 1.15)
    ratios = [ac / linear for ac, linear in counts]
    detail = f"AC / linear: median {statistics.median(ratios):.2f}, most {max(ratios):.1f}"
    over = sum(ac > max(2 * linear, FEW_ITERATIONS) for ac, linear in counts)
    yield Figure(f"over 2 × the linear iterations and 40, {which}", over, 0, detail=detail)


def _delivered(scenario, found: list[Misses]) -> feederflex.Result:
    with tempfile.TemporaryDirectory() as folder:
        result = feederflex.run(scenario, out=folder, algorithm="admm", runtime="sim")
        found.append(misses(result))
    return result


def _growth() -> Iterator[Figure]:
    base = real_feeder(0, 50, 48)
    kinds = ("loads", "pv", "batteries", "evs", "heat_pumps")
    more = {
        kind: tuple(replace(d, id=f"{d.id}-{n}") for d in getattr(base, kind) for n in range(10))
        for kind in kinds
    }
    # A tenth of each impedance carries ten times the devices.
    lines = tuple(
        replace(
            line, r_ohm=line.r_ohm / 10, x_ohm=line.x_ohm / 10, rating_kva=rating and 10 * rating
        )
        for line in base.feeder.lines
        for rating in [line.rating_kva]
    )
    larger = {
        "buses": real_feeder(0, 500, 48),
        "devices": replace(base, feeder=replace(base.feeder, lines=lines), **more),
        "slots": real_feeder(0, 50, 480),
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = {what: saved(each, Path(folder, what)) for what, each in larger.items()}
        yield from growth(saved(base, Path(folder, "base")), paths)
