"""How wrong the profiles may be: `[forecast]`, as the user wrote it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.profiles import Profiles


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each profile may lie anywhere in its range, in each slot, whatever the others do.

    One with no range is certain, and a forecast with no range at all is false.
    """

    low: Mapping[str, Array] = field(default_factory=dict)
    high: Mapping[str, Array] = field(default_factory=dict)
    spread: Mapping[str, float] = field(default_factory=dict)  # a share either way

    def __bool__(self) -> bool:
        return bool(self.low or self.high or self.spread)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Forecast) and self.as_written() == other.as_written()

    def as_written(self) -> dict[str, dict[str, object]]:
        """Return each key that is given, with a number or a list of them for each profile."""
        return {
            key: {name: np.asarray(values).tolist() for name, values in by_profile.items()}
            for key, by_profile in vars(self).items()
            if by_profile
        }

    def ranges(self, profiles: Profiles) -> dict[str, Array]:
        """Return [low or high, slot] for each profile that is uncertain in some slot."""
        found = {}
        for name, usual in profiles.columns.items():
            reach = self.spread.get(name, 0.0) * np.abs(usual)
            ends = np.array([self.low.get(name, usual - reach), self.high.get(name, usual + reach)])
            if (ends != usual).any():
                found[name] = ends
        return found

    def day(self, profiles: Profiles, places: Mapping[str, Array | float]) -> Profiles:
        """Return a day on which each named profile is at its place, from 0 (low) to 1 (high)."""
        ranges = self.ranges(profiles)
        moved = {
            name: (1 - place) * ranges[name][0] + place * ranges[name][1]
            for name, place in places.items()
        }
        return replace(profiles, columns={**profiles.columns, **moved})
