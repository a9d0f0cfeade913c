"""A message is named arrays. Both ends know each name's shape, so only the numbers travel."""

import math
import zlib
from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

import msgpack
import numpy as np
from numpy.typing import NDArray

from feederflex.protocol.frames import Rejected, pack

_Numbers = NDArray[np.float64]
Fields = dict[str, _Numbers]
Packed = dict[str, _Numbers | msgpack.ExtType]
Shapes = Mapping[str, tuple[int, ...]]
Lane = str | tuple[str, int]
Kind = Literal["setup", "iteration", "retransmit", "control", "order"]
Encoding = Literal["float64", "float32", "delta8", "lazy8"]
ENCODINGS: tuple[Encoding, ...] = get_args(Encoding)

# msgpack extension types; float64 is plain binary.
FLOAT32, DELTA8, LAZY8, SQUEEZED = 32, 8, 9, 64
CHANGE = "+"  # before the name of a decoded field that is a change, not a value
ROW_COUNT_BYTES = 2
# No power, price or voltage comes near this, and it still fits a float32.
LARGEST_NUMBER = 1e30
_MOST_INFLATED_BYTES = 1 << 26  # of a field of open length
# The top bytes of the float64s below 1e24: sign and most of the exponent.
_MODEST = bytes(top for top in range(256) if top & 0x7F < 0x45)


class Diverged(Exception):
    """A field that is about to be sent is not finite, or is absurdly large."""


class Message(NamedTuple):
    receiver: str
    kind: Kind
    iteration: int
    fields: Fields
    reliable: bool = True
    exchange: int = 0  # its place in the iteration


def lane(neighbour: str, exchange: int) -> Lane:
    """A value follows on from that of the same exchange in the iteration before."""
    return (neighbour, exchange) if exchange else neighbour


def encode(fields: Mapping[str, _Numbers | msgpack.ExtType]) -> bytes:
    raw: dict[str, object] = {}
    for name, values in fields.items():
        if isinstance(values, msgpack.ExtType):
            raw[name] = values
        else:  # or the scalar that NumPy makes of a sum of arrays with no axes
            raw[name] = numbers = values.tobytes()
            if not _is_modest(numbers):
                check_sane(name, values)
    return pack(raw)


def decode(body: bytes, shapes: Shapes, is_own: bool = False) -> Fields:
    """Arrays that are known by name, of the right shape and finite. They are not to be changed.

    A body that `is_own` comes straight from `encode`, which has checked its float64s.
    """
    fields = {}
    try:
        for name, raw in msgpack.unpackb(body).items():
            if type(raw) is bytes:
                fields[name] = np.frombuffer(raw).reshape(shapes[name])
                if is_own or _is_modest(raw):
                    continue
            elif raw.code == FLOAT32:
                fields[name] = (
                    np.frombuffer(raw.data, np.float32).astype(float).reshape(shapes[name])
                )
            elif raw.code == SQUEEZED:
                planes = np.frombuffer(_inflate(raw.data, shapes[name]), np.uint8).reshape(8, -1)
                fields[name] = np.frombuffer(planes.T.tobytes()).reshape(shapes[name])
            elif raw.code in (DELTA8, LAZY8):
                steps = raw.data if raw.code == DELTA8 else as_delta8(raw.data, shapes[name])
                change, name = expand_change(steps, shapes[name]), CHANGE + name
                fields[name] = change
            else:
                raise Rejected("an unknown encoding")
            check_sane(name, fields[name])
    except (ValueError, TypeError, LookupError, AttributeError, zlib.error):
        raise Rejected("an unknown field or a wrong shape") from None
    except Diverged:
        raise Rejected("a number that is not finite") from None
    return fields


def expand_change(raw: bytes, shape: tuple[int, ...]) -> _Numbers:
    """A float32 scale for each row, and then each number as so many steps of its row's scale."""
    rows = len(raw) // (4 + shape[-1])
    scales = np.frombuffer(raw, np.float32, rows).astype(float)
    steps = np.frombuffer(raw, np.int8, offset=4 * rows).reshape(rows, shape[-1])
    check_sane("scales", scales)
    change: _Numbers = scales[:, None] * steps
    return change.reshape(shape)


def deflate(raw: bytes) -> bytes:
    return zlib.compress(raw, 9, -zlib.MAX_WBITS)


def _inflate(raw: bytes, shape: tuple[int, ...]) -> bytes:
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    data = stream.decompress(raw, _MOST_INFLATED_BYTES if -1 in shape else 8 * math.prod(shape) + 1)
    if not stream.eof:
        raise ValueError
    return data


def as_delta8(raw: bytes, shape: tuple[int, ...]) -> bytes:
    """From lazy8: each scale's upper half, and then, deflated, each step less the one before.

    If the shape leaves the number of rows open, that number comes first.
    """
    rows = math.prod(shape[:-1])
    if -1 in shape:
        rows, raw = int.from_bytes(raw[:ROW_COUNT_BYTES], "little"), raw[ROW_COUNT_BYTES:]
    scales = np.frombuffer(raw, np.uint16, rows).astype(np.uint32) << 16
    table = rows, shape[-1]
    differences = np.frombuffer(_inflate(raw[2 * rows :], table), np.int8).reshape(table)
    return scales.tobytes() + differences.cumsum(axis=1, dtype=np.int8).tobytes()


def _is_modest(numbers: bytes) -> bool:
    """If so, `check_sane` would pass these float64s, but at several times the cost."""
    return not numbers[7::8].translate(None, _MODEST)


def check_sane(name: str, values: _Numbers) -> None:
    if not np.vdot(values, values) < LARGEST_NUMBER**2:  # NaN fails too
        raise Diverged(name)
