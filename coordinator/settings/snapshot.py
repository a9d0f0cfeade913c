"""A copy of the inputs that a run's state was computed from, so that a later edit can be named.

Files are kept as text. When one differs, the copy and the file are both read and their contents
compared, so saving a file again in another encoding or layout counts as no change.
"""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from feederflex.coordinator.settings.differences import difference
from feederflex.coordinator.settings.options import OPTIONS, Settings
from feederflex.coordinator.settings.plans import load_plan
from feederflex.protocol.plain import record
from feederflex.scenarios.format.writer import PROFILES_FILE, SCENARIO_FILE
from feederflex.scenarios.inputs.text import read_utf8
from feederflex.scenarios.problem import build_problem

SCENARIO_FILES = (SCENARIO_FILE, PROFILES_FILE)

Reader = Callable[[Path], object]


@record(frozen=True)
class Snapshot:
    files: dict[str, str]
    settings: dict[str, Any]

    @classmethod
    def of(cls, folder: Path, names: Iterable[str], settings: Settings) -> "Snapshot":
        """Take a snapshot of these files of a folder, and of the options."""
        files = {name: read_utf8(folder / name) for name in names}
        return cls(files, settings.as_json())

    def change(
        self,
        folder: Path,
        settings: Settings,
        settings_file: str,
        readers: Mapping[str, Reader] | None = None,
    ) -> str | None:
        """Say which file has changed, and how. Any but a scenario or a plan needs a reader."""
        if found := changed_settings(Settings.unchecked(self.settings), settings):
            return f"{folder / settings_file}: has changed: {found}"
        stored = {name: text.encode() for name, text in self.files.items()}
        edited = [name for name, data in stored.items() if not _holds(folder / name, data)]
        if not edited:
            return None
        with tempfile.TemporaryDirectory() as temporary:
            then = Path(temporary)
            for name, data in stored.items():
                (then / name).write_bytes(data)
            files = [str(folder / name) for name in edited if name in SCENARIO_FILES]
            if files and (found := _changed_scenario(then, folder)):
                return f"{' or '.join(files)}: has changed: {found}"
            for name in edited:
                if name in SCENARIO_FILES:
                    continue
                read = (readers or {}).get(name, lambda path: load_plan(path, None))
                if found := difference(read(then / name), read(folder / name)):
                    return f"{folder / name}: has changed: {found}"
        return None


def changed_settings(old: Settings, new: Settings) -> str:
    """Say which of the options that affect the result differ. Empty if none does."""
    names = [name for name, declared in OPTIONS.items() if declared.option.affects_result]
    before, after = old.as_json(), new.as_json()
    return difference({name: before[name] for name in names}, {name: after[name] for name in names})


def _changed_scenario(then: Path, now: Path) -> str:
    """Say how the scenario differs. A name or a label may change, as no agent is told of it."""
    from feederflex.scenarios.format.reader import load_stored  # a bus's agent has no need of it

    old, new = load_stored(then / SCENARIO_FILE), load_stored(now / SCENARIO_FILE)
    in_numbers = difference(build_problem(old), build_problem(new))
    return in_numbers and difference(old, new)


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.read_bytes() == data
