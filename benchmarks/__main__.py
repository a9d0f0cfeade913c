"""Measures the named groups, or all, and exits 1 if a target is missed.

Each group is a module whose `figures` yields what it measures. A figure's target is stated there,
as its `at_most` or `at_least`, and nowhere else.
"""

import importlib
import sys

from benchmarks.harness import print_table

GROUPS = (
    "accuracy",
    "tight",
    "real",
    "phases",
    "speed",
    "traffic",
    "faults",
    "networks",
    "operation",
    "learning",
    "firm",
    "curves",
    "offers",
    "recharge",
    "scale",
    "files",
    "checking",
    "verifying",
    "deployment",
    "huge",
)


def main(groups: list[str]) -> int:
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"no such group: {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    modules = (importlib.import_module(f"benchmarks.{group}") for group in groups or GROUPS)
    return print_table(figure for module in modules for figure in module.figures())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
