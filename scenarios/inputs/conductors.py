"""How users name conductors: each by one letter or digit, so that "abc" lists three."""

import re
from dataclasses import dataclass
from typing import Literal

from feederflex.scenarios.inputs.mistakes import shown

PHASES, NEUTRAL, EARTH = "abc", "n", "0"

UNBALANCED = object()  # marks a key that only an unbalanced feeder takes

Connection = Literal["wye", "delta"]


@dataclass(frozen=True)
class Conductors:
    """The rule for a key that lists conductors, in any letter case, and perhaps as "A-B"."""

    are_terminals: bool = False  # so that one may come twice, or be earth
    most: int = 100

    def check(self, value: object) -> str:
        """Return the letters in lower case, or raise a ValueError that says what is wrong."""
        is_text = isinstance(value, str) or (type(value) is int and value == 0)
        letters = re.sub(r"[\s,-]", "", str(value)).lower()
        if not is_text or not re.fullmatch("[a-z0-9]+", letters):
            raise ValueError(f'must be letters such as "a" or "abc", not {shown(value)}')
        if len(letters) > self.most:
            raise ValueError(f"must name at most {self.most}, not {len(letters)}")
        if not self.are_terminals and EARTH in letters:
            raise ValueError(f"must not name earth, as {letters!r} does")
        if not self.are_terminals and len(set(letters)) < len(letters):
            raise ValueError(f"must not name a conductor twice, as {letters!r} does")
        return letters


CONDUCTORS, TERMINALS = Conductors(), Conductors(are_terminals=True)


def phases_among(conductors: str) -> str:
    return "".join(phase for phase in PHASES if phase in conductors)


def pairs_of(phases: str, connection: Connection | None, neutral: str) -> list[str]:
    """Return the two terminals of each leg or winding, such as "an" or "ab"."""
    if connection != "delta":
        return [phase + neutral for phase in phases]
    if len(phases) == 2:
        return [phases]
    return [one + other for one, other in zip(phases, phases[1:] + phases[0], strict=True)]
