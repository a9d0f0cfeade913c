"""What reliability costs on ieee37, with pcpm and a process for each bus."""

import statistics
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Figure, converged, measure, plan_file, ratio, side_by_side

RESTART_AFTER_S = 0.5
# One run's time varies by more than reliability costs, so this takes many, in alternating order.
PAIRS = 40


def figures() -> Iterator[Figure]:
    calm, bare = [], []
    for pair in range(PAIRS):
        sides = [(calm, "feederflex"), (bare, "benchmarks.bare")]
        for runs, module in sides[:: 1 if pair % 2 else -1]:
            runs.append(measure("run", module=module))
    ratios = [one.seconds / other.seconds for one, other in zip(calm, bare, strict=True)]
    low, median, high = statistics.quantiles(ratios)
    name = "whole command / the same without reliability and checkpoints"
    yield Figure(name, median, 1.1, detail=f"quartiles {low:.2f} and {high:.2f}, of {PAIRS} pairs")
    share = max(m.sent("messages", "retransmit") / m.summary["messages"] for m in calm)
    yield Figure("retransmissions in a calm run, %", 100 * share, 1, detail=f"the worst of {PAIRS}")

    with tempfile.TemporaryDirectory() as folder:
        lossy = converged("run", "--faults", plan_file(folder, kind="drop", probability=0.1))
        sizes = (m.summary["bytes"] / 1e6 for m in (lossy, calm[0]))
        yield ratio("bytes at 10% loss / calm", *sizes, "MB", at_most=1.5)
        # The worst moment: just before a checkpoint, with the most to compute again.
        crash = plan_file(
            folder, kind="crash", bus="702", at_iteration=64, restart_after_s=RESTART_AFTER_S
        )
        plain_s, crashed_s = side_by_side([["run"], ["run", "--faults", crash]])
    added_s = crashed_s - plain_s - RESTART_AFTER_S
    yield Figure("seconds that a crash adds beyond restart_after_s", added_s, 2)
