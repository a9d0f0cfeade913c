"""The `timeline` command: a traced run in the trace-event format, which Perfetto opens."""

import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.coordinator.report.out_file import writing
from feederflex.coordinator.results.folder import TIMELINE, TIMES, TRACE
from feederflex.coordinator.results.recorded import load_arrays
from feederflex.coordinator.results.result import Result, read_run
from feederflex.scenarios.errors import InputError

_Event = dict[str, Any]
_AGENTS, _INCIDENTS = 1, 2  # the two groups of tracks
_INSTANT_US = 0.001  # an arrow needs a slice at each end, and this is the shortest


def timeline(
    folder: str | os.PathLike[str] | Result,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Path:
    """Write a run that was made with `trace` for Perfetto, and return the file's path.

    The folder's own timeline.json is always renewed. Any other `out` is replaced only with `force`.
    """
    result = read_run(folder.folder if isinstance(folder, Result) else folder)
    if not (result.folder / TRACE).is_file():
        raise InputError(f"{result.folder}: has no {TRACE}; run it with --trace")
    tracks = {bus: n for n, bus in enumerate(result.problem.bus_index, start=1)}
    times = load_arrays(result.folder / TIMES)
    events = itertools.chain(
        _names(result, tracks),
        _work(times.get("work", np.empty((0, 3)))),
        _incidents(result),
        _messages(result.folder / TRACE, tracks, times.get("arrivals")),
    )
    with writing(result.folder / TIMELINE, out, force) as (path, file):
        file.write('{"displayTimeUnit": "ms", "traceEvents": [\n')
        for number, event in enumerate(events):
            if number:
                file.write(",\n")
            file.write(json.dumps(event))
        file.write("\n]}\n")
    return path


def _names(result: Result, tracks: dict[str, int]) -> Iterator[_Event]:
    for group, name in ((_AGENTS, result.scenario.name), (_INCIDENTS, "faults")):
        yield {"ph": "M", "name": "process_name", "pid": group, "args": {"name": name}}
    for bus, track in tracks.items():
        where = {"ph": "M", "pid": _AGENTS, "tid": track}
        yield where | {"name": "thread_name", "args": {"name": f"bus {bus}"}}
        yield where | {"name": "thread_sort_index", "args": {"sort_index": track}}


def _work(spans: Any) -> Iterator[_Event]:
    for bus, start_s, end_s in spans.tolist():
        if (length_us := _us(end_s) - _us(start_s)) > 0:
            # It may end with a message, whose slice must lie within it.
            yield _slice(int(bus) + 1, "computing", _us(start_s), length_us + _INSTANT_US)


def _incidents(result: Result) -> Iterator[_Event]:
    """As async events, since faults overlap and the slices of one track may only nest."""
    for number, event in enumerate(result.events, start=1):
        start_us = _us(event.get("seconds", 0.0))
        end_us = round(start_us + (_us(event.get("lasts_s") or 0.0) or _INSTANT_US), 3)
        name = f"{event.get('event')}{_place_of(event)}"
        span = {"name": name, "cat": "fault", "id": number, "pid": _INCIDENTS, "tid": 0}
        yield span | {"ph": "b", "ts": start_us, "args": event}
        yield span | {"ph": "e", "ts": end_us}


def _messages(path: Path, tracks: dict[str, int], arrivals: Any) -> Iterator[_Event]:
    """Where arrivals were not timed, as within a calm process, a message takes no time."""
    rows = [] if arrivals is None else arrivals[::-1].tolist()  # so that a copy does not count
    arrived = {tuple(row[:4]): row[4] for row in rows}
    with path.open(encoding="utf-8", errors="replace") as file:
        for number, text in enumerate(file, start=1):
            try:
                sent = json.loads(text) if text.endswith("\n") else None  # or it was cut short
                if sent is not None:
                    yield from _message(number, sent, tracks, None if arrivals is None else arrived)
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                raise InputError(f"{path}, line {number}: is damaged: {error!r}") from None


def _message(
    number: int, sent: _Event, tracks: dict[str, int], arrived: dict[Any, float] | None
) -> Iterator[_Event]:
    sender, receiver, kind = tracks[sent["sender"]], tracks[sent["receiver"]], sent["kind"]
    arrival_s = sent["seconds"]
    if arrived is not None and sent.get("serial") is not None:
        arrival_s = arrived.get((sender - 1, receiver - 1, sent["epoch"], sent["serial"]))
    name = f"{kind} to {sent['receiver']}"
    if arrival_s is None:
        name += ", never arrived"
    start_us = _us(sent["seconds"])
    yield _slice(sender, name, start_us, _INSTANT_US) | {"args": sent}
    if arrival_s is not None:
        end_us = max(_us(arrival_s), start_us)
        arrow = {"name": kind, "cat": "message", "id": number, "pid": _AGENTS}
        yield arrow | {"ph": "s", "tid": sender, "ts": start_us}
        yield _slice(receiver, f"{kind} from {sent['sender']}", end_us, _INSTANT_US)
        yield arrow | {"ph": "f", "bp": "e", "tid": receiver, "ts": end_us}


def _slice(track: int, name: str, start_us: float, length_us: float) -> _Event:
    when = {"ts": start_us, "dur": round(length_us, 3)}
    return {"ph": "X", "name": name, "pid": _AGENTS, "tid": track, **when}


def _place_of(event: _Event) -> str:
    if "link" in event:
        return f" of link {'-'.join(event['link'])}"
    return f" at bus {event['bus']}" if event.get("bus") else ""


def _us(seconds: float) -> float:
    return round(1e6 * seconds, 3)
