"""Hands a dispatch to the tool whose file the user names. The importers' readers open that file."""

from collections.abc import Mapping
from pathlib import Path

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.exporters.opendss.layout import Survey, layout_of_phases
from feederflex.scenarios.exporters.opendss.script import HEADING, script
from feederflex.scenarios.exporters.readings import Replay
from feederflex.scenarios.importers.formats import recognise, require_library
from feederflex.scenarios.importers.opendss.engine import in_own_process
from feederflex.scenarios.inputs.mistakes import blaming
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

_OPENDSS = "feederflex.scenarios.exporters.opendss"
_REPLAY_TIMEOUT_S = 7200


def opendss_script(
    scenario: Scenario, problem: Problem, kw: Array, master: Path | None
) -> tuple[str, list[str]]:
    """Return a script that plays [device, P or Q, slot], and any warnings about the `master`."""
    if master is not None:
        if recognise(master)[0] != "opendss":
            raise InputError(f"--master: {master} is not an OpenDSS script")
        with blaming(master, InputError):
            require_library("opendss")
            found: Survey = in_own_process(f"{_OPENDSS}.survey:survey", master.absolute(), scenario)
    elif scenario.feeder.is_unbalanced:
        found = Survey(layout_of_phases(scenario, problem), [])
    else:
        raise InputError(
            "--master: is needed to write a balanced run as a script, since only the OpenDSS "
            "master file says which phases each bus has"
        )
    warnings = [f"{master}: {warning}" for warning in found.warnings]
    return script(scenario, problem, found.layout, kw), warnings


def is_a_dispatch(path: Path) -> bool:
    """Whether a file is empty or one of our scripts, and so no part of the user's own model."""
    try:
        with path.open("rb") as file:
            return file.read(len(HEADING)) in (b"", HEADING.encode())
    except OSError:
        return False


def replay(
    path: Path, scenario: Scenario, kw: Array, taps: Mapping[str, Array], starts: int, seed: int
) -> Replay:
    """Play [device, P or Q, case] in the file's tool. The cases go through the slots repeatedly.

    `taps` are the run's, by regulator and case. Controls also work from so many other `starts`.
    """
    format, text = recognise(path)
    with blaming(path, InputError):
        if format == "matpower":
            raise InputError("is a MATPOWER case; only OpenDSS and pandapower can replay a band")
        require_library(format)
        if format == "pandapower":
            from feederflex.scenarios.exporters.pandapower import replay_in_pandapower

            return replay_in_pandapower(text, scenario, kw)
        arguments = path.absolute(), scenario, kw, taps, starts, seed
        played: Replay = in_own_process(
            f"{_OPENDSS}.replay:replay", *arguments, timeout_s=_REPLAY_TIMEOUT_S
        )
        return played
