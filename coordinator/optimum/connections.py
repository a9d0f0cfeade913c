"""The places at which power has a price of its own.

On a balanced feeder they are the buses. On an unbalanced one, a price also depends on the legs
that the power is spread over, and on how that power varies with their voltage.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks.phases.wiring import Attachment
from feederflex.scenarios.problem import Problem


class Connection(NamedTuple):
    row: int  # of its bus
    attachment: Attachment | None = None  # None for a balanced bus, and for the meter itself


class Connections:
    """Numbers a problem's connections, each once. The first is the meter."""

    def __init__(self, problem: Problem) -> None:
        self.listed: list[Connection] = []
        self._numbers: dict[Hashable, int] = {}
        self._number(0, None)
        # By bus, for constant power that is spread over all its devices' legs, if it has any.
        self._of_buses: list[int | None] = []
        self.of_device: dict[str, int] = {}
        self.like_device: dict[str, int] = {}  # for constant power on a device's legs
        for row, bus in enumerate(problem.buses):
            if bus.wiring is None:
                self._of_buses.append(self._number(row, None))
                for device in bus.devices:
                    self.of_device[device.id] = self.like_device[device.id] = row
                continue
            attachments = bus.wiring.attachments
            for name, attachment in attachments.items():
                self.of_device[name] = self._number(row, attachment)
                self.like_device[name] = self._number(row, Attachment(attachment.legs))
            legs = tuple({leg for attachment in attachments.values() for leg in attachment.legs})
            self._of_buses.append(self._number(row, Attachment(legs)) if legs else None)
        self.of_devices = [self.of_device[device.id] for device in problem.devices]

    def __len__(self) -> int:
        return len(self.listed)

    def by_bus(self, prices: Array) -> Array:
        """Turn prices [connection, ...] into [bus, ...]. NaN for a bus with no connection."""
        missing = np.full_like(prices[0], np.nan)
        return np.array([missing if n is None else prices[n] for n in self._of_buses])

    def _number(self, row: int, attachment: Attachment | None) -> int:
        key: Hashable = row
        if attachment:
            key = row, frozenset(attachment.legs)
            if attachment.exponents[attachment.shares != 0].any():
                terms = attachment.shares.tobytes(), attachment.exponents.tobytes()
                key = key, terms, attachment.rated
        if key not in self._numbers:
            self._numbers[key] = len(self.listed)
            self.listed.append(Connection(row, attachment))
        return self._numbers[key]
