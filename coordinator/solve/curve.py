"""curve.csv: each iterate, judged from outside. Nothing here reaches the agents."""

import functools
from collections import deque
from pathlib import Path

import numpy as np

from feederflex.agents.hosting.notices import Iterated
from feederflex.agents.projection.direct import Projector
from feederflex.coordinator.analysis.safe_cut import cut_to_limits
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.excess import DeviceExcess
from feederflex.coordinator.results.events import Event, Incident
from feederflex.coordinator.results.summary import ACCURACIES, Summary, is_deliverable
from feederflex.coordinator.results.tables import Table, rounded
from feederflex.coordinator.runtimes.collector import Collector
from feederflex.coordinator.settings.snapshot import SCENARIO_FILES
from feederflex.scenarios.arrays import KW_PER_MW, Array, P
from feederflex.scenarios.problem import Problem

_NUMBERS_AT_ONCE = 200_000
_UNSEEN = 1e-10  # MW
_FIGURES = 9  # in a row, before the edges of its iterate and of its safe band


class Curve:
    """An observer. A row is made once every bus that is not lost has got so far."""

    def __init__(self, collector: Collector) -> None:
        self._collector, self._problem = collector, collector.problem
        self._rows = collector.history.curve
        self._row_length = _FIGURES + 4 * self._problem.substation.slots
        for number, stored in enumerate(self._rows):  # a stored row may lack its safe band
            missing = np.full(self._row_length - len(stored), np.nan)
            self._rows[number] = np.concatenate([stored, missing])
        self._next = int(self._rows[-1][0]) + 1 if self._rows else 1
        self._is_resumed = bool(collector.history.starts)
        self._queues: dict[str, deque[Iterated]] = {bus: deque() for bus in self._problem.bus_index}
        self._latest: dict[str, Iterated] = {}
        self._lost, self._missing = set(collector.lost), set(self._queues) - set(collector.lost)
        self._fallback = self._problem.setpoints_from({})
        self._places: dict[str, list[int]] = {bus: [] for bus in self._queues}
        for row, device in enumerate(self._problem.devices):
            self._places[device.bus] += [row] * (device.size > 0)
        self._excess = DeviceExcess(self._problem)
        self._pending: list[tuple[list[float], Array]] = []

    def hear(self, event: Event) -> None:
        if isinstance(event, Iterated) and self._collector.rules.method.asynchronous:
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
            self._lost = set(self._collector.lost)
            self._missing = {bus for bus, queue in self._queues.items() if not queue} - self._lost
        while not self._missing:
            self._take_next()

    def table(self, folder: Path, summary: Summary, result: Array) -> Table:
        """It solves centrally, and enters the cost to each accuracy in `summary`."""
        self._judge()
        if self._collector.ending in ("interrupted", "time") and summary["runtime"] != "sim":
            self._collector.save_history(self._collector.history.seconds)  # with these rows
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
            **{"messages": messages.astype(int), "bytes": size.astype(int)},
            **{"rounds": np.cumsum(rounds), "seconds": seconds.round(6)},
            **({"overload": overload.round(9)} if self._problem.network_model.has_losses else {}),
            **(
                {"baseline_breach_kw": rounded(short_kw)}
                if self._problem.goal.baseline != "chosen"
                else {}
            ),
        }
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
        """After a new epoch, some buses skip to the others' count."""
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
        """Many iterates at once. Like a result, each is first moved within the devices' limits."""
        if not self._pending:
            return
        costs, iterates = zip(*self._pending, strict=True)
        setpoints, problem = np.stack(iterates, axis=2), self._problem
        with np.errstate(all="ignore"):  # a diverging method's numbers can be anything
            excess = self._excess(setpoints)
            for row, case in zip(*np.nonzero((excess > _UNSEEN) & (excess < np.inf)), strict=True):
                projector = Projector(problem.devices[row], problem.substation.ordering == "all")
                nearest = projector.project(setpoints[row, :, case], projector.new_warm_start())
                excess[row, case] = np.abs(nearest - setpoints[row, :, case]).max()
                setpoints[row, :, case] = nearest
            sides = setpoints.reshape(len(setpoints), 2, 2 * len(costs), problem.substation.slots)
            found = limits.network_excesses(problem, sides)[:2]
            cut, is_safe = cut_to_limits(problem, setpoints)
            safe_edges = _edges_kw(problem, cut.reshape(sides.shape)).reshape(len(costs), -1)
        safe_edges[~is_safe] = 0.0
        network = [np.abs(part).max(axis=(0, 2)).reshape(-1, 2).max(axis=1) for part in found]
        short = [
            limits.shortfall_kw(problem, setpoints[:, :, case]).max() for case in range(len(costs))
        ]
        edges = _edges_kw(problem, sides).reshape(len(costs), -1)
        of_devices = excess.max(axis=0, initial=0)
        self._rows.extend(np.column_stack([costs, *network, of_devices, short, edges, safe_edges]))
        self._pending = []


def _edges_kw(problem: Problem, sides: Array) -> Array:
    """[iterate, UP or LOW, slot]. Only products are sold at the meter."""
    kw = KW_PER_MW * sides
    edges = limits.metered_kw(problem, kw) if problem.goal.market else kw[:, P].sum(axis=0)
    return np.reshape(edges, (-1, 2, problem.substation.slots))


def _gaps(problem: Problem, edges: Array, folder: Path) -> Array:
    """Against the optimum with every controller present. Slots that it closes do not count."""
    best, closed = _optimum(_Known(problem, folder))
    rest = problem.without_slots(closed)
    if best is None or not (most := limits.merit(rest, best)):
        return np.full(len(edges), np.nan)
    widths = (limits.mean_width_kw(rest, up - low) for up, low in edges)
    if market := problem.goal.market:
        widths = (float(market.values @ limits.capacities_kw(problem, own)) for own in edges)
    gaps = np.array([1 - width / most for width in widths])
    return np.where(np.isnan(edges).all(axis=(1, 2)), np.nan, gaps)


class _Known:
    """A problem, by the text of its scenario. An experiment's worker meets the same many times."""

    def __init__(self, problem: Problem, folder: Path) -> None:
        self.problem, self._text = (
            problem,
            [(folder / name).read_bytes() for name in SCENARIO_FILES],
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text[0])


@functools.lru_cache(maxsize=8)
def _optimum(known: _Known) -> tuple[Array | None, tuple[int, ...]]:
    from feederflex.coordinator.optimum.solver import solve_centrally

    reference = solve_centrally(known.problem)
    return reference.setpoints if reference.status == "optimal" else None, reference.closed


def _cost(table: Table, is_within: np.ndarray) -> dict[str, float] | None:
    """Of the first iteration from which on all are within."""
    if not (len(is_within) and is_within[-1]):
        return None
    row = len(is_within) - int(np.append(is_within[::-1], False).argmin())
    found = {name: table[name][row].item() for name in ("iteration", "bytes", "seconds")}
    return {"iterations": found.pop("iteration")} | found


def _whole_cost(summary: Summary) -> dict[str, float]:
    seconds = summary["solve_s"] if summary["virtual_s"] is None else summary["virtual_s"]
    return {"iterations": summary["iterations"], "bytes": summary["bytes"], "seconds": seconds}
