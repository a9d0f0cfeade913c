"""What an algorithm must provide. Stopping, recovery, faults and counting are not its concern."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from feederflex.agents.algorithms.parameters import Spec, Value
from feederflex.agents.site import Site
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import Bus


class Iterate(NamedTuple):
    """One bus's part of an answer, which the stopping check judges."""

    setpoints: Array  # [device, P or Q, UP or LOW, slot]
    voltage_multipliers: Array  # [UP or LOW, slot]: positive at the upper limit, negative below
    width_prices: Array | None = None  # [UP or LOW, slot]: the substation's `utility.prices_from`


class Neighbours(Protocol):
    """Each of these is called once in every exchange, and `send_up` before `from_parent`.

    So one message goes each way on each line, and no two buses can wait for each other. The
    substation may leave out the two about a parent, and a leaf the two about children. The next
    exchange begins once the calls of this one are complete.
    """

    def send_up(self, fields: Fields) -> None: ...

    def send_down(self, messages: Sequence[Fields]) -> None:
        """Send one message to each child, in the order of `site.children`."""

    async def from_children(self) -> list[Fields]: ...

    async def from_parent(self) -> Fields: ...

    def as_rounded(self, child: int, field: str) -> Array | None:
        """Return what a child made of the last such field, if `delta8` or `lazy8` rounded it."""


class Algorithm(ABC):
    """One bus's share of a method.

    Its attributes are its state, and a checkpoint saves them, so they must be plain data. Not saved
    are `site` and those that begin with an underscore, which must never change after `__init__`.
    """

    # The names that `--param` may set, each with what it may be; and values for those not given.
    parameters: ClassVar[Mapping[str, Spec]] = {}
    defaults: ClassVar[Mapping[str, Value]] = {}
    # True if a bus always hears its children before sending up, and its parent before sending down.
    sweeps: ClassVar[bool] = False
    # How many exchanges every bus makes in each iteration.
    exchanges: ClassVar[int] = 1
    # True if nobody waits. A neighbour's message is then its newest, or empty if none has come.
    asynchronous: ClassVar[bool] = False
    # The fields that 8 bits would spoil. Under delta8 and lazy8, they travel as float32.
    fine_fields: ClassVar[Collection[str]] = ()
    # What it can solve beyond the paper's problem. "ac" is AC flow. "reserve" is reserve, and any
    # band that must contain the uncontrolled power. "recharge" is stores that recharge.
    supports: ClassVar[Collection[str]] = frozenset()

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        self.site = site
        self._params: Mapping[str, Any] = self.with_defaults(params)  # a subclass may pass fewer

    @staticmethod
    @abstractmethod
    def fields(slots: int) -> Shapes:
        """Return the name and shape of each array that may be sent. One length may be -1: any."""

    @classmethod
    def fields_by_slot(cls, bus: Bus) -> Shapes:
        """Return the fields whose last axis is the slots. Only those may be rounded.

        Any other, such as a matrix or a count, must arrive as it was sent. An axis is known as the
        slots' because it grows with them, and not by its length. The number of rows may be open
        only on an unbalanced feeder, where it follows a line's conductors.
        """
        slots = bus.slots
        shapes, longer = cls.fields(slots), cls.fields(slots + 1)
        return {
            name: shape
            for name, shape in shapes.items()
            if shape[-1:] == (slots,) and longer[name][-1] == slots + 1
            if bus.wiring or -1 not in shape
        }

    @classmethod
    def with_defaults(cls, params: Mapping[str, Value]) -> dict[str, Value]:
        """Add the defaults to some parameters. A subclass need state only those that it changes."""
        values: dict[str, Value] = {}
        for ancestor in reversed(cls.__mro__):
            values |= vars(ancestor).get("defaults", {})
        return values | dict(params)

    async def start(self, neighbours: Neighbours) -> None:
        """Make one exchange before the first iteration. It is part of set-up, and is exact."""
        neighbours.send_up({})
        neighbours.send_down([{}] * len(self.site.children))
        await neighbours.from_children()
        await neighbours.from_parent()

    def hand_over(self) -> Any:
        """Return plain data for `take_over`. Every bus starts anew when one is lost or returns."""
        return None

    def take_over(self, earlier: Any) -> None:  # noqa: B027
        """Start from what was handed over. This comes before `start`, and children may differ."""

    def magnitudes(self) -> Mapping[str, Array]:
        """Return for lazy8, by field, how large each row of slots must be to count for much."""
        return {}

    def hear_check(self, gap: float, breach: float) -> None:  # noqa: B027
        """At the substation, hear the last check, in multiples of the default accuracy."""

    def rating_multipliers(self) -> Array:
        """Return the multipliers of the line's rating, as `site.ac` gives them."""
        raise NotImplementedError('an algorithm that supports "ac" must define rating_multipliers')

    @abstractmethod
    async def iterate(self, neighbours: Neighbours) -> Iterate:
        """Make all of an iteration's `exchanges`, and do the work around them."""
