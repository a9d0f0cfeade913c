"""The slots in turn. This is the world's side: it asks, measures and applies, and relays nothing.

A day takes seconds, since a slot ends as soon as nothing more can happen in it. Each generator
here yields the time by which it must be resumed, and is resumed whenever anything has happened.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from feederflex.agents.delivery import Reading, recharging_powers, resting
from feederflex.agents.hosting.notices import Acted, Adopted, Settled
from feederflex.coordinator.analysis.requests import Requests, in_kw, requested_kw
from feederflex.coordinator.operation import outages
from feederflex.coordinator.operation.inputs import DayInputs
from feederflex.coordinator.operation.plant import Plant, SlotOutcome
from feederflex.coordinator.operation.state import DayState
from feederflex.coordinator.optimum.limits import mean_width_kw, offered_edges_kw
from feederflex.coordinator.results.events import Delivered, Event, Incident
from feederflex.coordinator.results.offers import with_offers
from feederflex.coordinator.results.tables import setpoint_tables
from feederflex.coordinator.runtimes.supervisor import Ending, Supervisor
from feederflex.coordinator.runtimes.world import Driver
from feederflex.coordinator.settings.options import Settings
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P
from feederflex.scenarios.model import Scenario

Waits = Generator[float, None, None]
# Once the first plan has ended: the summary's entries and the set-points, if it has a band.
Conclude = Callable[[], tuple[dict[str, Any], Array] | None]

# The meter is read without those who are missing after this share of a slot in which none acts.
_QUIET = 0.25
_GATE_SHUT: dict[str, Any] = {"gate": None, "used": {}, "errors": {}}


class Day:
    _driver: Driver

    def __init__(
        self,
        supervisor: Supervisor,
        scenario: Scenario,
        inputs: DayInputs,
        settings: Settings,
        conclude: Conclude,
    ) -> None:
        self._supervisor, self._world, self._problem = (
            supervisor,
            supervisor.world,
            supervisor.problem,
        )
        self._scenario = scenario
        self.inputs, self._settings, self._conclude = inputs, settings, conclude
        self._plant, self._substation = (
            Plant(inputs.actual, scenario),
            self._problem.substation.name,
        )
        devices, slots = self._problem.devices, scenario.profiles.slots
        self._fallback = np.reshape([device.fallback for device in devices], (-1, 2, slots))
        self._rows: dict[str, list[int]] = {bus: [] for bus in self._problem.bus_index}
        for row, device in enumerate(devices):
            if device.size > 0:
                self._rows[device.bus].append(row)
        self._recharging = [row for row, device in enumerate(devices) if device.recharges]
        loaded, none = np.full((len(devices), 2, 2, slots), np.nan), np.empty(0)
        self.state: DayState = supervisor.history.day or DayState(
            {}, none, loaded, none, self._plant.unused, moved=supervisor.history.moved
        )
        self._row_of = {device.id: row for row, device in enumerate(devices)}
        self._expect(self.state.expected)
        self._ended: tuple[Ending, str] | None = None  # the plan that is being sought
        self._slot_s = settings.slot_seconds or 0.0
        self._is_reliable = supervisor.rules.plan.delivery == "reliable"
        self._reading, self._is_owed = Reading(-1, 0, 0.0, 0.0, 0.0), False
        self._answer: Acted | Settled | None = None  # the substation's, to that reading
        self._acted: dict[str, Acted] = {}  # each bus's latest in this slot
        self._behind: set[str] = set()  # those who have yet to follow its last order
        self._acted_at = 0.0
        self._asked_in = -1  # the last slot whose request has been given
        self._script = self._whole_day()
        supervisor.divert_endings(self._hear_outcome)
        if self.state.outcome:
            self._world.slot = self.state.slot
            supervisor.events.reach(self._iterations_counted)
            outages.put_in_force(supervisor, self.state)
            self._change(**self._gate_open if self.is_plan_due else _GATE_SHUT)

    def attend(self, driver: Driver) -> float:
        self._driver = driver
        if self._is_owed:
            self._is_owed = False
            driver.read_meter(self._substation, self._reading)
        return next(self._script, inf)

    def hear(self, event: Event) -> None:
        match event:
            case Adopted(bus, setpoints, spent, expected):
                self._expect(expected)
                self.state.loaded[self._rows[bus], ..., -setpoints.shape[-1] :] = setpoints
                self.state.loaded_from[bus] = self._fallback.shape[-1] - setpoints.shape[-1]
                self.state.spent[bus] = max(spent, self.state.spent.get(bus, spent))
            case Acted(bus, slot, _, _, spent):
                self.state.spent[bus] = max(spent, self.state.spent.get(bus, spent))
                if slot == self._reading.slot == self.state.slot:
                    self._hear_acted(event)
            case Settled(slot, turn) if (slot, turn) == (self._reading.slot, self._reading.turn):
                self._answer = event
            case Incident(event="rejoin", details={"bus": self._substation}):
                self._is_owed = self._reading.slot == self.state.slot

    def move_request(self, request: dict[str, float] | None) -> None:
        """Replace the request of every slot that has yet to ask for it. None hands them back."""
        supervisor, state = self._supervisor, self.state
        state.was_moved |= bool(state.moved)
        state.moved = supervisor.history.moved = request
        supervisor.save_history(supervisor.seconds)
        first = state.slot + 1 if self._asked_in == state.slot else state.slot
        details: dict[str, Any] = {"bus": self._substation, "by_hand": True, "slot": first}
        details |= request or {}
        supervisor.events.log("request", supervisor.seconds, **details)

    def next_request(self) -> dict[str, float | None] | None:
        """Return the present or next slot's request, in kW and as a share. None with no band."""
        state = self.state
        if not state.outcome or state.slot >= self.inputs.slots:
            return None
        up, low = state.edges_kw[:, state.slot].tolist()
        request_kw = self._request_kw()
        return {"p_kw": request_kw, "share": (request_kw - low) / (up - low) if up > low else None}

    def _expect(self, fallbacks: dict[str, Array]) -> None:
        """Take over an agent's corrected forecasts, so that the offer rests on them too."""
        self.state.expected |= fallbacks
        for name, fallback in fallbacks.items():
            self._fallback[self._row_of[name], :, -fallback.shape[-1] :] = fallback

    def _hear_acted(self, acted: Acted) -> None:
        """Note that a bus has followed an order. The substation need not be heard first."""
        self._acted[acted.bus], self._acted_at = acted, self._driver.clock()
        if acted.bus == self._substation and acted.turn == self._reading.turn:
            done = {bus for bus, own in self._acted.items() if own.turn == acted.turn}
            self._answer, self._behind = acted, self._rows.keys() - done
        elif (order := self._acted.get(self._substation)) and acted.turn >= order.turn:
            self._behind.discard(acted.bus)

    def _hear_outcome(self, ending: Ending, reason: str) -> None:
        """End the search for a plan, for a cause that would otherwise have ended the run."""
        self._ended = self._ended or (ending, reason)

    def _whole_day(self) -> Waits:
        supervisor, state = self._supervisor, self.state
        if not state.outcome:
            yield from self._first_plan()
        while state.outcome and state.slot < self.inputs.slots:
            self._world.slot = state.slot
            if self._world.situation.step is not None:
                self._change(is_frozen=True)
                self._driver.announce()
                yield from self._until(lambda: not self._world.situation.is_frozen)
            yield from self._switch_faults()
            if self.is_plan_due:
                yield from self._plan_again()
            yield from self._deliver()
        supervisor.divert_endings(None)
        supervisor.end("verdict")

    def _first_plan(self) -> Waits:
        supervisor, state = self._supervisor, self.state
        yield from self._until(lambda: self._ended is not None)
        assert self._ended
        ending, reason = self._ended
        supervisor.set_ending(ending, reason)  # the first plan is concluded as a run would be
        if found := self._conclude():
            supervisor.set_ending(None, reason)
            supervisor.history.day = state
            state.outcome, state.setpoints = found
            state.edges_kw = self._edges_kw(state.setpoints, supervisor.lost)
            state.billed = self._spent
            self._close_gate("adopted", supervisor.iterations, self._driver.clock())

    def _plan_again(self) -> Waits:
        supervisor, driver = self._supervisor, self._driver
        began_s, before = driver.clock(), self._iterations_counted
        away = self._away()
        if self._substation in away or (away and supervisor.rules.plan.on_lost == "fail"):
            self._close_gate("skipped", 0, 0.0)
            return
        # All must have measured before any hears of the new plan.
        if self._world.situation.gate is None:  # or it was resumed with the gate open
            self._change(**self._gate_open, epoch=0)
            supervisor.await_plan()
            self._ended = None
        yield from self._announce()
        self._change(epoch=driver.top_epoch + 1)
        driver.announce(only_to=self._substation)
        deadline = driver.clock() + (self._settings.time_limit or inf)
        yield from self._until(lambda: self._ended is not None, deadline)
        outcome: str = self._ended[0] if self._ended else "late"
        if outcome == "verdict":
            outcome = supervisor.answer[self._substation].verdict
        if outcome == "converged":
            outcome = "adopted"
            self._offer_anew()
        iterations = max(supervisor.iterations - before, 0)
        self._close_gate(outcome, iterations, driver.clock() - began_s)

    def _offer_anew(self) -> None:
        state, rest = self.state, np.s_[..., self.state.slot :]
        setpoints, at_rest = state.loaded[rest].copy(), self._at_rest(rest)
        for bus in self._supervisor.lost:
            self._recharge(self._rows[bus], at_rest)
            setpoints[self._rows[bus]] = at_rest[self._rows[bus], :, None]
        setpoints = np.where(np.isnan(setpoints), self._fallback[rest][:, :, None], setpoints)
        unplanned = [bus for bus, rows in self._rows.items() if np.isnan(at_rest[rows]).any()]
        whole_day = state.setpoints.copy()
        whole_day[rest] = setpoints
        state.edges_kw[rest] = self._edges_kw(whole_day, unplanned)[rest]

    def _edges_kw(self, setpoints: Array, uncontrolled: list[str]) -> Array:
        """Return what to offer. A firm band must allow for all that uncontrolled PV may give."""
        problem = self._problem
        if problem.is_firm and uncontrolled:
            problem = problem.with_fallback(uncontrolled)
        return offered_edges_kw(problem, KW_PER_MW * setpoints)

    def _close_gate(self, outcome: str, iterations: int, seconds: float) -> None:
        supervisor, state = self._supervisor, self.state
        rest = self._problem.without_slots(range(state.slot))
        width_kw = mean_width_kw(rest, state.edges_kw[UP] - state.edges_kw[LOW])
        state.plans.append([state.slot, outcome, iterations, round(seconds, 6), round(width_kw, 6)])
        if outcome != "adopted":
            supervisor.events.log(f"plan-{outcome}", self._driver.clock(), bus=self._substation)
        state.planned_from = state.slot
        supervisor.await_plan()
        supervisor.save_history(self._driver.clock())  # first, since agents then forget the solve
        if self._world.situation.gate is not None:
            self._change(**_GATE_SHUT, epoch=0)
            self._driver.announce()

    def _switch_faults(self) -> Waits:
        ended = outages.put_in_force(self._supervisor, self.state)
        if ended is not None:
            self._driver.announce()
            for bus in ended:
                self._driver.revive(bus)
        if ended is not None or not self._driver.is_settled:
            yield from self._settle()

    def _deliver(self) -> Waits:
        state, driver = self.state, self._driver
        up, low = state.edges_kw[:, state.slot].tolist()
        request_kw, self._asked_in = self._request_kw(), state.slot
        # The devices' own edges lie beyond a firm band's, by what it withholds. And stores that
        # recharge take no share, so the others span more than the offer.
        upper, lower = state.loaded[self._recharging, P, :, state.slot].T
        beyond = self._problem.withheld[:, state.slot] + np.nansum((lower - upper).clip(0)) / 2
        above, below = (KW_PER_MW * beyond).tolist()
        reading = Reading(state.slot, 0, min(max(request_kw, low), up), up + above, low - below)
        ends_at = driver.clock() + self._slot_s
        self._acted, self._behind = {}, set()
        while driver.clock() < ends_at and self._substation not in self._away():
            missing, self._answer = self._behind - self._away(), None
            self._reading = replace(reading, turn=self._reading.turn + 1)
            driver.read_meter(self._substation, self._reading)
            yield from self._until(
                lambda: bool(self._answer) or self._substation in self._away(), ends_at
            )
            if isinstance(self._answer, Acted):
                yield from self._await_order(missing if self._is_reliable else set(), ends_at)
            elif self._is_reliable and missing:  # the order may yet reach them
                yield from self._await_any_of(missing, ends_at)
            else:
                break
            reading = replace(reading, metered_kw=KW_PER_MW * self._outcome().flow.meter[P].item())
        self._close_slot(request_kw)

    def _request_kw(self) -> float:
        state = self.state
        up, low = state.edges_kw[:, state.slot].tolist()
        asked = state.moved or {key: values[state.slot] for key, values in self._requests.items()}
        return float(requested_kw(asked, up, low))

    def _await_order(self, missing: set[str], ends_at: float) -> Waits:
        """Wait until the order has reached all who are not `missing`, or gets no further."""
        plan = self._supervisor.rules.plan
        quiet_s = _QUIET * self._slot_s if self._is_reliable else plan.deadline_ms / 1000
        while self._behind - missing - self._away():
            if self._driver.clock() >= (deadline := min(self._acted_at + quiet_s, ends_at)):
                return
            yield deadline

    def _await_any_of(self, missing: set[str], ends_at: float) -> Waits:
        yield from self._until(lambda: not missing <= self._behind - self._away(), ends_at)

    def _close_slot(self, request_kw: float) -> None:
        supervisor, state, outcome = self._supervisor, self.state, self._outcome()
        for device in (device for device in outcome.hopeless if device.id not in state.hopeless):
            state.hopeless.append(device.id)
            supervisor.events.log(
                "out-of-reach", self._driver.clock(), bus=device.bus, device=device.id
            )
        metered, voltages = KW_PER_MW * outcome.flow.meter[P, 0], outcome.flow.voltage_pu[:, 0]
        extremes, spent = outcome.flow.network.voltage_places.extremes(voltages), self._spent
        row = [*state.edges_kw[:, state.slot], request_kw, metered, *extremes]
        state.rows.append([*map(float, row), *(np.array(spent) - state.billed).tolist()])
        state.powers.append(outcome.powers)
        state.used, state.billed, state.slot = outcome.used, spent, state.slot + 1
        state.overruled += outcome.overruled
        if supervisor.rules.plan.faults or supervisor.history.is_steered or self.is_plan_due:
            supervisor.save_history(self._driver.clock())
        shares, taps = outcome.flow.rating_shares[:, 0], outcome.flow.taps[:, 0]
        supervisor.tell(Delivered(state.slot - 1, state.rows[-1], voltages, shares, taps))

    def _outcome(self) -> SlotOutcome:
        setpoints = self._at_rest(np.s_[..., self.state.slot : self.state.slot + 1])[..., 0]
        for bus, acted in self._acted.items():
            if acted.setpoints is not None:
                setpoints[self._rows[bus]] = acted.setpoints
        self._recharge(self._recharging, setpoints[..., None])
        return self._plant.apply(self.state.slot, setpoints, self.state.used)

    def _recharge(self, rows: list[int], setpoints: Array) -> None:
        """Let stores go by their own levels, in those slots from now in which they recharge.

        `setpoints` is [device, P or Q, slot], and is changed in place. Like resting, this is what a
        device does alone, with the schedule that it was loaded with.
        """
        state, devices = self.state, self._problem.devices
        for row in (row for row in rows if devices[row].recharges):
            first = state.loaded_from.get(devices[row].bus, 0)
            given = [powers[row, P] for powers in state.powers[first:]]
            for ahead in range(setpoints.shape[-1]):
                planned = state.loaded[[row], P, :, first : state.slot + ahead + 1]
                for power in recharging_powers([devices[row]], planned, np.array([given])).values():
                    setpoints[row, P, ahead] = power
                given.append(setpoints[row, P, ahead])

    def _at_rest(self, slots: Any) -> Array:
        return resting(self.state.loaded[slots], self._fallback[slots])

    def _away(self) -> set[str]:
        return outages.out_of_reach(self._supervisor, self._driver)

    def _announce(self) -> Waits:
        self._driver.announce()
        yield from self._settle()

    def _settle(self) -> Waits:
        deadline = self._driver.clock() + self._supervisor.rules.plan.lost_after_s
        yield from self._until(lambda: self._driver.is_settled, deadline)

    def _until(self, is_done: Callable[[], bool], deadline: float = inf) -> Waits:
        while not is_done() and self._driver.clock() < deadline:
            yield deadline

    def _change(self, **changes: Any) -> None:
        self._world.situation = replace(self._world.situation, **changes)

    @cached_property
    def _requests(self) -> Requests:
        """The requests of the day. Any activations are of what the first plan sold."""
        scenario, problem, requests = self._scenario, self._problem, self.inputs.requests
        if not problem.goal.market:
            return requests
        sold = with_offers(
            scenario, problem, setpoint_tables(scenario, problem, self.state.setpoints)
        )
        return in_kw(requests, scenario, problem, sold)

    @property
    def is_plan_due(self) -> bool:
        slot, every = self.state.slot, self._settings.replan_every
        return bool(
            every and not slot % every and self.state.planned_from < slot < self.inputs.slots
        )

    @property
    def _iterations_counted(self) -> int:
        """The iterations of all the plans so far."""
        return sum(iterations for _, _, iterations, *_ in self.state.plans)

    @property
    def _gate_open(self) -> dict[str, Any]:
        """The situation in which a new plan is wanted, with all that devices have measured."""
        plant, slot, used = self._plant, self.state.slot, self.state.used
        return {"gate": slot, "used": plant.measured(slot, used), "errors": plant.errors(slot)}

    @property
    def _spent(self) -> tuple[int, int]:
        spent = self.state.spent.values()
        return sum(own[0] for own in spent), sum(own[1] for own in spent)
