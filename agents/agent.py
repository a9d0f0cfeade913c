"""One bus's agent for one epoch: set-up, then iterations, until the stopping check has a verdict.

An epoch is one solve by a fixed set of buses. A new one begins when a bus is lost or returns, and
for each new plan of a day. `Memory` carries over what the next epoch needs.

`Agent.run` is a coroutine, and touches no socket, clock or file. Its host resumes it, delivers
messages into its `mail`, and takes what it sends from there. It pauses for two reasons: to wait for
messages, and between iterations. Only between iterations may the host save its `state`.

Three parts do the work:

- the algorithm, which sees its neighbours through an `Exchange`;
- the `StoppingCheck`, whose notes ride on the algorithm's messages. If those may be lost, the notes
  travel alone and reliably;
- the `Mail`, which decides how long a message is waited for.
"""

import contextlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from feederflex.agents import setup
from feederflex.agents.ac_line import LineTerms
from feederflex.agents.algorithms.base import Algorithm, Iterate
from feederflex.agents.algorithms.registry import BUILT_IN
from feederflex.agents.algorithms.state import restorable, state_of
from feederflex.agents.memory import Memory
from feederflex.agents.messaging.asynchronous import AsynchronousMail
from feederflex.agents.messaging.exchange import AlgorithmError, Exchange, longest_field
from feederflex.agents.messaging.mail import EXCHANGE, BestEffortMail, Mail, pause
from feederflex.agents.rules import Rules
from feederflex.agents.setup import Scales
from feederflex.agents.site import Site
from feederflex.agents.stopping import check
from feederflex.agents.stopping.check import StoppingCheck
from feederflex.protocol import plain
from feederflex.protocol.encodings import Codec
from feederflex.protocol.messages import Fields, Message, Shapes, decode, encode, lane
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.ranges import Deviation, Ranges
from feederflex.scenarios.devices.recharging import RechargingStore
from feederflex.scenarios.devices.store import Store
from feederflex.scenarios.market import Market
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.networks.phases.wiring import Attachment, Feed, Leg, Regulator, Wiring
from feederflex.scenarios.problem import Bus, Goal

for _stored in (Branch, Bus, Device, Goal, Market, Store, Attachment, Feed, Leg, Regulator, Wiring):
    plain.register(_stored)
plain.register(Deviation)
plain.register(Ranges)
plain.register(RechargingStore)

BETWEEN_ITERATIONS = "between iterations"  # the reason for that pause
ITERATE_NAMES = "setpoints", "multipliers", "prices"  # as `--record` knows them


def message_shapes(rules: Rules, bus: Bus) -> Shapes:
    """Return every field that a message between agents may have."""
    slots = bus.slots
    return {
        **rules.method_for(bus).fields(slots),
        **setup.shapes(slots),
        **check.shapes(slots),
        EXCHANGE: (),
    }


class _StoppedEarlier(Exception):
    """The verdict says to stop after an iteration that this agent has already finished."""


