"""Measures the named groups, or all, and exits 1 if a target is missed.

Each group is a module whose `figures` yields what it measures. A figure's target is stated there,
as its `at_most` or `at_least`, and nowhere else.
"""

import importlib
import sys

GROUPS = (
    "accuracy",
    "tight",
    "real",
    "speed",
    "traffic",
    "faults",
    "networks",
    "operation",
    "curves",
    "offers",
    "scale",
    "files",
    "checking",
    "deployment",
    "huge",
)


def main(groups: list[str]) -> int:
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"no such group: {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    missed = 0
    print("| | measured | target | |\n|---|---|---|---|")
    for group in groups or GROUPS:
        for figure in importlib.import_module(f"benchmarks.{group}").figures():
            limits = (("≤", figure.at_most), ("≥", figure.at_least))
            target = " ".join(f"{sign} {limit:,g}" for sign, limit in limits if limit is not None)
            value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
            verdict = "" if figure.is_met else " **missed**"
            print(f"| {figure.name} | {value}{verdict} | {target} | {figure.detail} |", flush=True)
            missed += not figure.is_met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
