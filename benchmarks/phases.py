"""Unbalanced feeders: our flow and our bands as OpenDSS judges them, and what they cost.

    python -m benchmarks.phases [PART ...] [--only NAME ...]

Environment variables name folders. A part that lacks its folder uses what ships with the project.

- FEEDERFLEX_CASES has a folder for each of `REFERENCES`, with master.dss, pv.csv, batteries.csv
  and day.csv.
- FEEDERFLEX_FEEDERS has other OpenDSS feeders, at any depth.
- FEEDERFLEX_EARLIER is a copy of an earlier release, to compare balanced feeders with.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Iterator
from pathlib import Path

import feederflex
from benchmarks.accuracy import simulated, solved
from benchmarks.harness import Figure, measure, print_table, ratio
from tests.support import ROOT
from tests.support.generated_circuits import write_circuit
from tests.support.valley import MASTER, VALLEY

# A case's folder and voltage limits, and the devices' width at its optimum, in kW.
REFERENCES = {
    ("ieee13", 0.95, 1.05): 439.93,
    ("ieee13-live", 0.95, 1.05): 439.93,
    ("ieee13", 0.99, 1.03): 434.22,
    ("ieee37", 0.95, 1.05): 240.52,
    ("ieee37-live", 0.95, 1.05): 240.52,
    ("ieee37", 0.97, 1.035): 239.90,
    ("ieee123-live", 0.95, 1.05): 358.94,
    ("ieee123", 0.95, 1.05): 358.62,
    ("european-lv", 0.94, 1.10): 29.421,
    ("european-lv", 0.94, 1.06): 29.299,
}
LARGE, LARGE_WIDTH_KW = ("ieee8500", 0.91, 1.09), 310.23
BUILT_IN = "ieee37-unbalanced"
GENERATED = 12
_SIX_SLOTS = {"profiles": str(VALLEY / "day.csv"), "slot_minutes": 240}

Only = Collection[str]


def voltages(work: Path, only: Only) -> Iterator[Figure]:
    """Our flow against OpenDSS's, at each file's own operating point and taps."""
    for name, master in _feeders(work, only):
        imported = feederflex.import_feeder(master, work / "f.toml", force=True)
        detail = f"{len(imported.scenario.feeder.lines) + 1:,} buses"
        yield Figure(f"voltage error, {name}, pu", imported.voltage_error_pu, 1e-5, detail=detail)


def cases(work: Path, only: Only) -> Iterator[Figure]:
    """ADMM against the reference optima, and its bands in OpenDSS."""
    if not _folder("CASES"):
        result = simulated(BUILT_IN, algorithm="admm")
        yield _gap(BUILT_IN, result, solved(feederflex.central, BUILT_IN).device_width_kw)
        yield Figure(f"iterations, {BUILT_IN}", result.iterations, 400)
        return
    counts = []
    for case, width_kw in REFERENCES.items():
        if only and case[0] not in only:
            continue
        name, (scenario, master) = "{}, {:g} to {:g} pu".format(*case), _case(work, *case)
        result = feederflex.run(scenario, algorithm="admm", runtime="sim", out=_fresh(work))
        counts.append(result.iterations)
        yield from _judged(name, result, master, width_kw, most_iterations=400)
    if counts:
        yield Figure(f"median iterations of {len(counts)} cases", statistics.median(counts), 80)


def feeders(work: Path, only: Only) -> Iterator[Figure]:
    """ADMM against `central` on feeders with drawn devices, and its bands in OpenDSS."""
    for name, master in _feeders(work, only):
        if LARGE[0] in name and not only:
            continue  # it has a part of its own
        scenario, master = _with_devices(master, work)
        result = feederflex.run(scenario, algorithm="admm", runtime="sim", out=_fresh(work))
        best = feederflex.central(scenario, out=_fresh(work))
        yield from _judged(name, result, master, best.device_width_kw)


def pcpm(work: Path, only: Only) -> Iterator[Figure]:
    """With a process for each bus."""
    paths = {BUILT_IN: BUILT_IN}
    if _folder("CASES"):
        names = [name for name in ("ieee13-live", "ieee37-live") if not only or name in only]
        paths = {name: _case(work, name, 0.95, 1.05)[0] for name in names}
    for name, path in paths.items():
        run = measure("run", path, "--algorithm", "pcpm")
        yield _converged(f"pcpm, {name}", run.result, f", {run.seconds:,.0f} s")


def large(work: Path, only: Only) -> Iterator[Figure]:
    """Some 5,000 buses in two processes."""
    if _folder("CASES"):
        name, (path, master), width_kw = LARGE[0], _case(work, *LARGE), LARGE_WIDTH_KW
    else:
        name, width_kw = "4,000 generated buses", None
        path, master = _with_devices(write_circuit(work / "large.dss", 4000, seed=1), work)
    out = _fresh(work)
    run = measure("run", path, "--algorithm", "admm", "--processes", 2, memory=True, out=out)
    yield Figure(f"memory, {name}, GB", run.peak_mb / 1000, 4, detail=f"{run.seconds:,.0f} s")
    yield from _judged(name, run.result, master, width_kw)


def balanced(work: Path, only: Only) -> Iterator[Figure]:
    """A balanced feeder under AC flow, side by side with an earlier release."""
    if not (earlier := _folder("EARLIER")):
        return
    for scenario in only or ("ieee37-homes", "synthetic:300"):
        rounds = [[_cost(copy, scenario, work) for copy in (ROOT, earlier)] for _ in range(5)]
        (ours_s, ours_mb), (base_s, base_mb) = (
            map(statistics.median, zip(*runs, strict=True)) for runs in zip(*rounds, strict=True)
        )
        # Times of one command vary by a tenth, and acknowledgements move the bytes a little.
        yield ratio(f"time / the earlier release's, {scenario}", ours_s, base_s, "s", at_most=1.1)
        yield ratio(f"bytes / its, {scenario}", ours_mb, base_mb, "MB", at_most=1.005)


PARTS = {part.__name__: part for part in (voltages, cases, feeders, pcpm, large, balanced)}


def figures(parts: Collection[str] = (), only: Only = ()) -> Iterator[Figure]:
    for part in parts or PARTS:
        with tempfile.TemporaryDirectory() as work:
            yield from PARTS[part](Path(work), only)


def _judged(
    name: str,
    result: feederflex.Result,
    master: Path,
    width_kw: float | None,
    most_iterations: int | None = None,
) -> Iterator[Figure]:
    if result.status != "converged":
        yield _converged(name, result)
        return
    yield Figure(f"iterations, {name}", result.iterations, most_iterations)
    if width_kw:
        yield _gap(name, result, width_kw)
    found = feederflex.verify(result, against=master, central=False, write=False)
    seen = found.against
    yield Figure(f"failed checks, {name}", len(found.faults), 0, detail="; ".join(found.faults))
    detail = f"{seen['v_min_pu']:.4f} to {seen['v_max_pu']:.4f} pu"
    yield Figure(f"voltage breach, {name}, pu", seen["voltage_breach_pu"], 1e-4, detail=detail)
    if seen["loading"] is not None:
        yield Figure(f"loading, {name}, %", 100 * seen["loading"], 100.1)
    detail = f"{seen['meter_error_kw']:.3g} kW with the controls at work"
    yield Figure(f"meter, taps held, {name}, kW", seen["held_meter_error_kw"], 0.1, detail=detail)


def _converged(name: str, result: feederflex.Result, more: str = "") -> Figure:
    is_converged = result.status == "converged"
    detail = f"{result.iterations:,} iterations{more}" if is_converged else result.reason
    return Figure(f"converged, {name}", is_converged, at_least=1, detail=detail)


def _gap(name: str, result: feederflex.Result, width_kw: float) -> Figure:
    gap, detail = abs(1 - result.device_width_kw / width_kw), f"{result.device_width_kw:.5g} kW"
    return Figure(f"gap, {name}, %", 100 * gap, 0.3, detail=f"{detail} against {width_kw:.5g}")


def _folder(name: str) -> Path | None:
    path = os.environ.get(f"FEEDERFLEX_{name}")
    return Path(path).absolute() if path else None


def _fresh(work: Path) -> Path:
    return Path(tempfile.mkdtemp(dir=work))


def _case(work: Path, name: str, low_pu: float, high_pu: float) -> tuple[Path, Path]:
    """Return the scenario's file and the master file."""
    folder, path = _folder("CASES") / name, _fresh(work) / f"{name}.toml"
    settings = {"profiles": str(folder / "day.csv"), "slot_minutes": 60}
    settings |= {"feeder.v_min_pu": low_pu, "feeder.v_max_pu": high_pu}
    placed = {kind: folder / f"{kind}.csv" for kind in ("pv", "batteries")}
    feederflex.import_feeder(folder / "master.dss", path, profiles="clear", set=settings, **placed)
    return path, folder / "master.dss"


