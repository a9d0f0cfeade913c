"""curve.csv: each iterate, judged from outside. Nothing here reaches the agents.

As the buses report their iterates, these are joined into bands and measured in batches. Each gives
a row of numbers: its costs, its breaches, its edges, and the edges of the safe band cut from it.
Only at the end is the problem solved centrally, to turn those edges into gaps.
"""

import functools
from collections import deque
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from feederflex.agents.hosting.notices import Iterated
from feederflex.coordinator.analysis.safe_cut import cut_to_limits, move_within_devices
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import relative_gap
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.results.events import Event, Incident
from feederflex.coordinator.results.summary import ACCURACIES, Summary, is_deliverable
from feederflex.coordinator.results.tables import Table, rounded
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.settings.snapshot import SCENARIO_FILES
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.problem import Problem

_NUMBERS_AT_ONCE = 200_000
_FIGURES = 9  # in a row, before the edges of its iterate and of its safe band


class Curve:
    """An observer. It makes an iteration's row once every bus that is not lost has reached it."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._problem = supervisor, supervisor.problem
        self._rows = supervisor.history.curve
        self._row_length = _FIGURES + 4 * self._problem.substation.slots
        for number, stored in enumerate(self._rows):  # a stored row may lack its safe band
            missing = np.full(self._row_length - len(stored), np.nan)
            self._rows[number] = np.concatenate([stored, missing])
        self._next = int(self._rows[-1][0]) + 1 if self._rows else 1
        self._is_resumed = bool(supervisor.history.starts)
        self._queues: dict[str, deque[Iterated]] = {bus: deque() for bus in self._problem.bus_index}
        self._latest: dict[str, Iterated] = {}
        self._lost, self._missing = set(supervisor.lost), set(self._queues) - set(supervisor.lost)
        self._fallback = self._problem.setpoints_from({})
        self._places: dict[str, list[int]] = {bus: [] for bus in self._queues}
        for row, device in enumerate(self._problem.devices):
            if device.size > 0:
                self._places[device.bus].append(row)
        self._pending: list[tuple[list[float], Array]] = []

    def hear(self, event: Event) -> None:
        if isinstance(event, Iterated) and self._supervisor.rules.method.asynchronous:
            self._latest[event.bus] = event
            if event.bus == self._problem.substation.name and event.iteration >= self._next:
                self._add_row(event.iteration, np.nan)
        elif isinstance(event, Iterated):
            queue = self._queues[event.bus]
            while queue and queue[-1].iteration >= event.iteration:  # it has gone back
                queue.pop()
            if event.iteration >= self._next:
                queue.append(event)
                self._missing.discard(event.bus)
            elif not queue and event.bus not in self._lost:
                self._missing.add(event.bus)
        elif isinstance(event, Incident) and event.event in ("excluded", "bridged", "returned"):
            self._lost = set(self._supervisor.lost)
            self._missing = {bus for bus, queue in self._queues.items() if not queue} - self._lost
        while not self._missing:
            self._take_next()

    def table(self, folder: Path, summary: Summary, result: Array) -> Table:
        """Return curve.csv, by a central solve. Enter each accuracy's cost in `summary`."""
        self._judge()
        if self._supervisor.ending in ("interrupted", "time") and summary["runtime"] != "sim":
            self._supervisor.save_history(self._supervisor.history.seconds)  # with these rows
        slots = self._problem.substation.slots
        rows = np.reshape(self._rows, (-1, self._row_length))
        iteration, messages, size, rounds, seconds, breach_pu, overload, breach_mw, short_kw = (
            rows.T[:_FIGURES]
        )
        edges, safe_edges = rows[:, _FIGURES:].reshape(-1, 2, 2, slots).swapaxes(0, 1)
        table = {
            "iteration": iteration.astype(int),
            "gap": rounded(_gaps(self._problem, edges, folder), 9),
            "safe_gap": rounded(_gaps(self._problem, safe_edges, folder), 9),
            "voltage_breach_pu": breach_pu.round(12),
            "device_breach_kw": rounded(KW_PER_MW * breach_mw),
            "messages": messages.astype(int),
            "bytes": size.astype(int),
            "rounds": np.cumsum(rounds),
            "seconds": seconds.round(6),
        }
        if self._problem.network_model.keeps_ratings:
            table["overload"] = overload.round(9)
        if limits.required_power(self._problem) is not None:
            table["baseline_breach_kw"] = rounded(short_kw)
        # The result can be a safe band that was cut from an earlier iterate.
        last_gap, whole = np.inf, _whole_cost(summary)
        if is_deliverable(summary):
            last_gap = abs(_gaps(self._problem, _edges_kw(self._problem, result), folder)[0])
        summary["cost_to"] = {
            name: _cost(table, table["safe_gap"] <= gap) or (whole if last_gap <= gap else None)
            for name, gap in ACCURACIES.items()
        }
        return table

    def _take_next(self) -> None:
        """Make a row of the earliest iterate. After a new epoch, some buses skip some counts."""
        present = {bus: queue for bus, queue in self._queues.items() if bus not in self._lost}
        iteration = min(queue[0].iteration for queue in present.values())
        for bus, queue in present.items():
            if queue[0].iteration == iteration:
                self._latest[bus] = queue.popleft()
            if not queue:
                self._missing.add(bus)
        if self._is_resumed and not present.keys() <= self._latest.keys():
            self._next = iteration + 1
        else:
            hops = max(own.hops for bus, own in self._latest.items() if bus in present)
            self._add_row(iteration, hops * (iteration + 1 - self._next))

    def _add_row(self, iteration: int, rounds: float) -> None:
        latest, setpoints = self._latest.values(), self._fallback.copy()
        for own in latest:
            if len(own.setpoints) and own.bus not in self._lost:
                setpoints[self._places[own.bus]] = own.setpoints
        messages, size = (sum(own.spent[part] for own in latest) for part in range(2))
        self._pending.append(
            ([iteration, messages, size, rounds, max(own.seconds for own in latest)], setpoints)
        )
        self._next = iteration + 1
        if len(self._pending) * setpoints.size >= _NUMBERS_AT_ONCE:
            self._judge()

    def _judge(self) -> None:
        """Measure the pending iterates. Like a result, each is first moved within its devices."""
        if not self._pending:
            return
        costs, pending = zip(*self._pending, strict=True)
        iterates, problem, count = np.stack(pending, axis=2), self._problem, len(pending)
        shape = len(iterates), 2, 2 * count, problem.substation.slots
        with np.errstate(all="ignore"):  # a diverging method's numbers can be anything
            device_breach = move_within_devices(problem, iterates)
            # A firm band's margins are each iterate's own. Otherwise all are solved at once.
            batches = np.split(iterates.reshape(shape), count if problem.deviations else 1, axis=2)
            excesses = [limits.network_excess(problem, batch) for batch in batches]
            cut, is_safe = cut_to_limits(problem, iterates)
            safe_edges = _edges_kw(problem, cut).reshape(count, -1)
        safe_edges[~is_safe] = 0.0
        columns: list[ArrayLike] = [
            costs,
            _worst_by_iterate(np.hstack([excess.voltage_pu for excess in excesses])),
            _worst_by_iterate(np.hstack([excess.overload for excess in excesses])),
            device_breach,
            [limits.shortfall_kw(problem, iterates[:, :, n]).max() for n in range(count)],
            _edges_kw(problem, iterates).reshape(count, -1),
            safe_edges,
        ]
        self._rows.extend(np.column_stack(columns))
        self._pending = []


