"""One bus's controller: it steps the agent, passes its messages, and changes epoch.

`states.py` has its states. Its host gives it one event at a time, and then calls `work`:

- `receive`, for a frame;
- `tick`, once the time has reached its `deadline`;
- `set_situation` and `read_meter`, for news from the supervisor.

`work` steps the agents until all of them wait. The time stands still meanwhile.

A node has parts with one job each. A `Port` is its end of a line, and `Membership` says to whom it
has one. `Horizon` says which slots it solves, and `Orders` delivers the band. `FaultInjector` acts
out the fault plan, `Reporter` writes the notices, and `Saver` the checkpoints. Only the node
changes its state or its epoch.

Messages
--------

Every message ends in `Task.deliver`. It travels in a frame, over a `Link`, unless it cannot be lost
on the way and will never be needed again. Then it goes directly: between two tasks of a node, and
between nodes that save jointly (see `checkpoints.py`).

The deadline
------------

`_next_deadline` works it out from every timer, at each tick. That is too slow to do for each
message, so between ticks the deadline only comes forward: for the port that a frame has just used,
for the node's own timers after `work`, and to the present when everything has changed. A tick that
comes early does no harm.
"""

import time
import traceback
from math import inf
from typing import Any

from feederflex.agents.agent import message_shapes
from feederflex.agents.algorithms import blame
from feederflex.agents.delivery import Reading
from feederflex.agents.hosting import notices
from feederflex.agents.hosting.checkpoints import Checkpoint, CheckpointStore
from feederflex.agents.hosting.fault_injector import FaultInjector, Halt
from feederflex.agents.hosting.horizon import Horizon
from feederflex.agents.hosting.membership import Membership
from feederflex.agents.hosting.orders import Orders
from feederflex.agents.hosting.port import HostServices, Port
from feederflex.agents.hosting.reporter import Reporter
from feederflex.agents.hosting.saver import Saver
from feederflex.agents.hosting.states import (
    BROKEN,
    DONE,
    FINISHED,
    NODE_TRANSITIONS,
    READY,
    RESTING,
    SOLVING,
    STANDBY,
    WAITING,
    NodeEvent,
)
from feederflex.agents.hosting.stopwatch import DEADLINE, LOSS, OWN_PACE, Cause
from feederflex.agents.hosting.task import Task, stand_in_tasks
from feederflex.agents.memory import Memory
from feederflex.protocol import messages
from feederflex.protocol.faults import Line, Partition
from feederflex.protocol.frames import ASIDE, UNNUMBERED, Frame, Rejected
from feederflex.protocol.link import Forgotten
from feederflex.protocol.messages import Diverged, Fields, Message
from feederflex.scenarios.problem import Bus


