"""Joins the live page to a run.

The server's thread queues each action, and reads the latest state. The run's own thread carries
out the actions and renews that state, so the run never waits for an onlooker.
"""

import queue
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from math import inf
from typing import Any

from feederflex.agents.hosting.notices import Statuses, Stepped
from feederflex.coordinator.live.actions import Action, NotNow, checked
from feederflex.coordinator.live.manual_faults import ManualFaults
from feederflex.coordinator.live.server import Server
from feederflex.coordinator.live.view import View, day_state, feeder_of
from feederflex.coordinator.operation.day import Day
from feederflex.coordinator.results.events import Delivered, Event, Finished, Incident
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.runtimes.world import Driver
from feederflex.scenarios.model import Scenario

_LOOK_EVERY_S, _LOOK_S_PER_BUS = 0.4, 4e-4
_SHOW_EVERY_S = 0.05
_WATCHED_FOR_S = 2.0  # since the state was last asked for


class LiveSession:
    """A `Director` that does what the page asks, and an observer that keeps it up to date."""

    def __init__(self, supervisor: Supervisor, scenario: Scenario, day: Day | None) -> None:
        self._supervisor, self._world, self._day = supervisor, supervisor.world, day
        self._view, self._has_stepped = View(supervisor.problem, scenario.slot_minutes), False
        self._manual_faults = ManualFaults(supervisor, lambda: self._view.iteration)
        self._driver: Driver | None = None  # once the run has started
        self._situation_shown = self._world.situation
        supervisor.history.is_steered = day is not None
        self._asked: queue.SimpleQueue[tuple[Action, Future[None]]] = queue.SimpleQueue()
        self._phase, self._period_s, self._has_news = "waiting", 0.0, False
        self._step_at, self._looked_at, self._shown_at, self._read_at = inf, -inf, -inf, -inf
        self._buses_s = _LOOK_S_PER_BUS * len(supervisor.problem.buses)
        self._change(None, is_watched=True)
        self._world.directors.insert(0, self)
        self._show()
        requested_slots = day.inputs.slots if day else None
        self._server = Server(feeder_of(scenario, supervisor.problem, requested_slots), self)

    def await_start(self, live: bool | Callable[[str], object], stop: Interruption) -> float:
        """Wait until Start is pressed. Return how many seconds that took."""
        began, address = time.monotonic(), self._server.address
        if callable(live):
            live(address)
        else:
            print(f"Open this page, and press Start: {address}", file=sys.stderr, flush=True)
        while self._phase == "waiting" and not (stop.requested or self._supervisor.ending):
            self._act(None, _SHOW_EVERY_S)
        return time.monotonic() - began

    def state(self) -> dict[str, Any]:
        """Return what the page shows. The server's thread calls this."""
        self._read_at = time.monotonic()
        return self._state

    def ask(self, values: Any) -> Future[None]:
        """Queue an action, or raise InputError. The server's thread calls this."""
        action, answer = checked(values, self._supervisor.problem), Future[None]()
        self._asked.put((action, answer))
        if self._phase == "ended":
            self._act(None)
        return answer

    def attend(self, driver: Driver) -> float:
        now = time.monotonic()
        self._supervisor.note_clock(driver.clock())
        self._driver = driver
        self._act(driver)
        if self._has_stepped and self._phase != "running":
            self._change(driver, is_frozen=True)
            self._looked_at = now
            driver.ask_statuses()
        self._has_stepped = False
        if self._phase == "slow" and self._world.situation.is_frozen:
            if now >= self._step_at:
                self._step(driver)
            self._step_at = min(self._step_at, now + self._period_s)
        if now < self._read_at + _WATCHED_FOR_S:
            if now >= self._looked_at + max(_LOOK_EVERY_S, self._buses_s):
                self._looked_at = now
                driver.ask_statuses()
            self._has_news |= self._world.situation is not self._situation_shown
            if self._has_news and now >= self._shown_at + max(_SHOW_EVERY_S, self._buses_s / 2):
                self._show()
        return inf

    def hear(self, event: Event) -> None:
        self._view.hear(event)
        self._manual_faults.hear(event)
        self._has_news |= isinstance(event, Statuses | Incident | Delivered)
        self._has_stepped |= isinstance(event, Stepped)
        if isinstance(event, Delivered) and self._world.situation.step is not None:
            self._looked_at = -inf
        if isinstance(event, Finished):
            self._phase = "ended"
            self._show()
            self._act(None)

    def _act(self, driver: Driver | None, wait_s: float = 0.0) -> None:
        while wait_s or not self._asked.empty():
            try:
                action, answer = self._asked.get(timeout=wait_s)
            except queue.Empty:
                return
            wait_s = 0.0
            if not answer.set_running_or_notify_cancel():
                continue
            try:
                self._do(action, driver)
            except NotNow as refusal:
                answer.set_exception(refusal)
            else:
                self._looked_at = -inf
                self._show()
                answer.set_result(None)

    def _do(self, action: Action, driver: Driver | None) -> None:
        if action.action == "quit":
            self._supervisor.end("interrupted")
        elif self._phase == "ended":
            raise NotNow("the run is over")
        elif action.action == "start":
            self._phase = "running"
            self._change(driver, step=None, is_frozen=False)
        elif action.action == "hold":
            self._phase = "held"
            self._change(driver, step=self._world.situation.step or 0, is_frozen=True)
        elif action.action in ("step", "slow"):
            self._phase = "held" if action.action == "step" else "slow"
            self._period_s = action.seconds
            self._step(driver)
        elif action.action not in ("request", "hand-back"):
            self._manual_faults.do(action, driver)
        elif not self._day:
            raise NotNow("only `operate` has a request to move")
        elif action.share is not None:
            self._day.move_request({"share": action.share})
        elif action.p_kw is not None:
            self._day.move_request({"p_kw": action.p_kw})
        elif self._day.state.moved:
            self._day.move_request(None)
        else:
            raise NotNow("the request has not been moved")

    def _step(self, driver: Driver | None) -> None:
        self._step_at = inf
        self._change(driver, step=(self._world.situation.step or 0) + 1, is_frozen=False)

    def _change(self, driver: Driver | None, **changes: Any) -> None:
        self._world.situation = replace(self._world.situation, **changes)
        if driver:
            driver.announce()

    def _show(self) -> None:
        supervisor, self._has_news, self._shown_at = self._supervisor, False, time.monotonic()
        situation = self._situation_shown = self._world.situation
        stoppages = self._driver.stoppages() if self._driver else {}
        state = self._view.state(stoppages, supervisor.lost, self._manual_faults.line_conditions())
        state |= {
            "phase": self._phase,
            "stepping": self._phase == "held" and not situation.is_frozen,
            "seconds": round(supervisor.seconds, 3),
        }
        self._state = state | day_state(self._day, situation.gate)
