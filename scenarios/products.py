"""A reserve product as the user wrote it, and the slots that it covers."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import Annotated, Literal

from feederflex.scenarios.inputs.moments import ON_THE_GRID, position, slots_in_words
from feederflex.scenarios.inputs.schema import NOT_NEGATIVE, Moment
from feederflex.scenarios.profiles import Profiles


@dataclass(frozen=True)
class Product:
    id: str
    direction: Annotated[Literal["up", "down", "both"], "up injects more, and down less"]
    start: Annotated[Moment | None, NOT_NEGATIVE, "a slot's number or a time; 0 if absent"] = None
    end: Annotated[Moment | None, NOT_NEGATIVE, "likewise: the first slot that it leaves out"] = (
        None
    )
    price: Annotated[float, NOT_NEGATIVE, "for a kW held ready for an hour"] = 1.0

    def window(self, profiles: Profiles, slot_minutes: float) -> range:
        """Return the slots that begin within it."""
        start = position(self.start or 0, profiles, slot_minutes, 0)
        end = profiles.slots if self.end is None else self.end
        last = position(end, profiles, slot_minutes, start + ON_THE_GRID)
        return range(ceil(start - ON_THE_GRID), ceil(last - ON_THE_GRID))

    def mistakes(self, profiles: Profiles, slot_minutes: float) -> Iterator[tuple[str, str]]:
        key, start = "start", self.start or 0
        try:
            first = position(start, profiles, slot_minutes, 0)
            key = "end"
            window = self.window(profiles, slot_minutes)
        except ValueError as error:
            yield key, str(error)
            return
        if first < 0 or window.start >= profiles.slots:
            yield "start", f"{start} is outside {slots_in_words(start, profiles)}"
        elif self.end is not None and window.stop > profiles.slots:
            is_early = position(self.end, profiles, slot_minutes, 0) <= first
            when = f"not after its start, {start}, or is " if is_early else ""
            yield (
                "end",
                f"{self.end} is {when}after the end of {slots_in_words(self.end, profiles)}",
            )
        elif not window:
            yield "end", f"{self.end} leaves no slot after its start, {start}"