def _worst_by_iterate(excess: Array) -> Array:
    """Reduce [place, trajectory, slot], in which each iterate has two trajectories."""
    return np.asarray(np.abs(excess).max(axis=(0, 2), initial=0.0).reshape(-1, 2).max(axis=1))


def _edges_kw(problem: Problem, setpoints: Array) -> Array:
    """Return [iterate, UP or LOW, slot]: the powers by which merit is measured."""
    edges = objective_of(problem).edges_kw(setpoints)
    return np.reshape(edges, (-1, 2, problem.substation.slots))


def _gaps(problem: Problem, edges: Array, folder: Path) -> Array:
    """Return gaps in merit to the optimum with every bus present, in the slots that it opens."""
    optimum, closed = _optimum(_StoredProblem(problem, folder))
    objective = objective_of(problem.without_slots(closed))
    best = None if optimum is None else objective.merit(optimum)
    if not best:
        return np.full(len(edges), np.nan)
    gaps = np.array([relative_gap(objective.merit_of_edges(own), best) for own in edges])
    return np.where(np.isnan(edges).all(axis=(1, 2)), np.nan, gaps)


class _StoredProblem:
    """A problem, told from others by its scenario's text, so that an experiment solves it once."""

    def __init__(self, problem: Problem, folder: Path) -> None:
        self.problem = problem
        self._text = [(folder / name).read_bytes() for name in SCENARIO_FILES]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StoredProblem) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text[0])


@functools.lru_cache(maxsize=8)
def _optimum(known: _StoredProblem) -> tuple[Array | None, tuple[int, ...]]:
    from feederflex.coordinator.optimum.solver import solve_centrally

    reference = solve_centrally(known.problem)
    return reference.setpoints if reference.status == "optimal" else None, reference.closed


def _cost(table: Table, is_within: np.ndarray) -> dict[str, float] | None:
    """Return the cost of the first iteration from which on all are within an accuracy."""
    if not (len(is_within) and is_within[-1]):
        return None
    row = len(is_within) - int(np.append(is_within[::-1], False).argmin())
    return {
        "iterations": table["iteration"][row].item(),
        "bytes": table["bytes"][row].item(),
        "seconds": table["seconds"][row].item(),
    }


def _whole_cost(summary: Summary) -> dict[str, float]:
    seconds = summary["solve_s"] if summary["virtual_s"] is None else summary["virtual_s"]
    return {"iterations": summary["iterations"], "bytes": summary["bytes"], "seconds": seconds}
