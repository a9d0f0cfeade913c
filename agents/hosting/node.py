"""An agent with its links: it drives the agent, saves it, and decides when a neighbour is lost."""

import time
import traceback
from math import inf
from typing import Any

from feederflex.agents.agent import BETWEEN_ITERATIONS, message_shapes
from feederflex.agents.algorithms import blame
from feederflex.agents.delivery import Reading
from feederflex.agents.hosting import notices
from feederflex.agents.hosting.checkpoints import Store, Turns, misfit
from feederflex.agents.hosting.crew import Seat, stand_ins
from feederflex.agents.hosting.orders import Orders
from feederflex.agents.hosting.planned import Halt, Planned
from feederflex.agents.hosting.port import Port, Surroundings
from feederflex.agents.hosting.session import Session
from feederflex.agents.hosting.stopwatch import DEADLINE, LOSS, OWN_PACE
from feederflex.agents.hosting.telling import Teller
from feederflex.agents.hosting.ties import Ties
from feederflex.agents.memory import Memory
from feederflex.protocol import messages
from feederflex.protocol.faults import Line, Partition
from feederflex.protocol.frames import ASIDE, UNNUMBERED, Frame, Rejected
from feederflex.protocol.link import Forgotten, Link
from feederflex.protocol.messages import Diverged, Message
from feederflex.scenarios.problem import Bus


