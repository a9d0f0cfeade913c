"""The run folder: who may write to it, and where each thing goes.

A run never damages an earlier result, and touches no file that a run did not write. So it works in
three steps, under a lock on the folder:

1. It begins *aside*, in a hidden subfolder, and writes its inputs there.
2. Once they are whole, it moves *home*, to the folder itself, by one commit of `staging.py`.
   If home holds a finished result, it stays aside until it has a verdict of its own.
3. It writes its tables, and last its summary, so that no status speaks for a missing file.

`files_of_run` lists what a run wrote. Only those files are ever replaced or removed.
"""

import contextlib
import itertools
import json
import os
import re
import shlex
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self

from feederflex.agents.hosting.notices import Recorded, Said, Traced
from feederflex.agents.processes.checkpoint_files import MEDIA, file_name
from feederflex.coordinator.results import recorded
from feederflex.coordinator.results.breaking_off import break_off
from feederflex.coordinator.results.events import Event, Finished, Incident, Started
from feederflex.coordinator.results.out_folders import locked, make_folder, out_folder
from feederflex.coordinator.results.summary import FORMAT
from feederflex.coordinator.results.tables import EXTRA_TABLES, TABLES, Table, write_columns
from feederflex.coordinator.results.upgrades import upgrade_summary
from feederflex.coordinator.results.watchdog import note_run
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.files import meant_name, replacing
from feederflex.scenarios.format.writer import PROFILES_FILE, SCENARIO_FILE
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.inputs.text import read_utf8
from feederflex.scenarios.staging import ASIDE, COMMITTED, commit, discard, emptied, settle

SUMMARY, FAULTS, EVENTS, TRACE = "summary.json", "faults.toml", "events.jsonl", "trace.jsonl"
REPORT, TIMELINE, TIMES = "report.html", "timeline.json", "trace-times.npz"
VALUES = "trace-values.msgpack"
RESUMABLE = ("processes", "sim")
_INPUTS = (SCENARIO_FILE, PROFILES_FILE, FAULTS)
_OUTPUTS = (*(f"{name}.csv" for name in TABLES), "ac.csv", "ac_buses.csv", REPORT)
_OUTPUTS += (TIMELINE, TIMES, recorded.RECORDED)
_LOGS, _CHECKPOINTS, _HISTORY = "logs", "checkpoints", "launcher.history"
_PROGRESS = (EVENTS, TRACE, VALUES, _LOGS, _CHECKPOINTS)
_NAMES = (SUMMARY, *_INPUTS, *_OUTPUTS, *_PROGRESS)
_EXTRA = re.compile(r"[a-z_-]+\.[a-z]+")
# As `file_name` makes them.
_OF_A_BUS = re.compile(r"(?:([0-9]{1,40})|\w{0,40}-[0-9a-f]{10})\.(?:log|checkpoints?)", re.ASCII)


