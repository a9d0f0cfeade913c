"""Smaller forms of an iteration's arrays, for links on which bytes are dear."""

from collections.abc import Collection, Mapping
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from feederflex.protocol.messages import (
    CHANGE,
    DELTA8,
    FLOAT32,
    LAZY8,
    ROW_COUNT_BYTES,
    SQUEEZED,
    Encoding,
    Fields,
    Lane,
    Packed,
    Shapes,
    as_delta8,
    check_sane,
    deflate,
    expand_change,
)

_Numbers = NDArray[np.float64]

# How many binary digits of a number are worth sending, where it need not be exact.
DIGITS: dict[Encoding, int] = {"float64": 52, "float32": 23, "delta8": 23, "lazy8": 8}
# Under lazy8, a change waits until it is this share of its row's largest value so far, divided by
# the square of the number of messages. So what is left out adds up to little, and comes to nothing.
LAZINESS = 0.02
_SCALE_DIGITS = 7  # which fit the upper half of a float32


class Codec:
    """One agent's view of what each neighbour holds, and of what it holds from each.

    A change is taken against what the receiver holds, not against the last true value, so rounding
    errors are carried forward and never add up. A field whose shape changes starts anew.
    """

    def __init__(self, encoding: Encoding, roundable: Shapes, fine: Collection[str] = ()) -> None:
        """Of the `roundable` fields, those that are `fine` are never coarser than float32."""
        self._fine = fine
        self._is_lazy = encoding == "lazy8"
        self.sends_changes = encoding == "delta8" or self._is_lazy
        self._roundable = {} if encoding == "float64" else roundable
        self._sent: dict[tuple[Lane, str], Any] = {}
        self._heard: dict[tuple[Lane, str], Any] = {}
        self.magnitudes: Mapping[str, _Numbers] = {}
        self._peaks: dict[tuple[Lane, str], tuple[int, _Numbers]] = {}

    def shrink(self, receiver: Lane, fields: Fields, reliable: bool) -> Packed:
        """A change needs a base that is sure to arrive. Without one, the whole value is sent."""
        packed = self.exactly({n: v for n, v in fields.items() if n not in self._roundable})
        for name in (name for name in self._roundable if name in fields):
            check_sane(name, values := fields[name])
            in_steps = reliable and name not in self._fine
            held = self._sent.get((receiver, name)) if in_steps else None
            if held is not None and held.shape != values.shape:
                held = None
            if self._is_lazy and in_steps:
                held = np.zeros_like(values) if held is None else held
                raw = _lazily(values - held, self._least_step((receiver, name), values))
                held = held + expand_change(as_delta8(raw, values.shape), values.shape)
                if -1 in self._roundable[name]:
                    raw = values[..., 0].size.to_bytes(ROW_COUNT_BYTES, "little") + raw
                packed[name] = msgpack.ExtType(LAZY8, raw)
            elif held is None:
                held = values.astype(np.float32).astype(float)
                packed |= self.exactly({name: held})
            else:
                raw = _in_steps(values - held)
                packed[name] = msgpack.ExtType(DELTA8, raw)
                held = held + expand_change(raw, values.shape)
            if self.sends_changes and in_steps:
                self._sent[receiver, name] = held
        return {name: packed[name] for name in fields}

    def exactly(self, fields: Fields) -> Packed:
        """Each in the shortest form that keeps every bit."""
        packed: Packed = dict(fields)
        for name, values in fields.items() if self._roundable or self._is_lazy else ():
            check_sane(name, values)
            short, forms = np.asarray(values, np.float32), []
            if (short == values).all():
                forms.append(msgpack.ExtType(FLOAT32, short.tobytes()))
            if self._is_lazy:  # like bytes of all numbers side by side, since those are alike
                planes = np.frombuffer(values.tobytes(), np.uint8).reshape(-1, 8).T
                forms.append(msgpack.ExtType(SQUEEZED, deflate(planes.tobytes())))
            best = min(forms, key=lambda form: len(form.data), default=None)
            if best and len(best.data) < values.nbytes:
                packed[name] = best
        return packed

    def held_by(self, receiver: Lane, name: str) -> _Numbers | None:
        return self._sent.get((receiver, name))

    def as_heard(self, receiver: Lane, fields: Fields) -> Fields:
        """From the decoded fields of the last message to it."""
        whole = {name: name.removeprefix(CHANGE) for name in fields}
        return {n: fields[n] if n == name else self._sent[receiver, n] for name, n in whole.items()}

    def expand(self, sender: Lane, fields: Fields) -> Fields:
        """Whole values, from a sender's messages in their order."""
        if not self.sends_changes:
            return fields
        fields = dict(fields)
        for name in self._roundable:
            if CHANGE + name in fields:
                change, held = fields.pop(CHANGE + name), self._heard.get((sender, name), 0.0)
                fields[name] = change + (held if np.shape(held) == change.shape else 0.0)
                fields[name].flags.writeable = False
            if name in fields and name not in self._fine:
                self._heard[sender, name] = fields[name]
        return fields

    def state(self) -> list[Any]:
        return [self._sent, self._heard, self._peaks]

    def restore(self, state: list[Any]) -> None:
        self._sent, self._heard, self._peaks = state

    def _least_step(self, stream: tuple[Lane, str], values: _Numbers) -> _Numbers:
        count, peaks = self._peaks.get(stream, (0, np.zeros(1)))
        sizes = np.maximum(np.abs(values).max(axis=-1), self.magnitudes.get(stream[1], 0.0))
        peaks = np.maximum(peaks if peaks.size == sizes.size else 0.0, sizes.ravel())
        self._peaks[stream] = count + 1, peaks
        least: _Numbers = LAZINESS * peaks / (count + 1) ** 2
        return least


def coarse(values: _Numbers, digits: int) -> _Numbers:
    """Rounded to so many binary digits after the first."""
    if digits >= DIGITS["float64"]:
        return values
    fraction, exponent = np.frexp(values)
    rounded: _Numbers = np.ldexp(np.rint(np.ldexp(fraction, digits + 1)), exponent - digits - 1)
    return rounded


def _in_steps(change: _Numbers) -> bytes:
    """For each row of slots, a scale and so many steps of it."""
    change = change.reshape(-1, change.shape[-1])
    scales = (np.abs(change).max(axis=1) / 127).astype(np.float32)
    return b"".join([scales.tobytes(), _steps(change, scales).tobytes()])


def _lazily(change: _Numbers, least_steps: _Numbers) -> bytes:
    """Likewise, in the form that `as_delta8` reads."""
    change = change.reshape(-1, change.shape[-1])
    scales = np.maximum(np.abs(change).max(axis=1) / 126, least_steps).clip(_TINY)
    short = coarse(scales, _SCALE_DIGITS).astype(np.float32)
    steps = _steps(change, short)
    # Trajectories often mirror each other, and with their signs in the scales they deflate as one.
    signs = np.sign(np.take_along_axis(steps, (steps != 0).argmax(axis=1)[:, None], axis=1))
    halves = ((short * signs[:, 0]).view(np.uint32) >> 16).astype(np.uint16)
    return halves.tobytes() + deflate(np.diff(steps * signs, prepend=np.int8(0)).tobytes())


def _steps(change: _Numbers, scales: NDArray[np.float32]) -> NDArray[np.int8]:
    steps: NDArray[np.int8] = np.rint(change / np.maximum(scales, _TINY)[:, None]).astype(np.int8)
    return steps


# Below this a scale loses precision, and a step could pass 127.
_TINY = np.finfo(np.float32).tiny
