"""`verify` against the run that it checks, as whole commands."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, measure, ratio, run_watched

_AC = "--set", "feeder.power_flow=ac"
CASES = {
    "synthetic:150, linear, ADMM": ("synthetic:150", "--algorithm", "admm"),
    "synthetic:150, AC": ("synthetic:150", *_AC),
    "synthetic:500, linear, ADMM": ("synthetic:500", "--algorithm", "admm"),
    "synthetic:500, AC": ("synthetic:500", *_AC),
}


def figures(repeats: int = 3) -> Iterator[Figure]:
    for name, arguments in CASES.items():
        rounds = []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as folder:
                run_s = measure("run", *arguments, out=Path(folder)).seconds
                rounds.append((run_watched("verify", folder)[0], run_s))
        verify_s, run_s = map(statistics.median, zip(*rounds, strict=True))
        yield ratio(f"verify / its run, {name}", verify_s, run_s, "s", at_most=0.5)
