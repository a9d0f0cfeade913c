"""Halpern's reflected iteration, which speeds up PCPM on any network."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.compiled.machine_code import kernel
from feederflex.agents.site import Site
from feederflex.scenarios.arrays import Array

FIRST_RESTART, RESTART_GROWTH = 40, 0.2


class Halpern(Algorithm):
    # The variables and the multipliers, and where they were at the last restart.
    point: list[Array]
    anchor: list[Array]

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        # The paper's single steps, primal and dual. One alone stands for both.
        self._steps_given: tuple[Any, Any] = (
            params.get("eta") or params.get("mu"),
            params.get("mu") or params.get("eta"),
        )
        # Reflection is at the edge of stability, and stale values would push it over.
        self._accelerated = not any(self._steps_given) and not site.best_effort
        self.count, self.restarted_at = 0, 0

    def _move_towards(self, new: list[Array]) -> None:
        """Take a step of Halpern's reflected iteration. All buses restart it at the same counts."""
        self.count += 1
        since = self.count - self.restarted_at
        if not self._accelerated or since >= max(FIRST_RESTART, RESTART_GROWTH * self.count):
            self.point = self.anchor = new
            self.restarted_at = self.count
        else:
            parts = zip(self.point, new, self.anchor, strict=True)
            self.point = [_reflect(*part, 1 / (since + 1)) for part in parts]


def _reflect(old: Array, new: Array, anchor: Array, pull: float) -> Array:
    moved = np.empty(new.shape)
    kernel("reflect")(moved, old, new, anchor, new.size, pull)
    return moved
