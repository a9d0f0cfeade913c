"""Plain data as msgpack: what checkpoints hold, and what hosts and the launcher tell each other.

Plain means None, numbers, text, bytes, NumPy arrays, and lists, tuples, dicts and registered
dataclasses of these. Unlike pickle, unpacking runs no code.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import msgpack
import numpy as np

from feederflex.protocol import frames

_T = TypeVar("_T")
Renaming = Callable[[str, dict[str, Any]], tuple[str, dict[str, Any]]]
_ARRAY, _TUPLE, _RECORD = range(3)
# msgpack's own 256 kB, for each nested value, would make the heap grow and shrink all the time.
_FIRST_BUFFER_BYTES = 1024
_records: dict[str, type] = {}
_wrap = msgpack.ExtType._make  # which skips its checks of the code and the data


def register(cls: type[_T]) -> type[_T]:
    """Let a dataclass be packed. Its name and its fields become part of the stored formats."""
    _records[cls.__name__] = cls
    return cls


@dataclass_transform(field_specifiers=(dataclasses.field,))
def record(**options: bool) -> Callable[[type[_T]], type[_T]]:
    """In place of `dataclass`, for one that is registered."""
    return lambda cls: register(dataclasses.dataclass(**options)(cls))


def pack(value: Any) -> bytes:
    return bytes(view(value))


def view(value: Any) -> memoryview:
    """The same bytes, without the copy that a large checkpoint would pay for."""
    packer = msgpack.Packer(  # type: ignore[call-arg]  # the stubs predate buf_size
        default=_extension, strict_types=True, autoreset=False, buf_size=_FIRST_BUFFER_BYTES
    )
    packer.pack(value)
    return packer.getbuffer()


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_from_extension, strict_map_key=False)


def copy(value: _T) -> _T:
    """Return a copy that shares nothing with the value."""
    copied: _T = unpack(pack(value))
    return copied


def renamed(data: bytes, rename: Renaming) -> bytes:
    """Return packed data in which `rename` has been applied to each record's name and fields."""

    def rewrite(code: int, packed: bytes) -> msgpack.ExtType:
        if code == _ARRAY:
            return _wrap((code, packed))
        parts = msgpack.unpackb(packed, ext_hook=rewrite, strict_map_key=False)
        return _wrap((code, msgpack.packb(rename(*parts) if code == _RECORD else parts)))

    return msgpack.packb(msgpack.unpackb(data, ext_hook=rewrite, strict_map_key=False))


@functools.cache
def _field_names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


@functools.cache
def _optional_names(cls: type) -> list[str]:
    """Return the fields that are marked as costing no bytes while they are None."""
    return [field.name for field in dataclasses.fields(cls) if field.metadata.get("optional")]


def _extension(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return _wrap((_ARRAY, frames.pack((value.dtype.str, value.shape, value.tobytes()))))
    if kind is tuple:
        return _wrap((_TUPLE, pack(list(value))))
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    if kind.__name__ in _records and dataclasses.is_dataclass(kind):
        fields = {name: getattr(value, name) for name in _field_names(kind)}
        for name in _optional_names(kind):
            if fields[name] is None:
                del fields[name]
        return _wrap((_RECORD, pack([kind.__name__, fields])))
    raise TypeError(f"a {kind.__name__} is not plain data")


def _from_extension(code: int, data: bytes) -> Any:
    parts = unpack(data)
    if code == _ARRAY:
        dtype, shape, raw = parts
        return np.frombuffer(raw, dtype).reshape(shape).copy()
    if code == _TUPLE:
        return tuple(parts)
    name, fields = parts
    return _records[name](**fields)