def _feeders(work: Path, only: Only) -> Iterator[tuple[str, Path]]:
    masters = {"valley": MASTER}
    for seed in range(GENERATED):
        masters[f"generated-{seed}"] = write_circuit(work / f"{seed}.dss", 8 + 4 * seed, seed)
    if folder := _folder("FEEDERS"):
        for path in sorted(folder.rglob("*.[dD][sS][sS]")):
            if re.search(rb"(?im)^\s*new\s+(object=)?\W?circuit\.", path.read_bytes()):
                masters[path.relative_to(folder).as_posix()] = path
    for name, master in masters.items():
        if not only or any(name.startswith(start) for start in only):
            yield name, master


def _with_devices(master: Path, work: Path) -> tuple[Path, Path]:
    """Draw devices for a day of six slots. Return the scenario's file and the master file.

    The voltage limits are drawn closely around the feeder's own range, so that they can be met and
    yet bind. Ratings are lifted if the feeder passes them with no device at all.
    """
    path = _fresh(work) / "f.toml"

    def imported(file: Path, low_pu: float, high_pu: float):
        settings = _SIX_SLOTS | {"feeder.v_min_pu": low_pu, "feeder.v_max_pu": high_pu}
        options = {"pv": "50%", "batteries": "20%", "profiles": "clear", "force": True}
        return feederflex.import_feeder(file, path, set=settings, **options)

    trial = imported(master, 0.999, 1.001)
    if any("rating" in warning for warning in trial.warnings):
        lines = [f'Redirect "{master}"', "BatchEdit Transformer..* NormHkVA=1e5"]
        master = path.with_name("unrated.dss")
        master.write_text("\n".join([*lines, "BatchEdit Line..* NormAmps=1e5"]))
    imported(master, *trial.limits_that_hold_pu)
    return path, master


def _cost(copy: Path, scenario: str, work: Path) -> tuple[float, float]:
    """The seconds and MB of a run by the copy of feederflex in that folder."""
    out = _fresh(work)
    command = [sys.executable, "-m", "feederflex", "run", scenario, "--algorithm", "admm"]
    command += ["--set", "feeder.power_flow=ac", "--out", str(out)]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    began = time.perf_counter()
    subprocess.run(command, cwd=work, env=environment, capture_output=True, check=True)
    seconds = time.perf_counter() - began
    return seconds, json.loads((out / "summary.json").read_text())["bytes"] / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--only", nargs="+", default=(), metavar="NAME", help="cases or feeders")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    sys.exit(print_table(figures(arguments.parts, arguments.only)))
