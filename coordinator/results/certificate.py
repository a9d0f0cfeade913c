"""certificate.csv: the prices and multipliers of the agents' last stopping check.

It has a row wherever one of them is not zero. `analysis/proof.py` makes a bound of them.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from feederflex.agents.hosting.notices import Report
from feederflex.agents.stopping.judge import CANDIDATES
from feederflex.coordinator.results.tables import Table
from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.inputs.schema import LARGEST
from feederflex.scenarios.problem import Bus, Problem

CERTIFICATE = "certificate.csv"


class Certificate(NamedTuple):
    """Each array is [place, UP or LOW, slot], in per unit. Their names are the file's `kind`."""

    width: Array  # a place for each set of prices to try. Both edges have the same.
    voltage: Array  # of the squared voltages at the network's `voltage_places`
    # Of the power in each rated line, or with phases of the current at each rated terminal.
    rating_real: Array
    rating_imaginary: Array

    @classmethod
    def zeros(cls, problem: Problem) -> Self:
        rated = sum(map(_ratings_at, problem.buses))
        counts = CANDIDATES, len(problem.network().voltage_places), rated, rated
        return cls(*(np.zeros((count, 2, problem.substation.slots)) for count in counts))

    @classmethod
    def of_reports(cls, problem: Problem, reports: Mapping[str, Report]) -> Self:
        """Gather what the buses reported. Whatever is missing or misshapen counts as zero."""
        found, legs = cls.zeros(problem), Counter(problem.network().voltage_places.rows)
        voltage, ratings = [], []
        for row, bus in enumerate(problem.buses):
            own = np.zeros((legs[row] + 2 * _ratings_at(bus), 2, bus.slots))
            if report := reports.get(bus.name):
                given = report.voltage_multipliers, report.rating_multipliers
                flat = np.concatenate([np.empty(0), *(m.ravel() for m in given if m is not None)])
                own = flat.reshape(own.shape) if flat.size == own.size else own
            voltage.append(own[: legs[row]])
            ratings.append(own[legs[row] :])
        top = reports.get(problem.substation.name)
        prices = top.trial_prices if top else None
        if prices is not None and prices.shape[1:] == (problem.substation.slots,):
            found.width[: len(prices)] = prices[:CANDIDATES, None]
        parts = np.concatenate(ratings)
        return cls(found.width, np.concatenate(voltage), parts[::2], parts[1::2])

    @classmethod
    def of_table(cls, problem: Problem, table: Table) -> Self | None:
        """Return None if there is no table, or any row of it does not fit the problem."""
        if not table or not set(table["kind"]) <= set(cls._fields):
            return None
        found = cls.zeros(problem)
        for kind, array in zip(cls._fields, found, strict=True):
            rows = table["kind"] == kind
            place, slot = table["place"][rows], table["slot"][rows]
            values = np.column_stack([table["up"][rows], table["low"][rows]])
            fits = (place >= 0) & (place < len(array)) & (slot >= 0) & (slot < array.shape[-1])
            if not (fits.all() and (np.abs(values) < LARGEST).all()):
                return None
            array[place, :, slot] = values
        return found

    def table(self) -> Table:
        parts = []
        for kind, array in zip(self._fields, self, strict=True):
            place, slot = np.nonzero(array.any(axis=1))
            kinds = np.full(len(place), kind, object)
            parts.append((kinds, place, slot, array[place, UP, slot], array[place, LOW, slot]))
        columns = map(np.concatenate, zip(*parts, strict=True))
        return dict(zip(("kind", "place", "slot", "up", "low"), columns, strict=True))


def _ratings_at(bus: Bus) -> int:
    if bus.wiring:
        return int(np.isfinite(bus.wiring.feed.ratings).sum())
    return int(bool(bus.line and bus.line.rating))
