"""The `reproduce` command: the paper's Section V, from decentralised runs."""

import json
import os
import textwrap
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any

import feederflex
from feederflex.agents.options import TOLERANCE
from feederflex.coordinator.analysis.ac_check import AcCheck
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.api import run
from feederflex.coordinator.reproduction.cases import SETTINGS, Case
from feederflex.coordinator.reproduction.claims import Claim, measure_claims
from feederflex.coordinator.reproduction.figures import PLOTS, SUFFIXES, save_plot
from feederflex.coordinator.results.folder import files_of_run
from feederflex.coordinator.results.out_folders import locked, make_folder, out_folder
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.settings.checking import check_arguments
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.inputs.tables import write_table
from feederflex.scenarios.staging import ASIDE, commit, discard, emptied, settle

FORMAT = 1
MANIFEST, CLAIMS_TABLE, CLAIMS_PAGE, RUNS = "reproduction.json", "claims.csv", "claims.md", "runs"
_OUTPUTS = (CLAIMS_TABLE, CLAIMS_PAGE, *(name + suffix for name in PLOTS for suffix in SUFFIXES))
_PROFILES = (
    "Our load and PV profiles are not the paper's, whose measurements we did not find in public. "
    "So shapes and trends can be compared with its figures, but values cannot."
)


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """`runs` are by the name of their folder. There are no `claims` unless they all converged."""

    folder: Path
    runs: dict[str, Result]
    claims: list[Claim]

    def __repr__(self) -> str:
        return f"<Reproduction: {_score(self.claims)}, in {self.folder}>"

    def __str__(self) -> str:
        lines = [_PROFILES, ""]
        for claim in self.claims:
            lines.append(f"{'holds' if claim.holds else 'DIFFERS':<9}{claim.claim}")
            lines.append(f"{'':9}Fig. {claim.figures}: {claim.measured}. {claim.note}".rstrip())
        lines += ["", f"{_score(self.claims)}."]
        return "\n".join(
            textwrap.fill(line, 100, subsequent_indent="" if line == _PROFILES else " " * 9)
            for line in lines
        )


def reproduce(
    out: str | os.PathLike[str],
    *,
    algorithm: str = "admm",
    runtime: str = "sim",
    force: bool = False,
    progress: bool = False,
) -> Reproduction:
    """Draw the paper's Figures 1 to 8, and test each claim of its Section V.

    It stops at the first run that does not converge, and then draws and replaces nothing.
    """
    options: dict[str, Any] = {"algorithm": algorithm, "runtime": runtime}
    # A mistyped option must not cost an earlier reproduction.
    check_arguments(options, load("ieee37"))
    folder = out_folder(out)
    make_folder(folder)
    with locked(folder, "another reproduction is writing to this folder"):
        settle(folder)
        old = _earlier(folder, force)
        try:
            done = _reproduce(emptied(folder / ASIDE), options, progress)
        except OSError:  # nothing can carry on from it, and the disk may be full
            discard(folder / ASIDE)
            raise
        if not done.claims and (folder / CLAIMS_PAGE).exists():
            return done
        commit(done.folder, folder, CLAIMS_PAGE, old)
    runs = {name: replace(run, folder=folder / RUNS / name) for name, run in done.runs.items()}
    return Reproduction(folder, runs, done.claims)


def _reproduce(folder: Path, options: dict[str, Any], progress: bool) -> Reproduction:
    say = Progress(progress).say
    manifest = {"format": FORMAT, "feederflex": feederflex.__version__, **options}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")

    runs = {}
    for number, (name, (scenario, changes)) in enumerate(SETTINGS.items(), 1):
        say(f"run {number} of {len(SETTINGS)}: {name}")
        into = folder / RUNS / name
        runs[name] = run(scenario, set=changes, out=into, progress=progress, **options)
        if runs[name].status != "converged":
            return Reproduction(folder, runs, [])

    say("drawing the figures")
    cases = {name: Case.of(result) for name, result in runs.items()}
    for name, plot in PLOTS.items():
        save_plot(plot, cases, folder / name)
    done = Reproduction(folder, runs, measure_claims(cases))
    rows = [[_cell(value) for value in astuple(claim)] for claim in done.claims]
    write_table(folder / CLAIMS_TABLE, [field.name for field in fields(Claim)], rows)
    (folder / CLAIMS_PAGE).write_text(_page(done, rows), encoding="utf-8")
    return done


def _earlier(folder: Path, force: bool) -> list[Path]:
    """With `force`, an earlier reproduction's files will go. Nothing else is ever replaced."""
    if not (folder / MANIFEST).is_file():
        ours = (MANIFEST, *_OUTPUTS, *(f"{RUNS}/{name}" for name in SETTINGS))
        if taken := [name for name in ours if os.path.lexists(folder / name)]:
            raise InputError(f"{folder}: reproduce did not write its {taken[0]}; choose another")
    elif not force:
        raise InputError(
            f"{folder}: holds a reproduction already; choose another folder, or replace it with "
            "--force"
        )
    runs = [folder / RUNS / name for name in SETTINGS]
    old = [folder / name for name in (MANIFEST, *_OUTPUTS)]
    return [*old, *runs, *(path for run in runs for path in files_of_run(run))]


def _page(done: Reproduction, claims: list[list[str]]) -> str:
    blocks = [
        "# Section V of Chen, Li and Giannakis, reproduced",
        _PROFILES,
        f"{_score(done.claims)}. The paper judges by eye, so the tests are ours.",
        _markdown([field.name for field in fields(Claim)], claims),
        f"Every run is decentralised, and proved within {TOLERANCE:.1%} of its optimum in the "
        "paper's linear model. The last two columns are by an exact AC power flow.",
        _markdown(
            ["run", "iterations", "width (kW)", "voltages (pu)", "peak losses (kW)"],
            [_run_row(name, result) for name, result in done.runs.items()],
        ),
    ]
    return "\n\n".join(blocks) + "\n"


def _run_row(name: str, result: Result) -> list[str]:
    ac = AcCheck.of(Band.of(result)).figures
    return [
        f"`{RUNS}/{name}`",
        str(result.iterations),
        f"{result.geomean_width_kw:,.2f}",
        f"{ac['v_min_pu']:.4f} to {ac['v_max_pu']:.4f}",
        f"{ac['peak_loss_kw']:,.0f}",
    ]


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _cell(value: str | bool) -> str:
    return value if isinstance(value, str) else "yes" if value else "no"


def _score(claims: list[Claim]) -> str:
    return f"{sum(claim.holds for claim in claims)} of {len(claims)} claims hold"