class RunFolder:
    """A locked run folder. `home` is where the run belongs, and `path` where it is now."""

    def __init__(self, home: Path) -> None:
        self.home = self.path = home
        self._closing = contextlib.ExitStack()
        self._streams: dict[str, IO[Any]] = {}
        self._summary: Mapping[str, Any] = {}
        self._has_inputs = False

    @classmethod
    def new(
        cls, out: str | os.PathLike[str] | None, name: str, force: bool, extras: Sequence[str] = ()
    ) -> Self:
        """Open a folder for a new run. With `force`, it will replace an earlier run's files."""
        folder = cls(_fresh_folder(name) if out is None else out_folder(out))
        home = folder.home
        make_folder(home)
        with folder._locking():
            settle(home)
            earlier = _summary_if_any(home)
            taken = [entry for entry in _NAMES if os.path.lexists(home / entry)]
            if earlier and not force:
                advice = "choose another folder, or replace it with --force"
                raise InputError(f"{home}: holds a result already; {advice}")
            if taken and not earlier:
                problem = f"is not a run folder, and a run would replace its {taken[0]}"
                raise InputError(f"{home}: {problem}; choose another")
            for extra in extras:
                if extra not in _extras_of(earlier) and os.path.lexists(home / extra):
                    raise InputError(
                        f"{home}: no run wrote its {extra}; move it, or choose another"
                    )
            folder.path = emptied(home / ASIDE)
        return folder

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> Self:
        """Open a stored run: the one that waits aside, if there is one, or else the one at home."""
        home = Path(path).parent if Path(path).name == ASIDE else Path(path)
        folder, aside = cls(home), home / ASIDE
        if not _summary_if_any(aside):
            read_summary(home)
        with folder._locking():
            folder._has_inputs = True
            if waiting := _summary_if_any(aside):
                if not is_unfinished(waiting) or not _holds_a_verdict(home):
                    folder.path = aside
                    folder.move_home()
                elif waiting["runtime"] in RESUMABLE:
                    folder.path = aside
        return folder

    @property
    def checkpoints(self) -> Path:
        return self.path / _CHECKPOINTS

    @property
    def history(self) -> Path:
        return self.checkpoints / _HISTORY

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with self._closing:
            try:
                self._close_streams()
            except OSError:
                if error is None:
                    raise
            if isinstance(error, OSError) and error.errno and not error.filename:
                error.filename = str(self.home)  # a failed write names no file
            if not self._has_inputs:
                with contextlib.suppress(OSError):
                    discard(self.home / ASIDE)
                if error and os.path.lexists(self.home / COMMITTED):  # it was on its way home
                    for place in (self.home / COMMITTED, self.home):
                        break_off(place / SUMMARY, error)
            elif error and self._summary:
                break_off(self.path / SUMMARY, error)
                if self.path != self.home and self._summary["runtime"] in RESUMABLE:
                    again = f"feederflex resume {shlex.quote(str(self.home))}"
                    error.add_note(f"The new run is kept aside; to finish it: {again}")

    def begin(self, afresh: bool) -> None:
        """Get ready for agents. Unless `afresh`, they carry on from their checkpoints."""
        self._remove(*_OUTPUTS)
        if afresh:
            self._remove(*_PROGRESS)
        for name in (_LOGS, _CHECKPOINTS):
            (self.path / name).mkdir(exist_ok=True)
        (self.checkpoints / MEDIA).unlink(missing_ok=True)
        self._stream(EVENTS)

    def reopen(self) -> None:
        """Go on in a copy, so that the finished result stays until there is a new one."""
        self.path = emptied(self.home / ASIDE)
        names = (*_INPUTS, *_PROGRESS, *_extra_inputs(self.home))
        for path in files_of_run(self.home, names):  # folders come before their files
            copy = self.path / path.relative_to(self.home)
            if path.is_dir():
                copy.mkdir()
            else:
                shutil.copyfile(path, copy)

    def seal_inputs(self) -> None:
        """Mark the inputs as whole. From here on there is a run, which `resume` can take up."""
        self._write_summary()
        if not _holds_a_verdict(self.home):
            self.move_home()
        self._has_inputs = True

    def close_up(self) -> None:
        """Drop checkpoints that are of no more use and move home, once the run has a verdict."""
        if not is_unfinished(self._summary):
            if self.checkpoints.is_dir() and not can_go_on(self._summary):
                self._remove(_CHECKPOINTS)
                self.checkpoints.mkdir(exist_ok=True)
            self.move_home()

    def move_home(self) -> None:
        """Move a run that is aside to its home, in place of any earlier run's files."""
        if self.path != self.home:
            self._close_streams()
            earlier = _summary_if_any(self.home)
            old = files_of_run(self.home) if earlier else []
            if earlier and earlier["runtime"] == "central" and not (self.path / FAULTS).exists():
                old = [path for path in old if path.name != FAULTS]  # so it is the user's
            note_run(self.home / SUMMARY)
            commit(self.path, self.home, SUMMARY, old)
            self.path = self.home

    def log(self, bus: str) -> Path:
        return self.path / _LOGS / f"{file_name(bus)}.log"

    def append_log(self, bus: str, text: str) -> None:
        with self.log(bus).open("a", encoding="utf-8") as file:
            file.write(text)

    def keep_journal(self, event: Event) -> None:
        """Append an event to the file that keeps its kind."""
        match event:
            case Incident(seconds, iteration, kind, details):
                entry = {"seconds": seconds, "iteration": iteration, "event": kind, **details}
                print(json.dumps(entry), file=self._stream(EVENTS), flush=True)
            case Traced():
                print(json.dumps(vars(event)), file=self._stream(TRACE))
            case Recorded():
                self._entries(self.checkpoints / recorded.RECORDING).write(recorded.as_entry(event))
            case Said():
                self._entries(self.path / VALUES).write(recorded.as_entry(event))
            case Finished(summary) if summary.get("trace"):
                self._stream(TRACE).flush()

    def assemble_records(self) -> recorded.Records:
        self._entries(entries := self.checkpoints / recorded.RECORDING).flush()
        return recorded.assemble(entries, self.path / recorded.RECORDED)

    def write_table(self, name: str, table: Table) -> None:
        with replacing(self.path / f"{name}.csv") as partial:
            write_columns(partial, table)

    def keep_summary(self, event: Event) -> None:
        """Write the summary when the run starts, and again when all other files are written."""
        if isinstance(event, Started | Finished):
            self._summary = dict(event.summary)
            if self._has_inputs:
                self._write_summary()

    def _write_summary(self) -> None:
        note_run(self.path / SUMMARY)
        with replacing(self.path / SUMMARY) as partial:
            partial.write_text(_as_json(self._summary), encoding="utf-8")

    def _stream(self, name: str) -> IO[str]:
        if name not in self._streams:
            path = self.path / name
            _drop_unfinished_line(path)
            self._streams[name] = path.open("a", encoding="utf-8")
        return self._streams[name]

    def _entries(self, path: Path) -> IO[bytes]:
        if path.name not in self._streams:
            recorded.drop_torn_entry(path)
            self._streams[path.name] = path.open("ab", buffering=0)
        return self._streams[path.name]

    def _close_streams(self) -> None:
        with contextlib.ExitStack() as stack:
            while self._streams:
                stack.callback(self._streams.popitem()[1].close)

    def _remove(self, *names: str) -> None:
        for path in files_of_run(self.path, names):
            if not path.is_dir():
                path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _locking(self) -> Iterator[None]:
        """Take the folder's lock. It is kept after the block, unless the block fails."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(locked(self.home, "another run is writing to this folder"))
            yield
            self._closing = stack.pop_all()


def files_of_run(folder: Path, names: Sequence[str] | None = None) -> list[Path]:
    """Return those of `names` that exist, with what the run itself put in its subfolders."""
    names = names or (*_NAMES, *_extras_of(_summary_if_any(folder)))
    found = [folder / name for name in names if os.path.lexists(folder / name)]
    found += [path for path in folder.glob(".*.partial") if meant_name(path) in names]
    inside = [path for sub in found if sub.name in (_LOGS, _CHECKPOINTS) for path in sub.glob("*")]
    numbered = _numbered_buses(folder) if inside else set()
    for path in inside:
        match = _OF_A_BUS.fullmatch(name := meant_name(path))
        if name in (_HISTORY, MEDIA, recorded.RECORDING) or (
            match and (match[1] is None or match[1] in numbered)
        ):
            found.append(path)
    return found


def _extras_of(summary: Mapping[str, Any] | None) -> list[str]:
    """Return a summary's `extra_files`, less any name that could lead out of the folder."""
    names = (summary or {}).get("extra_files")
    return [n for n in names if _EXTRA.fullmatch(str(n))] if isinstance(names, list) else []


