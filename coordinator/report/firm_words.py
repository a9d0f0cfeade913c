"""A firm band in words. Every run imports this, so it must not import the charts."""

from collections.abc import Iterator

import numpy as np

from feederflex.coordinator.optimum.wording import named_slots
from feederflex.coordinator.results.result import Result
from feederflex.scenarios.inputs.mistakes import listed


def firm_in_words(result: Result) -> Iterator[str]:
    if result.scenario.forecast and (ranges := result.problem.substation.ranges):
        yield f"Firm       on every day within the ranges of {listed(ranges.profiles, 4)}"
        if unpromised := unpromised_in_words(result):
            yield f"           {unpromised}"


def unpromised_in_words(result: Result) -> str:
    slots = np.flatnonzero(result.envelope.get("is_firm", np.ones(1)) == 0).tolist()
    return f"no request is promised in {named_slots(slots)}" if slots else ""