class Node:
    _own: Seat

    def __init__(
        self, bus: Bus, briefing: notices.Briefing, host: Surroundings, store: Store
    ) -> None:
        self.name, self._bus, self._briefing = bus.name, bus, briefing
        self._host, self._store = host, store
        self._rules = rules = briefing.rules
        saved = store.load(bus.name) if briefing.life else None
        if saved and misfit(saved, bus, briefing.token):
            saved = None  # as if it were damaged
        self.ledger: notices.Ledger = saved["ledger"] if saved else notices.Ledger()
        self._memory: Memory = saved["memory"] if saved else Memory()
        self._started_at = host.now - self.ledger.elapsed_s
        self._turns = Turns(bus.name, briefing, host.now)
        self.teller = Teller(bus, rules, self._memory, self.ledger, host)
        self.stopwatch = host.stopwatch(bus.name, briefing)
        self._ties = Ties(bus, briefing, self._memory, self._new_port)
        self.ports = self._ties.ports
        self.planned = Planned(bus, briefing, self.ports, host.now, self.ledger.traffic.struck)
        self._ties.connect()
        self._session = Session(bus, briefing, self._memory)
        parts = self._session, self._ties, self.planned, self.ledger.traffic, host
        self._orders = Orders(*parts, rules.plan.delivery == "reliable") if rules.operates else None
        self._steps = _allowed_iterations(briefing.situation)  # iterations that it may begin
        self._bridges = rules.plan.on_lost == "bridge"
        self._seats: dict[str, Seat] = {}
        self._computing_until, self._is_idle = -inf, True
        # `tick` is needed no sooner. A frame can only bring it forward, by the port that it uses.
        self.deadline = host.now
        self._begin_epoch(saved["epoch"] if saved else 0)
        self._wake(self.name, OWN_PACE)
        if saved:
            self._restore(saved)
        self._ties.mute_if_adrift(host.now)
        for port in self.ports.values() if rules.method.asynchronous else ():
            port.link.acknowledge(host.now, asks=True)  # to learn its pace
        if briefing.life:
            self.teller.tell("rejoin")
        if len(self._seats) > 1:
            self._start_again(self.epoch + 1, self.name, OWN_PACE)
        self.teller.repeat_losses()  # the last life may have ended before it could say so
        self._begin_plan_if_due()

    def meet(self, situation: notices.Situation) -> None:
        earlier, self._session.situation = self._session.situation, situation
        if situation.faults is not None:
            self.planned.use(situation.faults, self._host.now)
        if (situation.step, situation.gate) != (earlier.step, earlier.gate):
            self._steps = _allowed_iterations(situation)
        self._begin_plan_if_due()
        self.deadline = self._host.now

    def read(self, reading: Reading) -> None:
        assert self._orders
        self._orders.read(reading)
        self.deadline = min(self.deadline, self._orders.tick())

    def receive(self, frame: Frame) -> None:
        """Raises Rejected unless the frame is a peer's, with sound fields."""
        cause = frame.sender, frame.serial, frame.epoch
        if self._bridges and self._ties.follow(frame):
            self._start_again(max(frame.epoch, self.epoch + 1), *cause)
        port, now = self.ports.get(frame.sender), self._host.now
        if port is None:
            if frame.sender in self._bus.peers:
                return
            raise Rejected("not a neighbour")
        if self._orders:
            frame = self._sort_out(frame, self._orders)
        try:
            is_read = frame.body and self._session.is_wanted
            fields = messages.decode(frame.body, self._shapes, port.is_sure) if is_read else None
        except Rejected as error:
            # On a sure line, nothing would send it again.
            if not self._is_over and (port.is_sure or port.insists_on(frame)):
                self._break(False, f"a message from bus {frame.sender} has {error}")
            raise
        if self._briefing.trace and self.stopwatch:
            self.stopwatch.arrive(frame, self._host.clock())
        if frame.epoch > self.epoch:
            self._start_again(frame.epoch, *cause)
            self.teller.repeat_losses()  # it may have been lost itself when it last said so
        try:
            due = port.link.receive(frame, (frame.iteration, fields), now)
        except Forgotten:
            self.teller.tell("start-again")
            self._start_again(self.epoch + 1, *cause)
        else:
            self._deliver(frame, port, due)
        if self._bridges:
            self._ties.mute_if_adrift(now)
        self.deadline = port.sooner(self.deadline)
        if not port.is_sure:
            self._wake(*cause)

    def take(self, sender: str, iteration: int, body: bytes) -> bool:
        """A message from within the crowd. True if it wakes the agent."""
        self._own.agent.mail.deliver(sender, iteration, messages.decode(body, self._shapes, True))
        return self._own.hear_news()

    def tick(self) -> None:
        now = self._host.now
        self._ties.mute_if_adrift(now)
        for name, port in list(self.ports.items()):
            if port is self.ports.get(name):
                port.tick(now)
                if now >= port.give_up_at() and self._ties.awaits(name):
                    self._give_up(name, port)
        self.deadline = self.planned.next_at if self._may_be_struck else inf
        if self._orders:
            self.deadline = min(self.deadline, self._orders.tick())
        if now < self._computing_until:
            self.deadline = min(self.deadline, self._computing_until)
        for seat in self._seats.values() if self._may_work else ():
            mail = seat.agent.mail
            if now >= mail.deadline and not (seat.has_work or seat.is_finished):
                seat.has_work = True
                self._wake(
                    *((mail.awaited[0], DEADLINE) if mail.awaited else (self.name, OWN_PACE))
                )
            if not (seat.has_work or seat.is_finished):
                self.deadline = min(self.deadline, mail.deadline)
        for name, port in self.ports.items():
            give_up_at = port.give_up_at() if self._ties.awaits(name) else inf
            self.deadline = min(self.deadline, port.deadline(), give_up_at)

    def forgive(self, seconds: float) -> None:
        """This host stood still for so long, which is no neighbour's fault."""
        for port in self.ports.values():
            port.link.heard_at = min(port.link.heard_at + seconds, self._host.now)
            port.link.echoed_at = min(port.link.echoed_at + seconds, self._host.now)

    def work(self) -> None:
        """Let the agents run until they have to wait. Raises Halt; call again after a pause."""
        while True:
            if self.planned.pending and self._may_be_struck:
                self._fire_planned_faults()
            if not self._may_work:
                break
            if self._host.now < self._computing_until:
                return
            seat = self._next_to_run()
            if seat is None:
                break
            try:
                self._step(seat)
            except Diverged as error:
                self._break(True, f"its field {error} grew beyond any meaning")
            except Exception as error:
                self._break(False, blame.in_words(error))
        if self.stopwatch and (not self._is_idle or self._briefing.is_calm):
            self.stopwatch.idle_since, self._is_idle = self._host.clock(), True

    def report(self) -> notices.Report:
        self._current_ledger()
        return self.teller.report(self._own)

    def glimpse(self) -> list[Any]:
        is_solving = self._session.is_wanted and not self._is_finished
        state = "failed" if self._is_broken else "solving" if is_solving else "ready"
        return self.teller.glimpse(self._own.agent, state)

    def save_if_idle(self) -> None:
        """Before it ends, since what it has sent between plans would not be sent again."""
        if not self._session.is_wanted:
            self.save()

    def close(self) -> None:
        for seat in self._seats.values():
            seat.running.close()

    def save(self) -> None:
        """Only between iterations, or once the agent has finished."""
        self._host.crowd = None  # which holds only while none saves alone
        self._turns.saved_at = self._host.now
        if self._briefing.checkpoints:
            self._store.save(self.name, self._state())
            for link in self._links():
                link.saved = link.received

    @property
    def _is_over(self) -> bool:
        return self._is_broken or self._is_finished

    @property
    def _iteration_under_way(self) -> int:
        """0 during set-up, until the parent has been sent what it needs to go on without it."""
        done, check, line = self._memory.iteration, self._own.agent.check, self._bus.line
        if check:
            return min(done + 1, check.state.last)
        has_reported = line and (line.parent, "setup") in self.ledger.traffic.sent
        return done or int(bool(has_reported))

    @property
    def _may_be_struck(self) -> bool:
        return self._rules.operates or not self._is_over

    @property
    def _may_work(self) -> bool:
        session = self._session
        is_held = session.situation.is_frozen or not self._steps
        return session.is_wanted and not (self._is_broken or is_held)

    def _begin_plan_if_due(self) -> None:
        if self._session.is_behind and (epoch := self._session.situation.epoch):
            self._start_again(max(epoch, self.epoch + 1), self.name, OWN_PACE)

    def _new_port(self, peer: str, line: Line, to_parent: bool) -> Port:
        terms = self._briefing, self._host, self.ledger.traffic, self.stopwatch
        self.planned.equip(port := Port((self.name, peer), line, to_parent, *terms))
        return port

    def _sort_out(self, frame: Frame, orders: Orders) -> Frame:
        """Take out an order, and any message of another epoch, which may be for other slots."""
        if frame.number == ASIDE:
            orders.receive(frame.sender, frame.body)
            self.deadline = min(self.deadline, orders.tick())
        is_own = frame.number != ASIDE and frame.epoch == self.epoch
        return frame if is_own else frame._replace(number=UNNUMBERED, body=b"")

    def _deliver(self, frame: Frame, port: Port, due: list[Any]) -> None:
        if port.pace:
            port.pace.echoed(frame.seen, self._host.now)
        if frame.sender in self._memory.lost:
            if frame.epoch == self.epoch and port.link.was_echoed:
                self._ties.take_back(frame.sender)
                self._start_again(self.epoch + 1, frame.sender, frame.serial, frame.epoch)
                self.teller.tell_return(frame.sender)
        elif due and self._session.is_wanted:
            seat, sender = self._seats[port.line[0]], port.line[1]
            for iteration, fields in due:
                seat.agent.mail.deliver(sender, iteration, fields)
            seat.hear_news()

    def _wake(self, cause: str, serial: int, epoch: int = 0) -> None:
        """For the stopwatch, if that has given it work."""
        if self.stopwatch and self._is_idle and self._next_to_run():
            self._is_idle = False
            self.stopwatch.wake(cause, self.name, epoch, serial, self._host.clock())

    def _next_to_run(self) -> Seat | None:
        """Return an agent that has work. Stand-ins come first.

        An asynchronous agent with a computing time is due again whenever that ends, and would
        never leave them a turn. A stand-in takes no time, and so soon has to wait.
        """
        if len(self._seats) > 1:
            for seat in self._seats.values():
                if seat.has_work and seat is not self._own:
                    return seat
        return self._own if self._own.has_work else None

    def _step(self, seat: Seat) -> None:
        agent, mail, before = seat.agent, seat.agent.mail, seat.agent.latest
        mail.now, began = self._host.now, time.thread_time()
        try:
            reason = seat.running.send(None)
        except StopIteration:
            reason, seat.is_finished = None, True
        self.ledger.compute_s += time.thread_time() - began
        seat.at_rest = seat.has_work = reason is BETWEEN_ITERATIONS
        if mail.outbox:
            self._send(seat, mail.outbox)
            mail.outbox.clear()
        if not (seat.has_work or seat.is_finished):
            self.deadline = min(self.deadline, mail.deadline)
        if seat.at_rest and self._rules.method.asynchronous:
            periods_s = [p.period_s() for name, p in self.ports.items() if self._ties.awaits(name)]
            mail.period_s = min(periods_s, default=0.0)
        if seat is self._own:
            self.teller.follow(agent)
            if seat.at_rest:
                self._rest(has_iterated=agent.latest is not before)
        if seat.is_finished and all(other.is_finished for other in self._seats.values()):
            if self._rules.operates:
                self._adopt()
            self._host.notify(self.report())
            self._is_finished = True

    def _adopt(self) -> None:
        """Only a plan that is in force is a sound start for the next."""
        report = self.report()
        if report.verdict == "converged" and report.setpoints is not None:
            for seat in self._seats.values():
                seat.agent.keep_warm_start()
            plan = self._session.adopt(report.setpoints)
            self.save()
            self._host.notify(notices.Adopted(self.name, plan, self.ledger.traffic.totals()))

    def _send(self, seat: Seat, outbox: list[Message]) -> None:
        planned, packed, body = self.planned, None, b""
        for message in outbox:
            name = message.receiver
            mate = self._seats.get(name)
            port = None if mate else self.ports.get(name) or self.ports[self._ties.parent or name]
            if port and not port.wants(message):
                continue
            fields = planned.distorted(message) if planned.lies and port else message.fields
            # Children that are told the same share one body, unless each has its own rounding.
            if fields is not packed or self._rules.encoding != "float64":
                packed, body = fields, seat.agent.pack(message, fields)
            if port and self._rules.trace_values:
                self.teller.tell_values(message, seat.agent.as_heard(message, body, self._shapes))
            if port:
                port.send(message, body)
                self.deadline = port.sooner(self.deadline)
            elif mate:
                fields = messages.decode(body, self._shapes, True)
                mate.agent.mail.deliver(seat.name, message.iteration, fields)
                mate.hear_news()

    def _rest(self, has_iterated: bool) -> None:
        agent, iteration, now = self._own.agent, self._memory.iteration, self._host.now
        if has_iterated:
            self.teller.end_iteration(agent)
            if self._steps == 1 and not self._bus.line:
                self._steps = 0
                self._host.notify(notices.Stepped())
            if self.planned.faults and (computing_s := self.planned.computing_s(iteration)):
                self._computing_until = self._host.clock() + computing_s
                self.deadline = min(self.deadline, self._computing_until)
        for port in self.ports.values():
            port.iteration = iteration + 1
        if crowd := self._host.crowd:
            if crowd.is_due(self.name, iteration):
                crowd.save(self.name, self._state(), self._links())
            return
        # After set-up, a parent holds what it needs to go on without a child, and must not lose it.
        is_set_up = agent.latest is None and self._rules.plan.on_lost != "fail"
        if is_set_up or agent.must_save or (has_iterated and self._turns.is_due(iteration, now)):
            self.save()

    def _links(self) -> list[Link]:
        return [port.link for port in self.ports.values()]

    def _state(self) -> dict[str, Any]:
        return {
            "bus": self.name,
            "token": self._briefing.token,
            "epoch": self.epoch,
            "seconds": self._host.now,
            "memory": self._memory,
            "ledger": self._current_ledger(),
            "agent": self._own.agent.state() if self._session.is_wanted else {},
            "links": {name: port.link.state() for name, port in self.ports.items()},
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        agent = self._own.agent
        agent.restore(saved["agent"])
        for name, port in self.ports.items():
            if name not in self._memory.lost:
                port.link.restore(saved["links"][name])

    def _current_ledger(self) -> notices.Ledger:
        if not self._is_over:
            self.ledger.elapsed_s = self._host.now - self._started_at
        return self.ledger

    def _begin_epoch(self, epoch: int) -> None:
        self.epoch, self._is_broken, self._is_finished = epoch, False, False
        self.teller.begin_epoch(epoch)
        bus = self._session.bus
        self._shapes = message_shapes(self._rules, bus.slots)
        self._own = Seat(bus, self._session.goal, self._rules, self._memory)
        lost = self._memory.lost if self._bridges else []
        buses = map(self._ties.beyond.stand_in, lost) if lost else ()
        self._seats = {self.name: self._own} | stand_ins(buses, self._rules, self._seats)
        for port in self.ports.values():
            port.link.begin_epoch(epoch)

    def _start_again(self, epoch: int, cause: str, serial: int, heard_in: int = 0) -> None:
        """A new epoch begins with set-up, and discards every older message."""
        self.close()
        for seat in self._seats.values() if self._session.is_wanted and not self._is_broken else ():
            seat.agent.keep_warm_start()
        self._session.catch_up()
        self._begin_epoch(epoch)
        self._wake(cause, serial, heard_in)
        self.save()
        for port in self.ports.values():
            port.link.call(self._host.now)
        self.deadline = self._host.now

    def _give_up(self, neighbour: str, port: Port) -> None:
        now = port.gave_up_at = self._host.now
        silent_s = now - port.link.heard_at - port.grace_s
        is_lost, when = self._ties.lose(neighbour), (port.iteration, now)
        if is_lost:
            self._start_again(self.epoch + 1, neighbour, LOSS)
        self._host.notify(notices.Silence(self.name, neighbour, is_lost, silent_s, *when))
        self.teller.repeat_losses()

    def _fire_planned_faults(self) -> None:
        own, done, now = self._own, self._memory.iteration, self._host.now
        check, planned = own.agent.check, self.planned
        about_to_begin = done + 1 if check and own.at_rest and done < check.state.last else 0
        for index, fault in planned.due(about_to_begin, now):
            planned.has_fired(index, now)
            self.deadline = min(self.deadline, planned.next_at)
            at = about_to_begin if fault.at_iteration is not None else self._iteration_under_way
            drawn = None if fault is planned.faults[index] else fault
            ledger = self._current_ledger()
            self._host.notify(notices.Fired(index, self.name, at, now, ledger, drawn))
            if not isinstance(fault, Partition):
                raise Halt(self.name, fault)

    def _break(self, diverged: bool, reason: str) -> None:
        self._current_ledger()
        self._is_broken, iteration = True, self._memory.iteration + 1
        details = traceback.format_exc()
        self._host.notify(
            notices.Broken(self.name, diverged, reason, details, iteration, self._host.now)
        )


def _allowed_iterations(situation: notices.Situation) -> float:
    """A step is one iteration of the first plan. After that it is a slot, with any new plan."""
    return 1 if situation.step is not None and situation.gate == 0 else inf