class Node:
    """One bus's agent, with its lines, its timers and its checkpoints."""

    # These are set as each epoch begins.
    epoch: int
    _own: Task

    def __init__(
        self, bus: Bus, briefing: notices.Briefing, host: HostServices, store: CheckpointStore
    ) -> None:
        self.name, self._bus, self._briefing = bus.name, bus, briefing
        self._host = host
        self._rules = rules = briefing.rules
        self._bridges = rules.plan.on_lost == "bridge"
        saved = store.load_own(bus, briefing.token) if briefing.incarnation else None
        self.ledger: notices.Ledger = saved["ledger"] if saved else notices.Ledger()
        self._memory: Memory = saved["memory"] if saved else Memory()
        self._started_at = host.now - self.ledger.elapsed_s

        self.reporter = Reporter(bus, rules, self._memory, self.ledger, host)
        self.stopwatch = host.stopwatch(bus.name, briefing)
        self._horizon = Horizon(bus, briefing, self._memory)
        self._membership = Membership(bus, briefing, self._memory, self._new_port)
        self.ports = self._membership.ports
        self._saver = Saver(briefing, host, store, self._horizon, self.ports, self._update_ledger)
        traffic = self.ledger.traffic
        self.injector = FaultInjector(bus, briefing, self.ports, host.now, traffic.struck)
        self._membership.connect()
        self._orders: Orders | None = None
        if rules.operates:
            self._orders = Orders(
                self._horizon, self._membership, self.injector, traffic, host, rules.plan
            )

        self.state = STANDBY
        self.deadline = host.now
        self._tasks: dict[str, Task] = {}
        self._iterations_allowed = _allowed_iterations(briefing.situation)
        self._computing_until = -inf  # under a fault that makes computing take time
        self._is_timed_as_idle = True
        self._start(saved)

    # What the host calls

    def receive(self, frame: Frame) -> None:
        """Take a frame. Raise Rejected unless it is a peer's, and its message is sound."""
        if self._bridges and self._membership.follow_caller(frame):
            self._change_epoch(max(frame.epoch, self.epoch + 1), frame)
        port, now = self.ports.get(frame.sender), self._host.now
        if port is None:
            if frame.sender in self._bus.peers:
                return
            raise Rejected("not a neighbour")
        if self._orders:
            frame = self._take_out_order(frame, self._orders)
        fields = self._decode(frame, port) if frame.body and self._horizon.is_wanted else None
        if self._briefing.trace and self.stopwatch:
            self.stopwatch.note_arrival(frame, self._host.clock())
        if frame.epoch > self.epoch:
            self._change_epoch(frame.epoch, frame)
            # This bus may have been cut off when it last reported which buses were lost.
            self.reporter.repeat_losses()
        try:
            due = port.link.receive(frame, (frame.iteration, fields), now)
        except Forgotten:
            self.reporter.tell_event("start-again")
            self._change_epoch(self.epoch + 1, frame)
        else:
            self._accept(frame, port, due)
        if self._bridges:
            self._membership.review_contact(now)
        self.deadline = port.bring_forward(self.deadline)
        if not port.is_in_memory:
            self._time_waking(frame)

    def receive_directly(self, sender: str, iteration: int, body: bytes) -> bool:
        """Take a message that came without a frame. Return whether it woke the agent."""
        return self._own.deliver(sender, iteration, messages.decode(body, self._shapes, True))

    def tick(self) -> None:
        """Act on every timer that is due."""
        now = self._host.now
        self._membership.review_contact(now)
        for name, port in list(self.ports.items()):
            if port is self.ports.get(name):  # giving one neighbour up may replace other ports
                port.tick(now)
                if now >= port.give_up_at() and self._membership.awaits(name):
                    self._give_up(name, port)
        if self._orders:
            self._orders.tick()
        if self.state is SOLVING:
            for task in self._tasks.values():
                if task.wake_if_overdue(now):
                    awaited = task.agent.mail.awaited
                    cause = Cause(awaited[0], DEADLINE) if awaited else self._own_pace
                    self._time_waking(cause)
        self.deadline = self._next_deadline()

    def set_situation(self, situation: notices.Situation) -> None:
        """Take the supervisor's news: the faults in force, the band that is wanted, any pause."""
        earlier, self._horizon.situation = self._horizon.situation, situation
        if situation.faults is not None:
            self.injector.set_faults(situation.faults, self._host.now)
        if (situation.step, situation.gate) != (earlier.step, earlier.gate):
            self._iterations_allowed = _allowed_iterations(situation)
        self._follow_situation()
        self._begin_plan_if_due()
        self.deadline = self._host.now

    def read_meter(self, reading: Reading) -> None:
        """Take the request or the meter's reading, at the substation."""
        assert self._orders
        self._orders.read_meter(reading)

    def work(self) -> None:
        """Step the agents until all of them wait.

        Raise Halt if a planned crash or pause is due. After a pause, call this again.
        """
        while True:
            if self.injector.pending and self._can_suffer_outage:
                self._fire_outages()
            if self.state is not SOLVING:
                self._time_idling()
                break
            if self._host.now < self._computing_until:
                break
            task = self._next_to_run()
            if task is None:
                self._time_idling()
                break
            try:
                self._step(task)
            except Diverged as error:
                self._fail(f"its field {error} grew beyond any meaning", diverged=True)
            except Exception as error:
                self._fail(blame.describe_error(error))
        if (due_at := self._own_deadline()) < self.deadline:
            self.deadline = due_at

    def excuse_silence(self, seconds: float) -> None:
        """Leave out of every neighbour's silence a time for which this host stood still."""
        for port in self.ports.values():
            port.link.heard_at = min(port.link.heard_at + seconds, self._host.now)
            port.link.echoed_at = min(port.link.echoed_at + seconds, self._host.now)

    def report(self) -> notices.Report:
        """Return the agent's result so far, and what it has spent."""
        self._update_ledger()
        return self.reporter.report(self._own)

    def status(self) -> list[Any]:
        """Return this bus's entry of a `Statuses` notice."""
        return self.reporter.status(self._own.agent, self.state)

    def close(self) -> None:
        for task in self._tasks.values():
            task.close()

    # States and epochs

    def _move(self, event: NodeEvent) -> None:
        self.state = NODE_TRANSITIONS[self.state][event]

    def _follow_situation(self) -> None:
        if not self._horizon.is_wanted:
            self._move(NodeEvent.STAND_BY)
        elif self._horizon.situation.is_frozen or not self._iterations_allowed:
            self._move(NodeEvent.HOLD)
        else:
            self._move(NodeEvent.SOLVE)

    def _start(self, saved: Checkpoint | None) -> None:
        """Begin afresh, or go on from a checkpoint."""
        self._begin_epoch(saved["epoch"] if saved else 0)
        self._time_waking(self._own_pace)
        if saved:
            self._saver.restore(saved, self._own.agent)
        if self._rules.method.asynchronous:
            for port in self.ports.values():
                port.link.acknowledge(self._host.now, asks=True)  # to learn the line's pace
        if self._briefing.incarnation:
            self.reporter.tell_event("rejoin")
        if len(self._tasks) > 1:  # no checkpoint holds a stand-in
            self._change_epoch(self.epoch + 1, self._own_pace)
        self.reporter.repeat_losses()  # it may have crashed before it could tell of them
        self._begin_plan_if_due()

    def _begin_plan_if_due(self) -> None:
        if self._horizon.is_behind and (epoch := self._horizon.situation.epoch):
            self._change_epoch(max(epoch, self.epoch + 1), self._own_pace)

    def _change_epoch(self, epoch: int, cause: Frame | Cause) -> None:
        """End this epoch, discard its messages, and call the neighbours into the new one."""
        self.close()
        if self._horizon.is_wanted and self.state is not BROKEN:
            for task in self._tasks.values():
                task.agent.keep_warm_start()
        self._horizon.catch_up()
        self._begin_epoch(epoch)
        self._time_waking(cause)
        self.save()
        for port in self.ports.values():
            port.link.call(self._host.now)
        self.deadline = self._host.now

    def _begin_epoch(self, epoch: int) -> None:
        """Make the epoch's tasks, which begin with set-up."""
        self.epoch = epoch
        self._move(NodeEvent.NEW_EPOCH)
        self._follow_situation()
        self.reporter.begin_epoch(epoch)
        bus = self._horizon.bus
        self._shapes = message_shapes(self._rules, bus)
        self._own = Task(bus, self._horizon.goal, self._rules, self._memory)
        stand_ins = stand_in_tasks(self._membership.stand_ins(bus.slots), self._rules, self._tasks)
        self._stand_ins = list(stand_ins.values())
        self._tasks = {self.name: self._own} | stand_ins
        for port in self.ports.values():
            port.link.begin_epoch(epoch)

    def _finish(self) -> None:
        if self._rules.operates:
            self._adopt_band()
        self._host.notify(self.report())
        self._move(NodeEvent.VERDICT)

    def _adopt_band(self) -> None:
        """Load the devices with a converged band. No other is a sound start for the next plan."""
        report = self.report()
        if report.verdict == "converged" and report.setpoints is not None:
            for task in self._tasks.values():
                task.agent.keep_warm_start()
            schedule = self._horizon.adopt(report.setpoints)
            self.save()
            spent, expected = self.ledger.traffic.totals(), self._horizon.expected
            self._host.notify(notices.Adopted(self.name, schedule, spent, expected))

    def _fail(self, reason: str, diverged: bool = False) -> None:
        """Give up this epoch, while an exception is being handled."""
        self._update_ledger()
        self._move(NodeEvent.ERROR)
        self.reporter.tell_failure(reason, diverged, details=traceback.format_exc())

    @property
    def _has_ended(self) -> bool:
        return self.state is FINISHED or self.state is BROKEN

    # The deadline

    def _next_deadline(self) -> float:
        """Return when the first of all timers is due."""
        deadline = self._own_deadline()
        for name, port in self.ports.items():
            deadline = min(deadline, port.deadline())
            if self._membership.awaits(name):
                deadline = min(deadline, port.give_up_at())
        return deadline

    def _own_deadline(self) -> float:
        """Return when the first timer that is not a port's is due."""
        deadline = inf
        if self.injector.pending and self._can_suffer_outage:
            deadline = self.injector.next_outage_at
        if self._orders:
            deadline = min(deadline, self._orders.deadline)
        if self._host.now < self._computing_until:
            deadline = min(deadline, self._computing_until)
        if self.state is SOLVING:
            for task in self._tasks.values():
                if task.state is WAITING and task.agent.mail.deadline < deadline:
                    deadline = task.agent.mail.deadline
        return deadline

    # Stepping the agents

    def _next_to_run(self) -> Task | None:
        """Return a task that can be stepped. Stand-ins come first, and yet none starves.

        The node's own agent may take time to compute. If it is asynchronous it is due again
        whenever that ends, so from the front it would never leave the stand-ins a turn. They, in
        turn, soon wait for a message or for a later time, which cannot come during `work`.
        """
        for task in self._stand_ins:
            if task.state is READY or task.state is RESTING:
                return task
        own = self._own
        return own if own.state is READY or own.state is RESTING else None

    def _step(self, task: Task) -> None:
        agent, mail, iterate_before = task.agent, task.agent.mail, task.agent.latest
        began = time.thread_time()
        task.step(self._host.now)
        self.ledger.compute_s += time.thread_time() - began
        state = task.state
        if mail.outbox:
            self._send(task, mail.outbox)
            mail.outbox.clear()
        if state is RESTING and self._rules.method.asynchronous:
            mail.period_s = self._quickest_period_s()
        if task is self._own:
            self.reporter.after_step(agent)
            if state is RESTING:
                self._between_iterations(has_iterated=agent.latest is not iterate_before)
        if state is DONE and all(other.state is DONE for other in self._tasks.values()):
            self._finish()

    def _quickest_period_s(self) -> float:
        awaits = self._membership.awaits
        periods_s = [port.period_s() for name, port in self.ports.items() if awaits(name)]
        return min(periods_s, default=0.0)

    def _between_iterations(self, has_iterated: bool) -> None:
        iteration = self._memory.iteration
        if has_iterated:
            self.reporter.after_iteration(self._own.agent)
            if self._iterations_allowed == 1 and not self._bus.line:
                self._iterations_allowed = 0
                self._follow_situation()
                self._host.notify(notices.Stepped())
            if self.injector.faults and (computing_s := self.injector.computing_s(iteration)):
                self._computing_until = self._host.clock() + computing_s
        for port in self.ports.values():
            port.iteration = iteration + 1
        self._saver.save_if_due(self.epoch, self._own.agent, has_iterated)

    # Messages

    def _send(self, task: Task, outbox: list[Message]) -> None:
        injector, agent = self.injector, task.agent
        packed_fields, body = None, b""
        for message in outbox:
            name = message.receiver
            port = None
            if name not in self._tasks:
                # If the parent is lost, its messages go to the bus that stands in for it.
                port = self.ports.get(name) or self.ports[self._membership.parent or name]
                if not port.has_room_for(message):
                    continue
            fields = injector.distort(message) if injector.lies and port else message.fields
            # Children that are told the same share one body, unless each has its own rounding.
            if fields is not packed_fields or self._rules.encoding != "float64":
                packed_fields, body = fields, agent.pack(message, fields)
            if port is None:
                heard = messages.decode(body, self._shapes, True)
                self._tasks[name].deliver(task.name, message.iteration, heard)
                continue
            if self._rules.trace_values:
                self.reporter.tell_values(message, agent.as_heard(message, body, self._shapes))
            port.send(message, body)
            self.deadline = port.bring_forward(self.deadline)

    def _take_out_order(self, frame: Frame, orders: Orders) -> Frame:
        """Return the frame without any order, or message of another epoch's slots."""
        if frame.number == ASIDE:
            orders.receive(frame.sender, frame.body)
        elif frame.epoch == self.epoch:
            return frame
        return frame._replace(number=UNNUMBERED, body=b"")

    def _decode(self, frame: Frame, port: Port) -> Fields:
        """Return a frame's message. If it is unsound, and no better one can come, fail."""
        try:
            return messages.decode(frame.body, self._shapes, port.is_in_memory)
        except Rejected as error:
            # On an in-memory line, nothing would send it again.
            if not self._has_ended and (port.is_in_memory or port.count_refusal(frame)):
                self._fail(f"a message from bus {frame.sender} has {error}")
            raise

    def _accept(self, frame: Frame, port: Port, due: list[tuple[int, Fields]]) -> None:
        """Act on a frame that the link has taken. `due` are the messages that are now in order."""
        if port.pace:
            port.pace.echoed(frame.seen, self._host.now)
        if frame.sender in self._memory.lost:
            if frame.epoch == self.epoch and port.link.was_echoed:
                self._take_back(frame)
        elif due and self._horizon.is_wanted:
            receiver, sender = port.line
            task = self._tasks[receiver]
            for iteration, fields in due:
                task.deliver(sender, iteration, fields)

    # Neighbours

    def _new_port(self, peer: str, line: Line, to_parent: bool) -> Port:
        port = Port(
            ends=(self.name, peer),
            line=line,
            to_parent=to_parent,
            briefing=self._briefing,
            host=self._host,
            traffic=self.ledger.traffic,
            stopwatch=self.stopwatch,
        )
        self.injector.equip(port)
        return port

    def _give_up(self, neighbour: str, port: Port) -> None:
        """Go on without a silent neighbour, if that can be done. Tell of it either way."""
        now = port.gave_up_at = self._host.now
        silence = notices.Silence(
            bus=self.name,
            neighbour=neighbour,
            silent_s=now - port.link.heard_at - port.grace_s,
            excluded=self._membership.give_up(neighbour),
            iteration=port.iteration,
            seconds=now,
        )
        if silence.excluded:
            self._change_epoch(self.epoch + 1, Cause(neighbour, LOSS))
        self._host.notify(silence)
        self.reporter.repeat_losses()

    def _take_back(self, frame: Frame) -> None:
        self._membership.take_back(frame.sender)
        self._change_epoch(self.epoch + 1, frame)
        self.reporter.tell_return(frame.sender)

    # Checkpoints

    def save(self) -> None:
        """Save a checkpoint of this node alone: between iterations, or once it has finished."""
        self._saver.save(self.epoch, self._own.agent)

    def save_if_between_plans(self) -> None:
        """Save before a planned stop, since what is sent between plans is not computed again."""
        if not self._horizon.is_wanted:
            self.save()

    # The fault plan's outages

    @property
    def _can_suffer_outage(self) -> bool:
        """Whether an outage could still matter. In a day of operation, it always could."""
        return self._rules.operates or not self._has_ended

    def _fire_outages(self) -> None:
        """Tell of each outage that is due. Raise Halt for a crash or a pause."""
        injector, now = self.injector, self._host.now
        check, done = self._own.agent.check, self._memory.iteration
        about_to_begin = 0
        if check and self._own.state is RESTING and done < check.state.last:
            about_to_begin = done + 1
        for index, fault in injector.due_outages(about_to_begin, now):
            injector.mark_fired(index, now)
            self._update_ledger()
            iteration = about_to_begin
            if fault.at_iteration is None:
                iteration = self.reporter.iteration_under_way(self._own.agent)
            drawn = None if fault is injector.faults[index] else fault
            self.reporter.tell_outage(index, iteration, drawn)
            if not isinstance(fault, Partition):
                raise Halt(self.name, fault)

    # Keeping count of the time

    def _update_ledger(self) -> notices.Ledger:
        if not self._has_ended:
            self.ledger.elapsed_s = self._host.now - self._started_at
        return self.ledger

    @property
    def _own_pace(self) -> Cause:
        return Cause(self.name, OWN_PACE)

    def _time_waking(self, cause: Frame | Cause) -> None:
        """Tell the stopwatch if this has given an idle node work."""
        if self.stopwatch and self._is_timed_as_idle and self._next_to_run():
            self._is_timed_as_idle = False
            now = self._host.clock()
            self.stopwatch.note_waking(cause.sender, self.name, cause.epoch, cause.serial, now)

    def _time_idling(self) -> None:
        # In a calm run the host's nodes share one stopwatch, and wake each other unseen by it.
        if self.stopwatch and (not self._is_timed_as_idle or self._briefing.is_calm):
            self.stopwatch.idle_since, self._is_timed_as_idle = self._host.clock(), True


def _allowed_iterations(situation: notices.Situation) -> float:
    """Return how many iterations may begin.

    A step of the live page is one iteration of the first plan. Later it is a slot, with any plan.
    """
    return 1 if situation.step is not None and situation.gate == 0 else inf