class Agent:
    # These exist once set-up is over.
    _site: Site
    _algorithm: Algorithm

    def __init__(self, bus: Bus, goal: Goal | None, rules: Rules, memory: Memory) -> None:
        self._bus, self._goal, self._rules, self.memory = bus, goal, rules, memory
        self._method, self._is_reliable = rules.method_for(bus), rules.is_reliable
        # Otherwise stand-ins take the place of an excluded subtree, so no child goes missing.
        has_equivalents = rules.plan.on_lost == "exclude" and bus.is_simple
        self._excluded = list(memory.lost) if has_equivalents else []
        parent = [bus.line.parent] if bus.line else []
        children = [line.child for line in bus.children if line.child not in self._excluded]
        self.mail = self._new_mail(parent + children)
        self._codec = Codec(
            rules.encoding, self._method.fields_by_slot(bus), self._method.fine_fields
        )
        shapes = self._method.fields(bus.slots)
        longest = longest_field(bus)
        self._exchange = Exchange(parent, children, self.mail, self._codec, shapes, longest)
        self.check: StoppingCheck | None = None
        self.latest: Iterate | None = None
        self._scales: Scales | None = None

    async def run(self) -> None:
        if self._scales is None:  # unless it was restored from a checkpoint
            await self._set_up()
        assert self.check
        state = self.check.state
        await pause(BETWEEN_ITERATIONS)
        while self.memory.iteration < state.last:
            if not self._is_reliable:
                self._send_notes_alone()
            if self._is_reliable or await self.mail.take_turn():
                await self._iterate(self.check)
            await pause(BETWEEN_ITERATIONS)
        self._send_notes_alone()
        while state.verdict == "undecided":  # the last iterate is still under check
            await self.mail.read(self.check.awaited)
            self._send_notes_alone()

    @property
    def must_save(self) -> bool:
        """Whether what this agent sends next could not be computed again from its checkpoint."""
        assert self.check
        state = self.check.state
        is_last = self.memory.iteration >= state.last
        return not self._is_reliable and (bool(state.notes) or is_last)

    @property
    def hops(self) -> int:
        """How many hops the last iteration's messages had to make, one after another."""
        return self._exchange.hops(self._site.depth)

    def pack(self, message: Message, fields: Fields) -> bytes:
        """Return the body of a message. A fault may have distorted its `fields`."""
        if self._rules.encoding == "float64":
            return encode(fields)
        if message.kind != "iteration":
            return encode(self._codec.exactly(fields))
        receiver = lane(message.receiver, message.exchange)
        return encode(self._codec.shrink(receiver, fields, self._is_reliable))

    def as_heard(self, message: Message, body: bytes, shapes: Shapes) -> Fields:
        """Return what the receiver will make of a body that has just been packed."""
        receiver = lane(message.receiver, message.exchange)
        return self._codec.as_heard(receiver, decode(body, shapes, is_own=True))

    def keep_warm_start(self) -> None:
        """Put the algorithm's progress in memory, so that the next epoch goes on from here."""
        if self.check and (own := self._algorithm.hand_over()) is not None:
            self.memory.warm = plain.copy((own, self.check.state.terms))

    def offered(self, setpoints: Array) -> Array:
        """Return an iterate's set-points as a result holds them."""
        return self._site.devices.offered(np.asarray(setpoints))

    def values(self, names: Iterable[str]) -> Fields:
        """Return those parts of the iterate, or attributes of the algorithm, that are numbers."""
        assert self.latest
        planned, multipliers, prices = self.latest
        setpoints = self.offered(planned)
        if prices is not None and self._site.utility and not self._site.utility.prices_each_edge:
            prices = np.broadcast_to(prices, (2, self._bus.slots)).mean(axis=0)
        known = dict(zip(ITERATE_NAMES, (KW_PER_MW * setpoints, multipliers, prices), strict=True))
        found: Fields = {}
        for name in names:
            value = known[name] if name in known else getattr(self._algorithm, name, None)
            if value is not None:
                with contextlib.suppress(TypeError, ValueError):
                    found[name] = np.array(value, float)
        return found

    def state(self) -> dict[str, Any]:
        """Return all that a checkpoint must hold. Before set-up is over, that is nothing."""
        if self.check is None:
            return {}
        random = None
        if "random" in vars(self._site):  # as text, since its numbers have 128 bits
            random = json.dumps(self._site.random.bit_generator.state)
        return {
            "scales": self._scales,
            "mail": self.mail.state(),
            "check": self.check.state,
            "latest": self.latest and tuple(self.latest),
            "warm_starts": self._site.devices.warm_starts,
            **state_of(self._algorithm),
            "codec": self._codec.state(),
            "random": random,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if not state:
            return
        iteration = self.memory.iteration
        stopping = self._build(state["scales"])
        self.mail.restore(state["mail"])
        stopping.restore(state["check"])
        stopping.iteration = self.memory.iteration = iteration
        self._site.devices.warm_starts[:] = state["warm_starts"]
        self._codec.restore(state["codec"])
        if state["random"]:
            self._site.random.bit_generator.state = json.loads(state["random"])
        vars(self._algorithm).update(restorable(self._method, state, self._bus.name))
        if state["latest"]:
            self.latest = Iterate(*state["latest"])
            self._offer(stopping, self.latest)

    def _new_mail(self, neighbours: list[str]) -> Mail:
        if self._method.asynchronous:
            return AsynchronousMail(neighbours, self._hear_note)
        if self._is_reliable:
            return Mail(neighbours, self._hear_note)
        return BestEffortMail(neighbours, self._hear_note, self._rules.plan.deadline_ms / 1000)

    async def _set_up(self) -> None:
        memory, on_lost = self.memory, self._rules.plan.on_lost
        scales = await setup.set_up(
            self._bus, self.mail, self._spent(), self._excluded, on_lost, memory.fallbacks
        )
        stopping = self._build(scales)
        if memory.warm:
            self._use_warm_start(stopping, *memory.warm)
        await self._algorithm.start(self._exchange)
        self._exchange.close()

    def _spent(self) -> int:
        """Return how many iterations of earlier epochs count against the limit."""
        if self._method.asynchronous and self._bus.line:  # it may be far ahead of the substation
            return 0
        if self._rules.operates:
            return self.memory.iteration
        # An epoch needs an iterate, so one that begins at the limit does the last iteration again.
        return min(self.memory.iteration, self._rules.max_iterations - 1)

    def _build(self, scales: Scales) -> StoppingCheck:
        """Make the site, the algorithm and the stopping check, from what set-up has found."""
        rules, memory = self._rules, self.memory
        self._scales, memory.iteration = scales, scales.start
        excluded = {child: memory.fallbacks[child] for child in self._excluded}
        self._site = setup.build_site(
            self._bus, self._goal, scales, excluded, rules, self.mail.stale
        )
        self._algorithm = self._method(self._site, self._method.with_defaults(rules.params))
        self._codec.magnitudes = self._algorithm.magnitudes()
        limit = rules.max_iterations
        if rules.operates:  # each plan of a day has as many
            limit += scales.start
        self.check = StoppingCheck(
            self._site, self._method, scales.start, limit, rules.tolerance, rules.values
        )
        return self.check

    def _use_warm_start(self, stopping: StoppingCheck, own: Any, terms: LineTerms | None) -> None:
        self._algorithm.take_over(plain.copy(own))  # which it may change
        stopping.state.terms = terms
        stopping.tell_algorithm()

    async def _iterate(self, stopping: StoppingCheck) -> None:
        stopping.iteration = self.memory.iteration + 1
        riding_notes = stopping.state.notes if self._is_reliable else {}
        self._exchange.open(stopping.iteration, riding_notes, self._method.exchanges)
        try:
            iterate = await self._algorithm.iterate(self._exchange)
        except _StoppedEarlier:
            return
        self._exchange.close()
        if self.latest is None and self._rules.algorithm not in BUILT_IN:
            self._validate_plug_in(iterate)
        self.latest = iterate
        self.memory.iteration += 1
        self._offer(stopping, iterate)
        if findings := stopping.state.findings:
            self._algorithm.hear_check(findings[-1].gap_share, findings[-1].breach_share)

    def _offer(self, stopping: StoppingCheck, iterate: Iterate) -> None:
        ratings = None
        if self._site.line and self._site.line.rating:
            ratings = np.array(self._algorithm.rating_multipliers(), float)
        stopping.offer(self.memory.iteration, iterate, ratings)

    def _validate_plug_in(self, iterate: Iterate) -> None:
        """Find a plug-in's mistakes in its first iteration, and not when a checkpoint fails."""
        by_edge = (2, self._bus.slots)
        wanted = self._site.devices.fallback.shape, self._site.limits_shape
        if not isinstance(iterate, Iterate) or tuple(map(np.shape, iterate[:2])) != wanted:
            raise AlgorithmError(f"iterate must return an Iterate with the shapes {wanted}")
        objective, prices = self._site.utility, iterate.width_prices
        if objective and objective.prices_each_edge and (prices is None or prices.shape != by_edge):
            raise AlgorithmError("width_prices must be those of site.utility.prices_from")
        for name, value in state_of(self._algorithm)["algorithm"].items():
            try:
                plain.pack(value)
            except TypeError as error:
                advice = "if it never changes, begin its name with an underscore"
                raise AlgorithmError(f"{name} cannot be saved: {error}; {advice}") from None

    def _send_notes_alone(self) -> None:
        assert self.check
        notes = self.check.state.notes
        for receiver in sorted(notes):
            self.mail.send(receiver, "control", self.memory.iteration, notes.pop(receiver))

    def _hear_note(self, sender: str, note: Fields) -> None:
        assert self.check
        self.check.hear(sender, note)
        is_iterating = self.check.iteration > self.memory.iteration
        if is_iterating and self.check.iteration > self.check.state.last:
            self.check.iteration = self.memory.iteration
            raise _StoppedEarlier