def _extra_inputs(folder: Path) -> list[str]:
    """Return the extra files that are not tables of results, such as a day's requests."""
    extras = _extras_of(_summary_if_any(folder))
    return [name for name in extras if Path(name).stem not in EXTRA_TABLES]


def _numbered_buses(folder: Path) -> set[str]:
    """Return the buses whose names are numbers, so that a user's logs/2024.log is told from theirs.

    The files are searched and not parsed, since they may be edited or damaged.
    """
    numbers = set()
    for name, pattern in ((SCENARIO_FILE, rb'"([0-9]+)"'), ("agents.csv", rb"\n([0-9]+),")):
        with contextlib.suppress(OSError):
            numbers |= set(map(bytes.decode, re.findall(pattern, (folder / name).read_bytes())))
    return numbers


def _summary_if_any(folder: Path) -> dict[str, Any] | None:
    try:
        return read_summary(folder)
    except InputError:
        return None


def _holds_a_verdict(folder: Path) -> bool:
    summary = _summary_if_any(folder)
    return summary is not None and not is_unfinished(summary)


def read_summary(folder: Path) -> dict[str, Any]:
    """Read a run folder's summary, in today's format."""
    settle(folder)
    path = folder / SUMMARY
    if not os.path.isfile(path):  # noqa: PTH113
        there = os.path.isdir(folder)  # noqa: PTH112
        problem = f"is not a run folder: it has no {SUMMARY}" if there else "no such folder"
        raise InputError(f"{folder}: {problem}")
    text = read_utf8(path)
    try:
        summary = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    if not isinstance(summary, dict) or not {"format", "status", "runtime"} <= summary.keys():
        raise InputError(f"{path}: is not the summary of a run")
    version = check_format(RawTable(dict(summary), str(path)), FORMAT)
    return upgrade_summary(summary, version)


def is_unfinished(summary: Mapping[str, Any]) -> bool:
    """Whether the run was cut short from outside, and so has no verdict of its own."""
    return summary["status"] in ("running", "interrupted") or bool(summary.get("broke_off"))


def can_go_on(summary: Mapping[str, Any]) -> bool:
    """Whether it ended at its time limit, and `resume` can give it more."""
    return bool(summary.get("timed_out")) and summary["runtime"] in RESUMABLE


def _as_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def _drop_unfinished_line(path: Path) -> None:
    """Cut off a last line that a killed launcher left half written."""
    if path.exists() and not (data := path.read_bytes()).endswith(b"\n"):
        os.truncate(path, data.rfind(b"\n") + 1)


def _fresh_folder(name: str) -> Path:
    """Make a folder in runs/ that is named by the time and the scenario."""
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{re.sub(r'[^A-Za-z0-9_-]+', '-', name)[:60]}"
    make_folder(Path("runs"))
    for number in itertools.count(1):
        path = Path("runs", stem if number == 1 else f"{stem}-{number}")
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
    return path
