"""experiment.json, which says what experiment a folder holds."""

import json
from pathlib import Path
from typing import Annotated, Any

import msgspec

from feederflex.coordinator.experiments.files import FOLDER_FORMAT, Design
from feederflex.coordinator.experiments.upgrades import upgrade_manifest
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.inputs.text import read_utf8

MANIFEST = "experiment.json"
RUNS, SCENARIOS = "runs", "scenarios"

Count = Annotated[int, msgspec.Meta(ge=0)]
# By RUNS and SCENARIOS: the numbers of their folders, in the order of the rows.
FolderNumbers = dict[str, list[int]]


class Manifest(msgspec.Struct, kw_only=True):
    format: int
    feederflex: str  # the version
    file: str  # the name of the experiment's file
    text: str  # its content
    fingerprint: str | None  # a study's, or None if only the runs can tell what it was
    runs: Count
    scenarios: Count
    plots: list[str]  # those that the experiment drew, so that --force spares the user's own
    tables: bool = False  # whether it wrote the summary tables, likewise
    swept: dict[str, list[Any]] | None  # None if that is not known
    seeds: list[int]
    folders: FolderNumbers
    cut_short: bool = False  # whether the folder may mix the runs of two experiments

    @property
    def design(self) -> Design | None:
        """The experiment's swept keys, their values and its seeds, without its fixed options."""
        if self.swept is None:
            return None
        return Design(
            Path(self.file),
            fixed={},
            swept=self.swept,
            seeds=self.seeds,
            text=self.text,
            folder_format=self.format,
        )

    def write(self, folder: Path) -> None:
        # msgspec's own encoder refuses a number that remembers its spelling, as swept ones do.
        (folder / MANIFEST).write_text(json.dumps(msgspec.structs.asdict(self), indent=2) + "\n")


def read_manifest(path: Path) -> Manifest:
    text = read_utf8(path)
    try:
        values = msgspec.convert(json.loads(text), dict[str, Any])
        version = check_format(RawTable(dict(values), str(path)), FOLDER_FORMAT)
        manifest = msgspec.convert(upgrade_manifest(values, version), Manifest)
    except (json.JSONDecodeError, msgspec.ValidationError, RecursionError) as error:
        problem = f"is damaged, or no experiment wrote it ({error})"
        raise InputError(f"{path}: {problem}; choose another folder") from None
    in_order = numbers_in_order(manifest.runs, manifest.scenarios)
    if {name: sorted(numbers) for name, numbers in manifest.folders.items()} != in_order:
        manifest.folders = in_order
    return manifest


def numbers_in_order(runs: int, scenarios: int) -> FolderNumbers:
    return {RUNS: list(range(1, runs + 1)), SCENARIOS: list(range(1, scenarios + 1))}
